"""The marginal sampler's state as the named arrays of a checkpoint, and earlier versions of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar, get_args, get_type_hints

import numpy as np

from hmirt_dask._model.clusters import Effects
from hmirt_dask._model.items.priors import ItemPriors
from hmirt_dask._posterior.quadrature import Grid
from hmirt_dask._samplers import protocol
from hmirt_dask._samplers.marginal.chart import Chart
from hmirt_dask._samplers.marginal.curves import Basis, Cells, Counts
from hmirt_dask._samplers.marginal.fitted import Fitted
from hmirt_dask._samplers.marginal.flow import Place
from hmirt_dask._samplers.marginal.guided import Guide
from hmirt_dask._samplers.marginal.jumps import Mixture
from hmirt_dask._samplers.marginal.mode import Peak
from hmirt_dask._samplers.marginal.passes import Tally, Windows
from hmirt_dask._samplers.marginal.rest import Rest
from hmirt_dask._samplers.marginal.search import Reached
from hmirt_dask._samplers.marginal.space import Space
from hmirt_dask._samplers.marginal.surrogate import Centre, Cubic, Surrogate
from hmirt_dask._samplers.marginal.ties import Ties
from hmirt_dask._samplers.marginal.walk import Walk
from hmirt_dask._samplers.protocol import Arrays

T = TypeVar("T")

VERSION = 2


@dataclass(frozen=True)
class Plan:
    """What the start found, besides the walk. It is fixed from then on, unless the flow stalls.

    spread  About the SD of the pilot's log weights.
    level   The log weight of a point that lasts one draw.
    guided  Whether draws are guided steps instead of ticks of the flow.
    """

    grid: Grid
    windows: Windows
    grid_error: float
    spread: float = math.nan
    level: float = math.nan
    guided: bool = False
    guide: Guide = field(default_factory=Guide)


_KEYS: dict[type, str] = {
    Basis: "first start tables",
    Cells: "first first_node theta first_bin first_blur blur",
    Centre: "space priors x tally",
    Chart: "first width cuts guessing by_shares kind held share rising middle mean covariance",
    Counts: "expected cavity binned pull",
    Cubic: "axes terms reach",
    Effects: "standard loading",
    Fitted: "walk starts near pooled",
    Grid: "size half",
    Guide: "kicks share",
    ItemPriors: "centre scale freedom pull alpha beta",
    Mixture: "centre root log_height",
    Peak: "centre surrogate height",
    Place: "number x pooled log_likelihood",
    Plan: "grid windows grid_error spread level guided guide",
    Reached: "stage number returns pooled effects subjects grid windows grid_error peak fitted",
    Rest: "lambdas precision",
    Space: "chart cells source rest ties",
    Surrogate: "space counts features projection origin bound coupling plain_gradient cubic",
    Tally: "values log_likelihood counts plain_gradient by_cluster",
    Ties: "leaders idle source given",
    Walk: "surrogate centre factor held leaps mixture steps crossing carry",
    Windows: "anchors tail",
}
"""The stored name of each record's fields, in their order. A field may be renamed freely, but any
change here needs a new version and a migration."""


def flatten(record: Any, name: str) -> Arrays:
    if record is None:
        return {}
    if type(record) not in _KEYS:
        return {name: np.asarray(record)}
    arrays: Arrays = {}
    for key, attribute, _ in _fields(type(record)):
        arrays |= flatten(getattr(record, attribute), f"{name}.{key}")
    return arrays


def rebuild(kind: type[T], name: str, arrays: Arrays) -> T:
    found: Any
    if type(None) in get_args(kind):
        is_there = any(key.startswith(f"{name}.") for key in arrays)
        found = rebuild(get_args(kind)[0], name, arrays) if is_there else None
    elif kind in _KEYS:
        found = kind(*(rebuild(inner, f"{name}.{key}", arrays) for key, _, inner in _fields(kind)))
    elif name not in arrays:
        raise protocol.unusable(name, "is absent")
    else:
        found = arrays[name] if kind is np.ndarray else arrays[name].item()
    return found


def _fields(kind: type) -> list[tuple[str, str, Any]]:
    """Each one's stored name, attribute and type."""
    hints = get_type_hints(kind)
    return list(zip(_KEYS[kind].split(), hints, hints.values(), strict=True))


def _with_bins(state: Arrays) -> Arrays:
    """Version 1 had no mark of its version, and no bins, walls, rising slopes or held items."""
    surrogate, space = "walk.surrogate", "walk.surrogate.space"

    def old(name: str) -> np.ndarray:
        return rebuild(np.ndarray, name, state)

    return state | {
        f"{surrogate}.counts.expected": old(f"{surrogate}.counts"),
        f"{surrogate}.counts.cavity": np.zeros_like(old(f"{surrogate}.counts")),
        f"{surrogate}.counts.binned": np.empty(0),
        f"{surrogate}.cubic.reach": np.full(len(old(f"{surrogate}.cubic.axes")), np.inf),
        f"{surrogate}.counts.pull": np.empty(0),
        f"{space}.cells.first_bin": np.zeros_like(old(f"{space}.cells.first")),
        f"{space}.cells.first_blur": np.zeros_like(old(f"{space}.cells.first")),
        f"{space}.cells.blur": np.empty(0),
        f"{space}.chart.by_shares": old(f"{space}.chart.guessing"),
        f"{space}.chart.rising": np.zeros(old(f"{space}.chart.share").shape, bool),
        "walk.held": np.zeros(len(old("walk.centre")), bool),
    }


_MIGRATIONS: dict[int, Callable[[Arrays], Arrays]] = {1: _with_bins}


def upgraded(state: Arrays) -> Arrays:
    return protocol.upgraded(state, VERSION, _MIGRATIONS)
