"""A stored fit as users get it, and how it shows itself."""

from html import escape

import pandas as pd
import xarray as xr

from hmirt_dask._arguments import in_python
from hmirt_dask._errors import some
from hmirt_dask._files import PathLike
from hmirt_dask._store.fit import altered_dimension, design_of, is_fit, stored_fit
from hmirt_dask._store.netcdf import StoredTree
from hmirt_dask._text import printable


class Fit(StoredTree):
    """A DataTree like any other, but that it shows its verdict first."""

    __slots__ = ()

    def __repr__(self) -> str:  # type: ignore[override]
        lines, _ = _verdict(self)
        return "\n".join([*map(printable, lines), super().__repr__()])

    __str__ = __repr__

    def _repr_html_(self) -> str:
        return _cell_html(self, super()._repr_html_())


def with_log_likelihood(fit: xr.DataTree) -> xr.DataTree:
    """With that group too, where it can be had."""
    from hmirt_dask._analyses.pointwise import log_likelihood_group

    if (group := log_likelihood_group(fit)) is not None:
        fit["log_likelihood"] = Fit(group)
    return fit


def open_fit(path: PathLike) -> xr.DataTree:
    """Open a stored fit, finished or not.

    Parameters
    ----------
    path : path or URL
        The store that `fit` wrote.

    Returns
    -------
    DataTree
        `posterior` and `sample_stats` hold the committed draws, in memory. The groups with a value
        for each subject, `subjects` and `scores`, are read as they are used, and exist once the
        attribute `finished` is true. So does `log_likelihood`, for ArviZ's `loo`, in a small fit.

    Examples
    --------
    >>> hm.open_fit(fit.attrs["url"])["posterior"]["a"].shape
    (2, 150, 12)
    """
    return with_log_likelihood(stored_fit(path, Fit))


_COLUMNS = ["truth", "mean", "sd", "lower_95", "upper_95", "ess_bulk", "r_hat"]


def _verdict(fit: xr.DataTree) -> tuple[list[str], pd.DataFrame]:
    """Lines on the verdict, the fit and its flagged items, and the summary. None for a part of one.

    No subject is read, so the cost does not grow with the cohort.
    """
    # A fit's workers import this module, and have no use for that.
    from hmirt_dask._results.summary import summary

    if not is_fit(fit) or altered_dimension(fit):
        return [], pd.DataFrame()
    design = design_of(fit)
    table = summary(fit.drop_nodes("subjects", errors="ignore"))
    rows = table.to_dataframe()
    lines = [
        *in_python(table.attrs["verdict"]).splitlines(),
        f"Fit of {fit.attrs['subjects']:,} subjects, {len(design.items):,} items and the traits "
        f"{some(design.traits)}, in {fit.attrs.get('url', 'memory')}",
    ]
    if flags := {row.item: row.flag for row in rows.itertuples() if row.flag}:
        lines.append(f"Flagged items: {some([f'{i} ({flag})' for i, flag in flags.items()])}.")
    return lines, rows


def _cell_html(fit: xr.DataTree, groups: str) -> str:
    """The verdict and λ, above `groups`, which is xarray's own view."""
    from hmirt_dask._model.labels import STRUCTURAL_KINDS
    from hmirt_dask._results.wording import rounded_up

    lines, rows = _verdict(fit)
    if not lines:
        return groups
    html = "".join(f"<p>{escape(line)}</p>" for line in lines)
    between_traits = rows["parameter"].isin(STRUCTURAL_KINDS) & rows["mean"].notna()
    if between_traits.any():
        shown = rows[between_traits].filter(_COLUMNS).rename_axis(None)
        html += shown.to_html(
            float_format="{:z.3f}".format,
            formatters={
                "ess_bulk": lambda ess: f"{ess // 1:,.0f}",
                "r_hat": lambda r_hat: f"{rounded_up(r_hat):.3f}",
            },
            na_rep="",
            border=0,
        )
    # The classes keep MathJax from reading names with dollar signs as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore">{html}'
        f"<details><summary>Groups and variables</summary>{groups}</details></div>"
    )
