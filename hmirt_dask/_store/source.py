"""Forwards to `fit.py`."""

from hmirt_dask._store.fit import (  # noqa: F401
    Source,
    altered_dimension,
    as_fit,
    blocks,
    cohort_behind,
    has_scores,
    is_fit,
    stored_fit,
    url_of,
    whereabouts,
)
