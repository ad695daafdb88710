"""How a fit shows itself in a notebook's cell."""

from html import escape

import xarray as xr

from hmirt_dask._errors import some
from hmirt_dask._results.summary import summary
from hmirt_dask._results.wording import rounded_up
from hmirt_dask._store.fit import design_of
from hmirt_dask._store.source import altered_dimension, is_fit

_COLUMNS = ["mean", "sd", "lower_95", "upper_95", "ess_bulk", "r_hat"]


def cell_html(fit: xr.DataTree, groups: str) -> str:
    """The verdict, λ and flagged slopes, above `groups`, which is xarray's own view.

    No subject is read, so the cost does not grow with the cohort.
    """
    if not is_fit(fit) or altered_dimension(fit):
        return groups
    design, table = design_of(fit), summary(fit.drop_nodes("subjects", errors="ignore"))
    rows = table.to_dataframe()
    sizes = {"subjects": fit.attrs["subjects"], "items": len(design.items)}
    lines = [
        f"Fit of {', '.join(f'{n:,} {what}' for what, n in sizes.items())} and the traits "
        f"{some(design.traits)}, in {fit.attrs.get('url', 'memory')}",
        *table.attrs["verdict"].splitlines(),
    ]
    if flags := {row.item: row.flag for row in rows.itertuples() if row.flag}:
        lines.append(f"Flagged items: {some([f'{i} ({flag})' for i, flag in flags.items()])}.")
    html = "".join(f"<p>{escape(line)}</p>" for line in lines)
    lambdas = rows[
        rows["parameter"].isin(["lambda", "correlation"]) & rows["mean"].notna()
    ].rename_axis(None)
    if len(lambdas):
        html += lambdas[["truth"] * ("truth" in rows) + _COLUMNS].to_html(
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
