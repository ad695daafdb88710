"""Kernels that integrate the traits out on a grid, with its points in the lanes."""
