"""Each group's own items, with their errors, by marginal maximum likelihood under weak priors.

An item's variable x is its trait, or its combination of traits, on the fit's scale. A group adds
u + v x to the item's η. Guessing and the gaps between thresholds stay as they were fitted.

A group's mean and SD trade off against a common change in all its items. They are kept where its
items are on average the fit's; `contrast.py` then settles the matter through the anchors.

The search is by Fisher scoring, item by item. It converges on a sample in memory, after which a
step or two on the sums of all answers suffice.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse
from threadpoolctl import threadpool_limits

from hmirt_dask._analyses.dif.shapes import GroupShapes, common_step
from hmirt_dask._analyses.groups import Groups
from hmirt_dask._analyses.scores.draws import Draws
from hmirt_dask._analyses.study import Chunk, Study
from hmirt_dask._model.prior import Prior, fitted_shapes
from hmirt_dask._model.responses import Responses
from hmirt_dask._posterior.marginal_ml import ItemJacobian
from hmirt_dask._posterior.marginals import MarginalGrid, nodes_for
from hmirt_dask._posterior.moments import item_variables
from hmirt_dask._progress import progress
from hmirt_dask._store.cohort import CHUNK

_PRIOR_SD = np.array([2.0, 0.6])
"""Of u and v, times the slope if that is above 1. Wider lets small groups' items run away."""
_PRIOR_SUBJECTS = 3.0
"""So many imagined subjects from the whole population steady a tiny group's mean and SD."""
_RECENTRING = 100.0
"""A group with less information than this on a trait leaves its scale to the items' priors."""
_LONGEST_STEP = 0.4
"""In SDs of the prior."""
_PLACING_ROUNDS, _MOST_ROUNDS = 4, 30
"""The first rounds move the mean and SD alone, so that a gap in ability is not put on the items."""
_SHAPING_ROUNDS, _SHAPING_PASSES = 20, 3
"""For the groups' shapes: on the sample, and then on all answers if there are more."""
_SAMPLED_ANSWERS, _SAMPLED_SUBJECTS = 2**24, 2**17
"""The sample is read about ten times. A smaller one may call for a further pass."""
_SETTLED, _NEAR = 0.05, 0.5
"""In standard errors: the last step on the sample, if it is the last of all or if passes follow."""
_SHORT_STEP, _MOST_PASSES = 0.1, 5
"""A step in η that is shorter than this for nine items in ten leaves about a tenth of itself."""
_MOST_KEPT = 2**18
"""Items' tables, of 1 to 3 kB each, that a process keeps from one chunk to the next.
Making them anew would cost a tenth of a pass."""


class FittedItems:
    """A fit's items, on traits that are N(0, 1) in its population.

    axes      (item, first-level trait) the weights that make x.
    shares    (item, first-level trait) each trait's part in x; they sum to 1.
    slope     (item,) of η on x.
    prior_sd  (item, 2) of u and v.
    unit      (trait,) the population's SD on the fit's own scale.
    shapes    As `Prior` has them, if the fit's are free.
    """

    def __init__(self, fit: xr.DataTree) -> None:
        draws = Draws.of(fit)
        self.design = draws.design
        self.values = draws.centre()
        self.axes, self.slope = item_variables(self.design, self.values)
        self.shares = self.axes**2 / np.square(self.axes).sum(axis=1, keepdims=True)
        self.prior_sd = np.maximum(np.abs(self.slope), 1)[:, None] * _PRIOR_SD
        self.unit = draws.unit
        self.shapes = fitted_shapes(self.design, self.values)

    @property
    def linking_terms(self) -> np.ndarray:
        """(item, 2, 2 × first-level trait) u and v for a change in each origin and log unit."""
        none = np.zeros_like(self.axes)
        terms = np.stack([np.hstack([self.axes, none]), np.hstack([none, self.shares])], axis=1)
        return terms * self.slope[:, None, None]


class GroupSample(NamedTuple):
    """Some of a group's responses, with (subject,) weights scaled as by `Groups.scale`."""

    responses: Responses
    weights: np.ndarray


