"""A stored fit as users get it."""

import xarray as xr

from hmirt_dask._files import PathLike
from hmirt_dask._store.source import stored_fit


class Fit(xr.DataTree):
    """A DataTree like any other, but for how it shows itself in a notebook."""

    __slots__ = ()

    def _repr_html_(self) -> str:
        from hmirt_dask._results.cell import cell_html

        return cell_html(self, super()._repr_html_())


def open_fit(path: PathLike) -> xr.DataTree:
    """Open a stored fit, finished or not.

    `posterior` and `sample_stats` hold the committed draws, in memory. The groups with a value
    for each subject, `subjects` and `scores`, are read as they are used, and exist once the
    attribute `finished` is true.
    """
    return stored_fit(path, Fit)
