"""What finds the potentials: loops that Numba compiles, PyTorch operations, or SciPy."""