class GroupParameters(NamedTuple):
    """A group's (item, 2) u and v, and the (first-level trait,) means and SDs of its traits.

    `tilts` change the fit's shapes into the group's own.
    """

    change: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    tilts: Mapping[int, np.ndarray] = {}


class ItemStatistics(NamedTuple):
    """Over some subjects. All but `answers` are weighted.

    answers      (item,) how many there are.
    moments      (item, 3) of 1, z and z², where z is x standardised in the group.
    gradient     (item, 2) of the log-likelihood in u and v.
    information  (item, 2, 2) about them, were the traits known.
    visible      (item, 2, 2) the quadratic form that turns u and v into the squared change in the
                 expected score, as a share of the highest.
    masses       (first-level trait, node) the posteriors of z, for each answer on it alone.
    """

    answers: np.ndarray
    moments: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    visible: np.ndarray
    masses: np.ndarray


class ScoreProducts(NamedTuple):
    """(item, 2, 2) sums of outer products of the subjects' gradients.

    complete  Were the traits known, times the weight.
    marginal  With the traits integrated out, times the weight.
    noise     The same, times the square of the weight.
    """

    complete: np.ndarray
    marginal: np.ndarray
    noise: np.ndarray


class GroupLikelihood:
    """The E step at a group's parameters."""

    def __init__(self, items: FittedItems, at: GroupParameters, nodes: np.ndarray) -> None:
        design = items.design
        u, v = at.change.T
        a = items.values.a + v[:, None] * items.axes
        own = replace(items.values, a=a, cuts=items.values.cuts - u[:, None])
        own = design.rescaled(own, at.mean, at.sd)
        shapes = {t: items.shapes.get(t, 0.0) + tilt for t, tilt in at.tilts.items()}
        self._grid = MarginalGrid(design, own, nodes, Prior(shapes=shapes))
        # The grid is of z, and x = origin + unit z.
        self._origin = items.axes @ at.mean
        self._unit = (items.axes * at.sd @ design.first_correlation(own) * self._grid.axes).sum(1)

    def sums(self, sample: GroupSample) -> ItemStatistics:
        counts = self._grid.empty_table()
        weights = None if np.allclose(sample.weights, 1) else sample.weights
        for marginals in self._grid.marginals(sample.responses):
            marginals.add_counts(counts, weights)
        powers = np.vander(self._grid.nodes, 3, increasing=True)
        parts = []
        for rows, jacobian, terms, steepness in self._blocks():
            own = counts[rows]
            members = jacobian.rows.by_item(own)
            visible = terms * (members * steepness**2)[:, None] @ terms.mT
            parts.append(
                (members @ powers, jacobian.gradient(own), jacobian.information(own), visible)
            )
        loads = self._grid.design.loads
        alone = (loads & (loads.sum(axis=1, keepdims=True) == 1))[self._grid.rows.item]
        by_item = map(np.concatenate, zip(*parts, strict=True))
        return ItemStatistics._make([sample.responses.item_counts, *by_item, alone.T @ counts])

    def products(self, sample: GroupSample) -> ScoreProducts:
        grid = self._grid
        counts = grid.empty_table()
        scores = self._score_tables()
        marginal, noise = np.zeros((2, len(self._unit), 2, 2))
        for marginals in grid.marginals(sample.responses):
            marginals.add_counts(counts, sample.weights)
            item = grid.rows.item[marginals.answers.rows]
            weight = marginals.by_answer(sample.weights[marginals.subject])
            means = [marginals.average(table) for table in scores]
            for p, q in (0, 0), (0, 1), (1, 1):
                product = weight * means[p] * means[q]
                marginal[:, p, q] += np.bincount(item, product, len(marginal))
                noise[:, p, q] += np.bincount(item, product * weight, len(noise))
        marginal[:, 1, 0] = marginal[:, 0, 1]
        noise[:, 1, 0] = noise[:, 0, 1]
        complete = grid.rows.by_item(
            np.einsum("rg,prg,qrg->rpq", counts, scores, scores, dtype=float)
        )
        return ScoreProducts(complete, marginal, noise)

    def scores(self, responses: Responses) -> sparse.csr_array:
        """(subject, 2 × item) each one's gradient by the items' u, and then by their v."""
        grid = self._grid
        tables = self._score_tables()
        parts = [np.empty((2, 0), int)]
        means = [np.empty((2, 0))]
        for marginals in grid.marginals(responses):
            item = grid.rows.item[marginals.answers.rows]
            parts.append(np.stack([marginals.by_answer(marginals.subject), item]))
            means.append(np.stack([marginals.average(table) for table in tables]))
        places = tuple(np.hstack(parts))
        shape = len(responses), len(self._unit)
        both = [sparse.csr_array((own, places), shape) for own in np.hstack(means)]
        return sparse.hstack(both, format="csr")

    def _score_tables(self) -> np.ndarray:
        """(2, row, node) the gradient by u and v, were the traits known."""
        scores = np.empty((2, *self._grid.empty_table().shape), np.float32)
        for rows, jacobian, _, _ in self._blocks():
            scores[:, rows] = jacobian.scores().swapaxes(0, 1)
        return scores

    def _blocks(self) -> Iterator[tuple[slice, ItemJacobian, np.ndarray, np.ndarray]]:
        """Runs of items: their rows, their Jacobian in u and v, (item, 2, node) 1 and x, and
        (item, node) the derivative by η of the expected score as a share of the highest."""
        for rows, items, curves in self._grid.blocks():
            own = np.unique(self._grid.rows.item[rows])
            x = self._origin[own, None] + self._unit[own, None] * self._grid.nodes
            terms = np.stack([np.ones_like(x), x], axis=1)
            derivatives = items.by_eta(curves)[:, None] * terms[items.item]
            steepness = items.by_item(curves.density) / (items.categories[:, None] - 1)
            yield rows, ItemJacobian(items, curves.probability, derivatives), terms, steepness


