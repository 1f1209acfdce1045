"""What SciPy solves: exact transport by HiGHS, proven in exact arithmetic, and assignments."""
