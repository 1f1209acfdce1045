"""Exact transport as a linear program in HiGHS, proven in exact arithmetic."""
