"""The structure of a grid, whose cost is a sum over its axes."""
