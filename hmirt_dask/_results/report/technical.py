"""The tables of figures that a technical manual or a reviewer asks for."""

import numpy as np

from hmirt_dask._messages import localized, tr
from hmirt_dask._results.report.contents import Contents
from hmirt_dask._results.report.tables import (
    PageColumn,
    PageTable,
    name_columns,
    names,
    numbers,
    table,
)


def reliability_table(contents: Contents) -> PageTable | None:
    order = contents.trait_order
    traits = contents.traits.isel(trait=order)
    alpha = contents.checked.overall["alpha"].values[order] if contents.checked else np.empty(0)
    hierarchical = traits["omega_hierarchical"].values if len(order) > 1 else np.empty(0)
    return table(
        "omega-table",
        [
            names(tr("trait"), [contents.exam.titles[name] for name in traits["trait"].values]),
            numbers(tr("Cronbach's α"), alpha, 3),
            numbers(tr("ω total"), traits["omega_total"].values, 3),
            numbers(tr("ω hierarchical"), hierarchical, 3),
        ],
    )


def statistics_table(contents: Contents, listed: np.ndarray) -> PageTable | None:
    """Of the `listed` items."""
    design = contents.design
    by_item = np.split(contents.loadings, design.loads.sum(axis=1).cumsum())
    loadings = [" / ".join(localized(x, "z.2f") for x in by_item[i]) for i in listed]
    columns = [
        *name_columns(contents, [design.items[i] for i in listed], area=False),
        PageColumn(tr("standardised loading"), loadings),
    ]
    if contents.checked:
        items = contents.items.isel(item=listed)
        columns += [
            numbers(tr("biserial"), items["biserial"].values, 2),
            numbers(tr("infit"), items["infit"].values, 2),
            numbers(tr("outfit"), items["outfit"].values, 2),
        ]
    return table("statistics-table", columns)
