"""Statistics of groups of subjects, with errors from the design, the answers and the items."""

from hmirt_dask._estimates.run import estimate

__all__ = ["estimate"]
