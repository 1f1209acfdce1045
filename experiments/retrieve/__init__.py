"""Retrieval: learn a ground cost under which bags of the same classes are nearest."""
