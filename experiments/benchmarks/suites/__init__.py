"""The suites: each function measures one table."""
