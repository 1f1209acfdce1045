"""The costs that users hold, and their exact reductions."""
