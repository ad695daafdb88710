"""The kinds of item in the samplers' kernels: one module a kind, and `curve.py` in front."""
