"""Tensor helpers, errors and limits. Nothing here knows about transport."""
