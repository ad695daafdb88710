"""The report's plots. Each draws on `ax`, or on a new pyplot figure, and returns the axes.

`fit` is a fit or its path, `items` is the result of `item_fit`, and `persons` that of `person_fit`.
"""

from hmirt_dask.plots._checks import information, item_curve, person_fit
from hmirt_dask.plots._parameters import recovery, trace
from hmirt_dask.plots._scores import agreement, scores
from hmirt_dask.plots._traits import correlations, tree

__all__ = [
    "agreement",
    "correlations",
    "information",
    "item_curve",
    "person_fit",
    "recovery",
    "scores",
    "trace",
    "tree",
]
