"""Finding potentials in loops that Numba compiles.

The folders hold the kernels, with NumPy arrays in and out and no torch. Importing one imports Numba, so the files
beside this one reach them through `loading.py`. `runtime/` holds what Numba lacks, and its README explains a kernel.
"""
