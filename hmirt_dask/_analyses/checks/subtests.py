"""A trait with the items that measure it alone, and a quick refit of that one-dimensional model.

One fault in a model bends every estimate, and then sound items seem to misfit. So the checks try
each suspect in a refit: a population of another shape, or a lower asymptote that the items share.

A population's density is the normal one times exp(tilt), with the tilt given on the grid `FINE`.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import softmax

from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.items.table import CategoryRows
from hmirt_dask._model.prior import FINE
from hmirt_dask._model.responses import Responses
from hmirt_dask._posterior.ep.sites import Answers
from hmirt_dask._posterior.marginal_ml import MarginalML, MLEstimate
from hmirt_dask._posterior.marginals import LEAST_PROBABILITY, resolving_nodes

NORMAL_TERMS = 2
SHAPE_TERMS = 4
"""A tilt is a sum of terms. The first only move the mean and the SD, and the others the shape."""

LONG = 128
"""With more answers a subject, θ is all but known, and no one fault bends the items."""

_LEAST_SUBJECTS = 100
_LEAST_ANSWERS = 3


def tilted_weights(tilt: np.ndarray | float) -> np.ndarray:
    """A population's share at each node of `FINE`."""
    return softmax(tilt - FINE**2 / 2)


def _orthonormal_terms() -> np.ndarray:
    """(node, term) powers up to the sixth, which level off in the tails; under N(0, 1)."""
    bounded = 3 * np.tanh(FINE / 3)
    degrees = range(1 + NORMAL_TERMS + SHAPE_TERMS)
    powers = np.column_stack([FINE**k if k <= NORMAL_TERMS else bounded**k for k in degrees])
    root = np.linalg.qr(np.sqrt(tilted_weights(0.0))[:, None] * powers).R
    return np.linalg.solve(root.T, powers.T).T[:, 1:]


_TERMS = _orthonormal_terms()


@dataclass(frozen=True)
class Subtest:
    """Items on one trait, which is N(0, 1) unless there is a `tilt`.

    `items` are their numbers in the design. The rest is theirs, as in `Parameters` and `Design`.
    """

    trait: int
    items: np.ndarray
    slope: np.ndarray
    cuts: np.ndarray
    c: np.ndarray
    kinds: np.ndarray
    tilt: np.ndarray | None = None

    @cached_property
    def rows(self) -> CategoryRows:
        return CategoryRows(np.isfinite(self.cuts).sum(axis=1) + 1, self.kinds)

    def only(self, kept: np.ndarray) -> "Subtest":
        by_item = "items", "slope", "cuts", "c", "kinds"
        return replace(self, **{name: getattr(self, name)[kept] for name in by_item})

    def answers(self, responses: Responses) -> Answers:
        """Its own, from the responses to all of the design's items."""
        own = responses.of_items(self.items).sparse()
        return Answers(own.starts, self.rows.first.astype(np.int32)[own.items] + own.categories)

    def log_probabilities(self, nodes: np.ndarray) -> np.ndarray:
        """(row, node) float32."""
        probability = self.rows.probabilities(np.outer(self.slope, nodes), self.cuts, self.c)
        return np.log(probability + LEAST_PROBABILITY).astype(np.float32)

    def standardised(self) -> "Subtest":
        """The same model, on the scale where its population has a mean of 0 and an SD of 1."""
        if self.tilt is None:
            return self
        weights = tilted_weights(self.tilt)
        mean = weights @ FINE
        sd = np.sqrt(weights @ (FINE - mean) ** 2)
        old = mean + sd * FINE
        # Beyond the old grid nothing is known, so the density falls away quickly there.
        beyond = old - old.clip(FINE[0], FINE[-1])
        log_density = np.interp(old, FINE, self.tilt - FINE**2 / 2) - 8 * beyond**2
        cuts = self.cuts - mean * self.slope[:, None]
        return replace(self, slope=sd * self.slope, cuts=cuts, tilt=log_density + FINE**2 / 2)


def subtests_of(design: Design, values: Parameters) -> list[Subtest]:
    """For each first-level trait that has items of its own."""
    alone = design.loads.sum(axis=1) == 1
    own_items = (np.flatnonzero(alone & loads) for loads in design.loads.T)
    return [
        Subtest(t, own, values.a[own, t], values.cuts[own], values.c[own], design.kinds[own])
        for t, own in enumerate(own_items)
        if len(own)
    ]


def with_subtests(values: Parameters, subtests: Iterable[Subtest]) -> Parameters:
    """`values`, with the items of the subtests in place of their own."""
    values = values.copy()
    for subtest in subtests:
        values.a[subtest.items, subtest.trait] = subtest.slope
        values.cuts[subtest.items] = subtest.cuts
        values.c[subtest.items] = subtest.c
    return values


def can_refit(answers: Answers) -> bool:
    return bool(np.count_nonzero(np.diff(answers.starts) >= _LEAST_ANSWERS) >= _LEAST_SUBJECTS)


def typical_length(lengths: np.ndarray) -> float:
    """The mean number of answers, among the sheets that have any."""
    return max(lengths.sum() / max(np.count_nonzero(lengths), 1), 1.0)


class Refit:
    """Refits of a subtest by marginal maximum likelihood. Only the `free` (item,) items move.

    Those that are `tied` keep their slopes, whose common size the population's SD stands for.

    shares  (item,) of the subjects who answered each.
    """

    def __init__(
        self,
        subtest: Subtest,
        answers: Answers,
        free: np.ndarray | bool = True,
        tied: np.ndarray | bool = False,
    ) -> None:
        self._subtest = subtest
        counts = np.bincount(subtest.rows.item[answers.rows], minlength=len(subtest.items))
        self.shares = counts / np.count_nonzero(np.diff(answers.starts))
        nodes = resolving_nodes(subtest.rows, subtest.slope, self.shares)
        terms = np.column_stack([np.interp(nodes, FINE, term) for term in _TERMS.T])
        items = subtest.rows, subtest.slope, subtest.cuts, subtest.c
        self.ml = MarginalML(
            *items, answers=answers, nodes=nodes, terms=terms, free=free, tied=tied
        )

    def normal(self) -> MLEstimate:
        """The fit's own model, but for a free mean and SD."""
        return self.ml.maximise(self.ml.start, terms=NORMAL_TERMS)

    def shaped(self, start: MLEstimate) -> MLEstimate:
        """With a population of free shape."""
        return self.ml.maximise(start, terms=NORMAL_TERMS + SHAPE_TERMS)

    def subtest(self, estimate: MLEstimate) -> Subtest:
        """On the scale that the search had."""
        slope, cuts, c = self.ml.items_at(estimate)
        unused = self._subtest.cuts.shape[1] - cuts.shape[1]
        cuts = np.pad(cuts, [(0, 0), (0, unused)], constant_values=np.inf)
        tilt = _TERMS[:, : len(estimate.coefficients)] @ estimate.coefficients
        return replace(self._subtest, slope=slope, cuts=cuts, c=c, tilt=tilt)
