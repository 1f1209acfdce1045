"""Tracking: learn the force on particles from shuffled snapshots, and link them, by transport over all frames."""