@dataclass(frozen=True)
class Calibration:
    """A group's parameters, the sums that led to them, and products from a sample of the group."""

    items: FittedItems
    nodes: np.ndarray
    parameters: GroupParameters
    sums: ItemStatistics
    products: ScoreProducts

    @property
    def covariance(self) -> np.ndarray:
        """(item, 2, 2) of u and v: a sandwich, which is the inverse information without weights."""
        bread = np.linalg.inv(self.precision)
        return bread @ self._scaled(self.products.noise) @ bread

    @cached_property
    def precision(self) -> np.ndarray:
        return self._scaled(self.products.marginal)

    def newton(self) -> np.ndarray:
        """(item, 2) the step to the mode, for each item by itself."""
        sd = self.items.prior_sd
        gradient = self.sums.gradient - self.parameters.change / sd**2
        step = np.linalg.solve(self.precision, gradient[..., None])[..., 0]
        return _shortened(step, sd)

    def moved(self, step: np.ndarray) -> GroupParameters:
        return self.parameters._replace(change=self.parameters.change + step)

    def _scaled(self, products: np.ndarray) -> np.ndarray:
        """What is to the expected information of `sums` as `products` are to the complete ones.

        The ratio is steady where the products themselves are not, and needs only a sample.
        """
        prior = np.eye(2) / self.items.prior_sd[:, None] ** 2
        wanted = np.linalg.cholesky(self.sums.information + prior)
        turn = wanted @ np.linalg.inv(np.linalg.cholesky(self.products.complete + prior))
        return turn @ (products + prior) @ turn.mT


