"""The marginal sampler's state as the named arrays of a checkpoint, and earlier versions of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar, get_args, get_type_hints

import numpy as np

from hmirt_dask._model.items.priors import ItemPriors
from hmirt_dask._model.regression import ClusterEffects
from hmirt_dask._posterior.quadrature import Grid
from hmirt_dask._samplers import protocol
from hmirt_dask._samplers.marginal.adaptation import Adapted
from hmirt_dask._samplers.marginal.clusters.covariance import CovarianceDensity
from hmirt_dask._samplers.marginal.clusters.sites import ClusterNormals, SitePosterior, Sites
from hmirt_dask._samplers.marginal.clusters.transport import ClusterCentre
from hmirt_dask._samplers.marginal.ep_likelihood import Correction
from hmirt_dask._samplers.marginal.exact_steps import StepLengths
from hmirt_dask._samplers.marginal.item_likelihood import CellCounts, FeatureTables, ItemCells
from hmirt_dask._samplers.marginal.item_updates import NormalMixture
from hmirt_dask._samplers.marginal.likelihood import EStep, Truncation
from hmirt_dask._samplers.marginal.mode import Mode
from hmirt_dask._samplers.marginal.parameters import EqualSlopes, Structural
from hmirt_dask._samplers.marginal.parts import Split
from hmirt_dask._samplers.marginal.proposals import ChainPoint, ClusterState, ProposalChain
from hmirt_dask._samplers.marginal.search import SearchState
from hmirt_dask._samplers.marginal.space import ParameterSpace
from hmirt_dask._samplers.marginal.surrogate import Centre, Cubic, Surrogate
from hmirt_dask._samplers.marginal.transform import ItemTransform
from hmirt_dask._samplers.marginal.warp import Warp
from hmirt_dask._samplers.marginal.wishart import WishartTerms
from hmirt_dask._samplers.protocol import Arrays

T = TypeVar("T")

VERSION = 3


@dataclass(frozen=True)
class SamplingPlan:
    """What the start found, besides the proposals. It is fixed unless the weights turn uneven.

    weight_sd, log_unit      Of the `Resampler`, and `split` of one that weighs on parts.
    waits_for_data, lengths  Whether an `ExactStepper` draws instead, and how.
    """

    grid: Grid
    truncation: Truncation
    grid_error: float
    weight_sd: float = math.nan
    log_unit: float = math.nan
    waits_for_data: bool = False
    lengths: StepLengths = field(default_factory=StepLengths)
    correction: Correction | None = None
    clusters: ClusterCentre | None = None
    split: Split | None = None


_KEYS: dict[type, str] = {
    Adapted: "walk starts near pooled clusters",
    CellCounts: "expected cavity binned pull",
    Centre: "space priors x tally",
    ChainPoint: "number x pooled log_likelihood clusters",
    Correction: "values counts structural effort",
    Cubic: "axes terms reach",
    ClusterCentre: "values posterior bends between gauge tilt between_tilt",
    ClusterEffects: "standard loading",
    ClusterNormals: "mean covariance",
    ClusterState: "z log_densities fresh factor noise",
    CovarianceDensity: "basis centre counts noise scatter prior",
    EqualSlopes: "leaders idle source given",
    EStep: "values log_likelihood counts plain_gradient by_cluster",
    FeatureTables: "first start tables",
    Grid: "size half",
    ItemCells: "first first_node theta first_bin first_blur blur",
    ItemPriors: " ".join(ItemPriors._fields),
    ItemTransform: (
        "first width cuts guessing by_shares kind held share rising middle mean covariance frame"
    ),
    Mode: "centre surrogate height",
    NormalMixture: "centre root log_height",
    ParameterSpace: "chart cells source rest ties warp",
    ProposalChain: "surrogate centre factor held leaps mixture steps crossing carry",
    SamplingPlan: "grid windows grid_error spread level guided guide correction clusters split",
    SearchState: (
        "stage number returns pooled effects subjects grid windows grid_error peak fitted "
        "correction normals"
    ),
    SitePosterior: "sites covariance between between_root normals",
    Sites: "centre gradient information cross",
    Split: "centre parts error",
    StepLengths: "kicks share",
    Structural: "lambdas precision beta_shapes is_pair",
    Surrogate: "space counts features projection origin bound coupling linear cubic wishart",
    Truncation: "anchors tail",
    Warp: "places sd correlation points traits regression node_places reference centre",
    WishartTerms: "places whitening subjects",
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
    """Version 1 had no mark of its version, and no bins, penalty, rising slopes or frozen items."""
    surrogate = "walk.surrogate"
    space = "walk.surrogate.space"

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


def _with_linear_term(state: Arrays) -> Arrays:
    """Version 2 had g for the structural features alone, and no correlations or frames."""
    state = dict(state)
    for name in [name for name in state if name.endswith(".surrogate.plain_gradient")]:
        surrogate = name.removesuffix(".plain_gradient")
        structural = state.pop(name)
        features = len(rebuild(np.ndarray, f"{surrogate}.origin", state))
        state[f"{surrogate}.linear"] = np.pad(structural, (features - len(structural), 0))
    for name in [name for name in state if name.endswith(".rest.lambdas")]:
        structural_name = name.removesuffix(".lambdas")
        state[f"{structural_name}.beta_shapes"] = np.ones(state[name])
        state[f"{structural_name}.is_pair"] = np.zeros(state[name], bool)
    for name in [name for name in state if name.endswith(".chart.share")]:
        state[name.replace(".share", ".frame")] = np.tile([0.0, 1.0], (*state[name].shape, 1))
    return state


_MIGRATIONS: dict[int, Callable[[Arrays], Arrays]] = {1: _with_bins, 2: _with_linear_term}


def upgraded(state: Arrays) -> Arrays:
    return protocol.upgraded(state, VERSION, _MIGRATIONS)
