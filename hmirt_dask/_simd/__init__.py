"""A compiler of vector kernels on top of numba, with special functions. It knows no IRT."""
