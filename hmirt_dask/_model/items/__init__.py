"""The items: their families, and their priors.

A family is a class in `families.py`, a module of compiled functions, and the branches in `curve.py`
that call those. Kernels see any item through `curve.py`, and NumPy code through `table.py`.
"""
