"""What the draws of the slopes show: items to look at, and directions that are in doubt."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from hmirt_dask._analyses.findings.linking import drifted
from hmirt_dask._errors import log, some
from hmirt_dask._store.fit import design_of, free_draws

FLAT = 0.2
"""A probit slope below which an item hardly discriminates: 0.34 on the logistic scale."""
SURE = 0.95
"""The posterior probability with which something holds "surely"."""

_NEGLIGIBLE = 0.03
"""An effective slope with which the ablest and the weakest differ by 0.05 in probability."""
_OPPOSED_SHARE = 0.35
"""The share of a trait's items, or of their slopes, beyond which they are no longer exceptions."""
_DISAGREEMENT = 0.3
"""Half chains disagree if their shares of positive draws differ by more."""
_VALUES_AT_ONCE = 2**20
_VALUES_AVERAGED = 2**22
_FEWEST_AVERAGED = 50
"""A bank's draws are thinned to about so many slopes, but to no fewer draws a chain than this."""


Flags = dict[str, np.ndarray]
"""By each flag, a mask of those that have it."""


def joined(flags: Flags) -> np.ndarray:
    """Each one's flags as text, in their order and joined by ", "."""
    text = np.array("")
    for flag, has in flags.items():
        text = np.where(has, np.char.add(text, f", {flag}"), text)
    return np.char.lstrip(text, ", ")


class _SlopeDraws(NamedTuple):
    """The free slopes, in the order of their labels, and in the normal metric.

    item, trait  (slope,) their numbers.
    drawn        (chain, draw, slope)
    effective    The same, less what guessing hides. A steep item that is too hard for everyone is
                 answered by guessing alone, and so has a flat curve over the population.
    """

    item: np.ndarray
    trait: np.ndarray
    drawn: np.ndarray
    effective: np.ndarray


def _slope_draws(fit: xr.DataTree) -> _SlopeDraws:
    """An effective slope gives the item's biserial correlation to an item without guessing."""
    design = design_of(fit)
    draws = free_draws(fit)
    free = ~design.fixed_item
    item, trait = np.nonzero(design.free_slope)
    a = draws.get("a", np.empty((0, 0, 0))) / design.unit
    effective = a.copy()
    place_of_b = np.cumsum(free & ~design.graded) - 1
    for k, i in enumerate(np.flatnonzero(free & design.guessing) if a.size else ()):
        own = slice(*np.searchsorted(item, [i, i + 1]))
        c = draws["c"][..., k]
        latent_sd = np.sqrt(1 + np.square(a[..., own]).sum(axis=2))
        threshold = draws["b"][..., place_of_b[i]] / (design.unit * latent_sd)
        # The threshold of an item without guessing that as many get wrong.
        apparent = ndtri(((1 - c) * ndtr(threshold)).clip(1e-12, 1 - 1e-12))
        attenuation = ((1 - c) * np.exp((apparent**2 - threshold**2) / 2)).clip(max=1)
        biserial = a[..., own] * (attenuation / latent_sd)[..., None]
        uniqueness = 1 - np.square(biserial).sum(axis=2, keepdims=True)
        effective[..., own] = biserial / np.sqrt(uniqueness)
    return _SlopeDraws(item, trait, a, effective)


def item_flags(fit: xr.DataTree) -> Flags:
    """Those of the slopes, and "drifted" for an anchor that has."""
    anchors = [drift.item for drift in drifted(fit)]
    return slope_flags(fit) | {"drifted": np.isin(design_of(fit).items, anchors)}


