"""A model taken one variable at a time, on a grid.

A *margin* is a first-level trait with the items that measure it alone, or an item on several traits
with its own combination of them. By itself a trait's margin is an ordinary one-dimensional model.
Among others, it takes a subject's other answers as a normal prior, by expectation propagation.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hmirt_dask._analyses.checks.curves import item_axes, slopes_along
from hmirt_dask._analyses.checks.kernels.margins import Answers, condition
from hmirt_dask._analyses.checks.rows import Chances, Rows
from hmirt_dask._analyses.scores.likelihood import Layout, Likelihood
from hmirt_dask._analyses.scores.posterior import Posteriors, block_size
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.items.families import PARTIAL

LEAST_CHANCE = 1e-9
"""Added to every chance, so that an answer can be divided out of a posterior in float32."""

COARSE, FINE = ((np.arange(n) + 0.5 - n / 2) * 32 / (3 * n) for n in (64, 128))
"""Grids over ±5.3, spaced by 1/6 and 1/12. No node lies on the edge of a bin."""

_COARSE_UP_TO, _COARSE_SLOPE = 100.0, 5.0
"""The Σ a² and the slope that the coarse grid still resolves."""
_CELLS_AT_ONCE, _MOST_SHEETS = 2**21, 8192


@dataclass(frozen=True)
class Margin:
    """Items on one variable, which is N(0, 1) unless `tilt` says otherwise.

    items  Their numbers in the design. `slope`, `cuts` and `c` are theirs, as in `Parameters`.
    trait  The variable's number, or None for a combination of traits.
    kinds  (item,) as `Design` has them.
    tilt   On `FINE`, the log of the population's density over the normal one.
    """

    items: np.ndarray
    trait: int | None
    slope: np.ndarray
    cuts: np.ndarray
    c: np.ndarray
    kinds: np.ndarray
    tilt: np.ndarray | None = None

    @cached_property
    def rows(self) -> Rows:
        return Rows(np.isfinite(self.cuts).sum(axis=1) + 1, self.kinds)

    @cached_property
    def nodes(self) -> np.ndarray:
        steps = np.where(self.kinds == PARTIAL, self.rows.last - self.rows.first, 1)
        squares = np.square(self.slope) * steps
        sharp = squares.sum() > _COARSE_UP_TO or squares.max() > _COARSE_SLOPE**2
        return FINE if sharp else COARSE

    @cached_property
    def chances(self) -> Chances:
        return self.rows.chances(np.outer(self.slope, self.nodes), self.cuts, self.c)

    @cached_property
    def log_chances(self) -> np.ndarray:
        return np.log(self.chances.exactly + LEAST_CHANCE).astype(np.float32)

    def only(self, kept: np.ndarray | slice) -> "Margin":
        by_item = "items", "slope", "cuts", "c", "kinds"
        return replace(self, **{name: getattr(self, name)[kept] for name in by_item})

    def answers(self, sheets: np.ndarray) -> Answers:
        """From the (subject, item) categories of all the design's items."""
        return self.rows.answers(sheets[:, self.items])

    def posteriors(self, answers: Answers, prior: np.ndarray) -> np.ndarray:
        """(subject, node) weights, from the normal prior's means and variances (2, subject)."""
        mean, variance = prior.astype(np.float32)[:, :, None]
        # A normal density that is narrower than this falls between the nodes.
        variance = variance.clip(np.float32(0.6 * (self.nodes[1] - self.nodes[0])) ** 2)
        weights = np.square(self.nodes.astype(np.float32) - mean) * (-0.5 / variance)
        if self.tilt is not None:
            weights += np.interp(self.nodes, FINE, self.tilt).astype(np.float32)
        condition(answers, self.log_chances, weights)
        return weights


def margins_of(
    design: Design, values: Parameters, tilts: Mapping[int, np.ndarray] | None = None
) -> list[Margin]:
    """In the order of the sites of `Layout`. `tilts` are by trait."""
    alone, slope = design.loads.sum(axis=1) == 1, slopes_along(design, values)
    groups: list[tuple[np.ndarray, int | None]] = [
        (np.flatnonzero(alone & loads), t) for t, loads in enumerate(design.loads.T)
    ]
    groups += [(item, None) for item in np.argwhere(~alone)]
    known: dict[int | None, np.ndarray] = {t: tilt for t, tilt in (tilts or {}).items()}
    return [
        Margin(own, t, slope[own], values.cuts[own], values.c[own], design.kinds[own], known.get(t))
        for own, t in groups
        if len(own)
    ]


def with_margins(values: Parameters, margins: Iterable[Margin]) -> Parameters:
    """`values`, with the items of these traits' margins in place of their own."""
    values = values.copy()
    for margin in margins:
        if margin.trait is not None:
            values.a[margin.items, margin.trait] = margin.slope
            values.cuts[margin.items], values.c[margin.items] = margin.cuts, margin.c
    return values


class Margins:
    """All of a model's margins, and their posteriors a block of sheets at a time."""

    def __init__(
        self, design: Design, values: Parameters, tilts: Mapping[int, np.ndarray] | None = None
    ) -> None:
        self.each = margins_of(design, values, tilts)
        self._model = Likelihood(Layout(design, values), values) if self.each[1:] else None
        self._axes = item_axes(design, values)[[margin.items[0] for margin in self.each]]
        self._covariance = np.zeros((design.n_first,) * 2)
        most = _MOST_SHEETS if self._model is None else block_size(self._model)
        self.block = min(most, _CELLS_AT_ONCE // len(design.items))

    def given(self, sheets: np.ndarray) -> Iterator[tuple[Margin, Answers, np.ndarray]]:
        """Each margin, the answers on it, and (subject, node) posteriors, for up to `block`."""
        standard = np.array([[0.0], [1.0]]).repeat(len(sheets), axis=1)
        found = None if self._model is None else Posteriors.of(self._model, sheets)
        if found is not None:
            first = len(self._covariance)
            self._covariance += found.moments[:, :first, :first].sum(axis=0)
        for site, margin in enumerate(self.each):
            prior = standard if found is None else self._cavity(found, site)
            answers = margin.answers(sheets)
            yield margin, answers, margin.posteriors(answers, prior)

    def correlation(self) -> np.ndarray:
        """(margin, margin) of the mean posterior covariance, over the sheets given so far."""
        if self._model is None:
            return np.eye(len(self.each))
        covariance = self._axes @ self._covariance @ self._axes.T
        sd = np.sqrt(covariance.diagonal().clip(1e-12))
        return covariance / np.outer(sd, sd)

    def _cavity(self, found: Posteriors, site: int) -> np.ndarray:
        """(2, subject) the mean and variance of a margin's variable, without its own answers."""
        margin, used = self.each[site], np.flatnonzero(self._axes[site])
        axis = self._axes[site, used]
        mean = found.mean[:, used] @ axis
        variance = (found.moments[:, used[:, None], used] @ axis @ axis).clip(1e-9)
        # The site of an item on several traits is a function of η, not of the scaled variable.
        unit = margin.slope[0] if margin.trait is None else 1.0
        precision, shift = found.sites[:, 0, site] * unit**2, found.sites[:, 1, site] * unit
        wider = variance / (1 - precision * variance).clip(1e-3)
        return np.stack([mean + wider * (precision * mean - shift), wider])
