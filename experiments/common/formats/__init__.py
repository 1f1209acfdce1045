"""Readers of users' files, one for each format. They work in NumPy alone."""
