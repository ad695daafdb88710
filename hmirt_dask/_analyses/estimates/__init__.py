"""Statistics of groups of subjects, with errors from the design, the answers and the items."""

from hmirt_dask._analyses.estimates.run import estimate

__all__ = ["estimate"]