def sample_groups(
    study: Study, groups: Groups, answers: int = _SAMPLED_ANSWERS, subjects: int = _SAMPLED_SUBJECTS
) -> list[GroupSample]:
    """About so much in all, at most: small groups whole, and equally many of the others."""
    most = min(study.subjects_for(answers), subjects)
    ordered = np.sort(groups.sizes)
    each = ((most - np.cumsum(ordered) + ordered) / np.arange(len(ordered), 0, -1)).max()
    rates = np.maximum(each, 1) / groups.sizes
    chunks = (Chunk(study.cohort, k) for k in range(-(-study.cohort.size // CHUNK)))
    parts = (groups.members(chunk, rates) for chunk in chunks)
    rows, group, weight = map(np.concatenate, zip(*parts, strict=True))
    responses = study.read(rows)
    return [
        GroupSample(responses.take(group == g), weight[group == g] * scale)
        for g, scale in enumerate(groups.scale)
    ]


class Start(NamedTuple):
    """A group's nodes and first parameters, and the sums that last moved those."""

    nodes: np.ndarray
    at: GroupParameters
    sums: ItemStatistics


def _start(items: FittedItems, sample: GroupSample) -> Start:
    """With the fit's items and shapes, at the group's own means and SDs."""
    size, traits = items.axes.shape
    nodes = nodes_for(items.design, items.values, sample.responses)
    at = GroupParameters(np.zeros((size, 2)), np.zeros(traits), np.ones(traits))
    for _ in range(_PLACING_ROUNDS):
        sums = GroupLikelihood(items, at, nodes).sums(sample)
        at = _placed(items, at, sums)
    return Start(nodes, at, sums)


def _with_shapes(
    study: Study, items: FittedItems, groups: Groups, sample: list[GroupSample], left: list[int]
) -> list[Start]:
    """Each group's start, with shapes of its own if any group calls for them. Those that are `left`
    have more answers than their sample."""
    starts = [_start(items, own) for own in sample]
    design = items.design
    alone = (design.loads & (design.loads.sum(axis=1, keepdims=True) == 1)).T
    shapes = []
    for (nodes, _, _), own in zip(starts, sample, strict=True):
        log_base = design.log_densities(items.values, nodes)[: design.n_first]
        shapes.append(
            GroupShapes(nodes, log_base, own.weights @ (own.responses.count_by(alone) > 0))
        )
    if not any(own.are_called_for(s.sums.masses) for own, s in zip(shapes, starts, strict=True)):
        return starts
    change = starts[0].at.change
    for done in range(_SHAPING_ROUNDS + _SHAPING_PASSES * bool(left)):
        whole = {}
        if done >= _SHAPING_ROUNDS:
            large = {g: (starts[g].at, starts[g].nodes) for g in left}
            whole = _sums_of_all(study, items, groups, large)
        sums = [
            whole.get(g) or GroupLikelihood(items, at, nodes).sums(sample[g])
            for g, (nodes, at, _) in enumerate(starts)
        ]
        by_group = [own.gradient for own in sums], [own.information for own in sums]
        change = change + _shortened(common_step(change, items.prior_sd, *by_group), items.prior_sd)
        starts = [
            Start(nodes, at._replace(change=change, tilts=shape.update(own.masses)), own)
            for (nodes, at, _), shape, own in zip(starts, shapes, sums, strict=True)
        ]
    return starts


def calibrate(
    items: FittedItems, sample: GroupSample, settled: float, start: Start | None = None
) -> Calibration:
    """Until no step is longer than `settled` standard errors."""
    size = len(items.axes)
    nodes, at, _ = start or _start(items, sample)
    products = GroupLikelihood(items, at, nodes).products(sample)
    rate = np.ones((size, 1))
    last = np.zeros((size, 2))
    for _ in range(_MOST_ROUNDS):
        found = Calibration(
            items, nodes, at, GroupLikelihood(items, at, nodes).sums(sample), products
        )
        step = found.newton()
        # Items that overshoot together, as on a very short test, slow down.
        rate[(step * last).sum(axis=1) < -0.5 * (last * last).sum(axis=1)] *= 0.6
        last = step
        at = _recentred(items, found.moved(rate * step), found.sums)
        if _lengths(at.change - found.parameters.change, found.precision).max() < settled:
            break
    return replace(
        found, parameters=at, products=GroupLikelihood(items, at, nodes).products(sample)
    )


def calibrate_groups(
    study: Study, items: FittedItems, groups: Groups, sample: list[GroupSample], *, on_all: bool
) -> list[Calibration]:
    """On the `sample` alone, or going on to all the answers of the groups that have more."""
    left = [g for g, own in enumerate(sample) if on_all and len(own.weights) < groups.sizes[g]]
    found = []
    with threadpool_limits(1), progress("Fitting groups", len(sample), show=study.show) as advance:
        advance(0)
        for g, start in enumerate(_with_shapes(study, items, groups, sample, left)):
            found.append(calibrate(items, sample[g], _NEAR if g in left else _SETTLED, start))
            advance(g + 1)
    for _ in range(_MOST_PASSES):
        if not left:
            break
        at = {g: (found[g].parameters, found[g].nodes) for g in left}
        totals = _sums_of_all(study, items, groups, at)
        left = []
        for g, sums in totals.items():
            whole = replace(found[g], sums=sums)
            step = whole.newton()
            found[g] = replace(whole, parameters=whole.moved(step))
            in_eta = _lengths(step, sums.information / sums.information[:, :1, :1].clip(1e-12))
            if np.count_nonzero(in_eta > _SHORT_STEP) > np.count_nonzero(sums.answers) / 10:
                left.append(g)
    return found


def _sums_of_all(
    study: Study,
    items: FittedItems,
    groups: Groups,
    at: dict[int, tuple[GroupParameters, np.ndarray]],
) -> dict[int, ItemStatistics]:
    """One pass, for some groups at their parameters and nodes."""
    totals: dict[int, ItemStatistics] = {}
    for reply in study.map(_ChunkSums(items, groups, at), "Comparing groups"):
        for g, sums in reply.items():
            totals[g] = ItemStatistics(*map(np.add, totals[g], sums)) if g in totals else sums
    return totals


@dataclass
class _ChunkSums:
    """A chunk's sums for some groups, each at its parameters and on its nodes."""

    items: FittedItems
    groups: Groups
    at: dict[int, tuple[GroupParameters, np.ndarray]]
    _kept: dict[int, GroupLikelihood] = field(default_factory=dict)

    def __call__(self, chunk: Chunk) -> dict[int, ItemStatistics]:
        rows, group, weight = self.groups.members(chunk)
        present = [g for g in np.unique(group).tolist() if g in self.at]
        if not present:
            return {}
        responses = chunk.reader(self.items.design).responses(rows)
        found = {}
        for g in present:
            likelihood = self._kept.get(g) or GroupLikelihood(self.items, *self.at[g])
            if (len(self._kept) + 1) * len(self.items.slope) <= _MOST_KEPT:
                self._kept[g] = likelihood
            weights = weight[group == g] * self.groups.scale[g]
            found[g] = likelihood.sums(GroupSample(responses.take(group == g), weights))
        return found


def _shortened(step: np.ndarray, prior_sd: np.ndarray) -> np.ndarray:
    return step / np.maximum(np.abs(step / prior_sd).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)


def _lengths(step: np.ndarray, metric: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ip,ipq,iq->i", step, metric, step).clip(0))


def _placed(items: FittedItems, at: GroupParameters, sums: ItemStatistics) -> GroupParameters:
    """An EM step for the means and SDs: those that best give each item's moments of z."""
    members, first, second = sums.moments.T
    whole = members + _PRIOR_SUBJECTS
    mean = first / whole
    log_sd = np.log((second + _PRIOR_SUBJECTS) / whole - mean**2) / 2

    def by_trait(rows: np.ndarray, target: np.ndarray) -> np.ndarray:
        weighted = rows.T * members
        ridge = _PRIOR_SUBJECTS * np.eye(len(weighted))
        return np.linalg.solve(weighted @ rows + ridge, weighted @ target)

    pull = _PRIOR_SUBJECTS / (_PRIOR_SUBJECTS + (members[:, None] * items.design.loads).max(axis=0))
    return at._replace(
        mean=at.mean + at.sd * by_trait(items.axes, mean),
        sd=at.sd ** (1 - pull) * np.exp(by_trait(items.shares, log_sd)),
    )


def _recentred(items: FittedItems, at: GroupParameters, sums: ItemStatistics) -> GroupParameters:
    """The same curves, with what all the changes have in common moved into the means and SDs."""
    terms = items.linking_terms
    weighted = (sums.information @ terms).reshape(at.change.size, -1).T
    normal = weighted @ terms.reshape(weighted.T.shape) + _RECENTRING * np.eye(len(weighted))
    origin, log_unit = np.split(np.linalg.solve(normal, weighted @ at.change.ravel()), 2)
    u, v = at.change.T
    slope = (items.slope + v) / np.exp(items.shares @ log_unit)
    change = np.column_stack([u - slope * (items.axes @ origin), slope - items.slope])
    unit = np.exp(log_unit)
    return GroupParameters(change, origin + unit * at.mean, unit * at.sd, at.tilts)
