"""The items: their families, and their priors.

A family is a class in `families.py`, a module of compiled functions, and the branches in `curve.py`
that call those. Kernels see any item through `curve.py`, and NumPy code through `table.py`.

A new family, as a value of `link`, also goes into the docstring of `Model` and docs/model-file.md.
One that is chosen item by item needs its key in `model.py`, `binding.py`, `design.py` and
`fixed.py`. A fourth item parameter would touch far more.

A new prior goes into `priors.py` and `log_prior.py`, into `_samplers/marginal/checkpoint.py` if it
has new fields, into `_fit/plan.py` to refuse `fast` and `paper`, and into docs/model-file.md.
"""