def slope_flags(fit: xr.DataTree) -> Flags:
    """Of the items, which have at most one each. A fit without draws has none.

    An item is sound if a slope has a mean of `FLAT` and surely shows in the population. Otherwise:

    negative   Some slope is surely below zero. Often a wrong or reversed key.
    flat       Every slope has a median within ±`FLAT`, and surely shows as less than twice that.
    uncertain  The data cannot tell: it has too few answers, or too few that are not guesses.

    Where a trait's direction is arbitrary, neither side of it counts as negative.
    """
    design = design_of(fit)
    slopes = _slope_draws(fit)
    fixed = design.blank().a
    negative = fixed < 0
    sound = fixed >= FLAT
    small = fixed < FLAT
    if len(slopes.item):
        if not slopes.drawn.size:
            return {}
        sign = np.ones(design.loads.shape)
        for found in arbitrary_directions(fit):
            if not found.upper:
                sign[np.isin(design.items, found.negative), design.traits.index(found.trait)] = -1
        step = max(_VALUES_AT_ONCE // slopes.drawn[..., 0].size, 1)
        for start in range(0, len(slopes.item), step):
            batch = slice(start, start + step)
            free = slopes.item[batch], slopes.trait[batch]
            drawn = slopes.drawn[..., batch] * sign[free]
            effective = slopes.effective[..., batch] * sign[free]
            median = np.median(drawn, (0, 1))
            negative[free] = _surely(drawn < 0)
            sound[free] = (drawn.mean(axis=(0, 1)) >= FLAT) & _surely(effective > _NEGLIGIBLE)
            small[free] = (np.abs(median) < FLAT) & _surely(np.abs(effective) < 2 * FLAT)
    is_negative = np.asarray(negative.any(axis=1))
    in_doubt = ~is_negative & ~sound.any(axis=1)
    is_flat = in_doubt & small.all(axis=1)
    return {"negative": is_negative, "flat": is_flat, "uncertain": in_doubt & ~is_flat}


def _surely(holds: np.ndarray) -> np.ndarray:
    return holds.mean(axis=(0, 1)) >= SURE


def falling_items(fit: xr.DataTree) -> list[str]:
    """Those on which a higher answer lowers a score: a slope's mean, or its effect, is below 0."""
    design = design_of(fit)
    sizes = fit["posterior"].sizes
    step = sizes["chain"] * sizes["draw"] * int(design.free_slope.sum()) // _VALUES_AVERAGED
    step = max(min(step, sizes["draw"] // _FEWEST_AVERAGED), 1)
    slopes = _slope_draws(fit.isel(draw=slice(None, None, step)))
    least = design.blank().a
    if slopes.drawn.size:
        means = slopes.drawn.mean(axis=(0, 1)), slopes.effective.mean(axis=(0, 1))
        least[slopes.item, slopes.trait] = np.minimum(*means)
    return [design.items[i] for i in np.flatnonzero((least < 0).any(axis=1))]


def warn_of_falling(items: Sequence[str]) -> None:
    if items:
        log.warning(
            "A right or higher answer lowers a score on items whose slope is negative: %s. Check "
            "their keys, and list those worded in reverse under `reverse`. Then exclude the rest, "
            "or hold the slopes above 0 with `rising = true` in the model, and fit again.",
            some(items, 100),
        )


class ArbitraryDirection(NamedTuple):
    """A trait's items, or an `upper` trait's children, by the sign that each surely has.

    The responses cannot tell a trait from its mirror image, and a fit reports the one in which the
    slopes sum to above 0. That is sound while few items run against the others. With half of them
    worded in reverse it is the toss of a coin, and a negative slope says nothing against its item.
    """

    trait: str
    upper: bool
    positive: list[str]
    negative: list[str]


def arbitrary_directions(fit: xr.DataTree) -> list[ArbitraryDirection]:
    """An item counts for the trait of its largest slope. A fixed or rising one settles it."""
    design = design_of(fit)
    draws = free_draws(fit)
    found = []
    if "a" in draws and draws["a"].size:
        item, trait = np.nonzero(design.free_slope)
        sizes = np.zeros(design.loads.shape)
        sizes[item, trait] = np.abs(draws["a"].mean(axis=(0, 1)))
        for t in np.flatnonzero(~design.loads[design.fixed_item | design.rising].any(axis=0)):
            own = (trait == t) & (sizes.argmax(axis=1)[item] == t)
            slopes = draws["a"] if own.all() else draws["a"][..., own]
            if sides := _opposed(slopes, [design.items[i] for i in item[own]]):
                found.append(ArbitraryDirection(design.traits[t], False, *sides))
    if "lambda" in draws and draws["lambda"].size:
        child = design.graph.child[design.free_lam]
        parent = design.parent[design.free_lam]
        settled = design.parent[design.fixed_lam & (design.fixed.lam != 0)]
        for t in np.setdiff1d(parent, settled):
            own = parent == t
            if sides := _opposed(draws["lambda"][..., own], [design.traits[c] for c in child[own]]):
                found.append(ArbitraryDirection(design.traits[t], True, *sides))
    return found


def _opposed(draws: np.ndarray, names: list[str]) -> tuple[list[str], list[str]] | None:
    """From (chain, draw, name), the positive names and the negative ones, unless these are few."""
    positive = _surely(draws > 0)
    negative = _surely(draws < 0)
    if not (positive.any() and negative.any()):
        return None
    weights = np.abs(draws.mean(axis=(0, 1))), np.ones(len(names))
    if max(w[negative].sum() / w[positive | negative].sum() for w in weights) < _OPPOSED_SHARE:
        return None
    return list(compress(names, positive)), list(compress(names, negative))


class BimodalItems(NamedTuple):
    """Items whose curve rises in some draws and falls in others.

    A curve with guessing can follow either arm of a U: it rises for the ablest, or it falls for the
    weakest. Each is a mode of the posterior, and with many subjects a chain seldom leaves its own.

    u_shaped  Those for which it plainly does both. The others hardly do either.
    """

    items: list[str]
    u_shaped: list[str]


def bimodal_items(fit: xr.DataTree, unsettled: set[str | None]) -> BimodalItems | None:
    """Among the `unsettled` items. None if there is none, or if a whole trait is mirrored."""
    design = design_of(fit)
    slopes = _slope_draws(fit)
    if not slopes.drawn.size:
        return None
    halves = np.array_split(slopes.drawn > 0, 2, axis=1)
    bimodal = np.ptp(np.vstack([half.mean(axis=1) for half in halves]), axis=0) > _DISAGREEMENT
    mirrored = 2 * np.bincount(slopes.trait, bimodal) > np.bincount(slopes.trait)
    bimodal &= ~mirrored[slopes.trait] & design.guessing[slopes.item]
    # A second slope near 0 takes both signs, while the item's first sets its direction.
    size = np.abs(slopes.drawn).mean(axis=(0, 1))
    found = BimodalItems([], [])
    for k in np.flatnonzero(bimodal):
        item = design.items[slopes.item[k]]
        if item in unsettled and size[k] == size[slopes.item == slopes.item[k]].max():
            found.items.append(item)
            drawn = slopes.drawn[..., k]
            arms = (slopes.effective[..., k][side] for side in (drawn > 0, drawn <= 0))
            if all(abs(arm.mean()) > max(_NEGLIGIBLE, 2 * arm.std()) for arm in arms):
                found.u_shaped.append(item)
    return found if found.items else None
