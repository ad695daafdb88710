"""The kinds of item, one a module. In front are `curve.py` for vectors and `table.py` for grids."""
