"""Each item's row of the table, and its curve as a small SVG drawing.

Matplotlib would take a tenth of a second and 15 kB for each of thousands of curves.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hmirt_dask._report.findings import Findings
from hmirt_dask.plots._checks import LEAST_IN_BIN

_MOST_ALL_LISTED, _LISTED_OF_A_BANK = 5_000, 500
"""Beyond the first, a page cannot hold all the items anyway, and a short one opens at once."""

_COLUMNS = ("answered", "rmsd", "p_value", "flag", "count", "bin_theta", "observed")


@dataclass
class Item:
    """`parameters` are its rows of the summary, by kind. `curve` and `information` are points."""

    number: int
    name: str
    flag: str
    parameters: dict[str, list[Any]]
    ess: float
    r_hat: float
    peak: float
    curve: str
    information: str
    answered: float = np.nan
    rmsd: float = np.nan
    p_value: float = np.nan
    dots: tuple[tuple[int, int, int], ...] = ()


def flags_of(found: Findings) -> np.ndarray:
    """(item,) those of the checks, or without them those of the summary."""
    if found.items is not None and "flag" in found.items:
        return found.items["flag"].values
    flags = dict(zip(*(found.parameters[k].values.tolist() for k in ("item", "flag")), strict=True))
    return np.array([flags[item] for item in found.design.items])


def _listed(items: xr.Dataset, flags: np.ndarray) -> np.ndarray:
    """The items for the page. Of a bank: those with a fault, and then the most answered."""
    if len(flags) <= _MOST_ALL_LISTED:
        return np.arange(len(flags))
    answered = items["answered"].values if "answered" in items else np.zeros(len(flags))
    return np.sort(np.lexsort((-answered, np.isin(flags, ["", "uncertain"])))[:_LISTED_OF_A_BANK])


def items_of(found: Findings) -> list[Item]:
    """In the fit's order; none if it has no draws."""
    if found.items is None:
        return []
    listed, table = _listed(found.items, flags_of(found)).tolist(), found.parameters.to_dataframe()
    rows = defaultdict(list)
    for row in table[table["item"].isin([found.design.items[i] for i in listed])].itertuples():
        rows[row.item].append(row)
    theta, curve, information = (found.items[k].values for k in ("theta", "curve", "information"))
    checked = {key: found.items[key].values for key in _COLUMNS if key in found.items}
    items = []
    for i in listed:
        name = found.design.items[i]
        own, peak = rows[name], information[i].max()
        item = Item(
            number=i,
            name=name,
            flag=own[0].flag,
            parameters={
                kind: [row for row in own if row.parameter == kind]
                for kind in ("a", "b", "c", "threshold")
            },
            ess=min(row.ess_bulk for row in own),
            r_hat=max(row.r_hat for row in own),
            peak=peak,
            curve=_points(theta, curve[i]),
            information=_points(theta, information[i] / max(peak, 1)),
        )
        if checked:
            item.answered, item.rmsd, item.p_value, item.flag, count, x, y = (
                checked[key][i] for key in _COLUMNS
            )
            shown = count >= LEAST_IN_BIN
            radius = 5 + 7 * np.sqrt(count[shown] / max(count.max(), 1))
            places = *_scaled(x[shown], y[shown]), radius.astype(int).tolist()
            item.dots = tuple(zip(*places, strict=True))
        items.append(item)
    return items


def _scaled(theta: np.ndarray, share: np.ndarray) -> tuple[list[int], list[int]]:
    """In the units of the template's frame, where θ of -4 to 4 spans 640 and a share spans 360."""
    x, y = 80 * (theta.clip(-4, 4) + 4), 360 * (1 - share)
    return x.round().astype(int).tolist(), y.round().astype(int).tolist()


def _points(theta: np.ndarray, share: np.ndarray) -> str:
    return " ".join(f"{x},{y}" for x, y in zip(*_scaled(theta[::2], share[::2]), strict=True))
