"""Finding potentials in loops that Numba compiles. NumPy arrays in and out; no torch, and no other room.

`machine/` holds what Numba lacks and knows nothing of transport. Importing any file here imports Numba.
"""
