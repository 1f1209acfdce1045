"""Exact transport between two marginals: a network simplex for matrices, and closed forms for lines and circles."""
