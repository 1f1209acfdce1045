"""The operators: the boundary between code that reads shapes and code that reads values."""
