"""The public functions and their results. They read types and shapes, never values, and call an operator."""
