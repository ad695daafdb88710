"""The surrogate's V: the information that θ hides, and the curvature in λ.

Monte Carlo over θ gives all of it at once. But in a few directions, such as a trait's unit, 98% of
the information is hidden, and the noise would swamp the rest. There, and for λ, V comes from
differences of the expected counts instead. `regression.py` gives the rows for the table.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hmirt_dask._samplers.marginal import curves as kernels
from hmirt_dask._samplers.marginal.passes import Passes
from hmirt_dask._samplers.marginal.surrogate import Centre, Surrogate

_MOST_DRAWS = 64
"""Of one subject's θ."""

_MOST_STEP = 64
"""A large cohort's V comes from one subject in so many. With fewer, blocks' fixed costs rule."""

_GROUPS_WORTH = 20
"""However small a group's share, V takes one of its subjects for every so many draws."""

_HIDDEN, _MOST_DIRECTIONS = 0.8, 8
"""Differences serve the directions in which more than this share is hidden."""

_SMOOTH_DIRECTIONS, _QUIET_DRAWS = 6, 16
"""A regression pulls on the items by bending the traits' scales, which is in the few most hidden
directions of each. In all others the estimate is noise, unless each subject has this many draws."""

_DIFFERENCED, _CHEAP_STEP = 4, 3
"""Differences serve so many of each trait's, if they need at most one subject in so many. Each
costs a pass over those subjects, and takes noise out of V, which spares proposals."""

_BINS_ERROR = 0.03
"""Within one item, the bins give V about this well. Monte Carlo does worse for a steep, hard item,
which only a few subjects tell of, so the two are averaged by their precisions."""

_LAMBDA_NUDGE, _ITEM_NUDGE = 0.01, 5e-4
"""Their steps, as a share of 1 - λ² and of a unit of θ. Less would drown in float32's rounding."""


def coupled(
    surrogate: Surrogate, centre: Centre, passes: Passes, *, draws: int, seed: int
) -> Surrogate:
    """With V, from about `draws` draws of θ in all. It takes two rounds."""
    space, items = surrogate.space, slice(surrogate.plain.start)
    values = space.values(centre.x)
    step = int(np.clip(passes.subjects // draws, 1, _MOST_STEP))
    each = 2 if passes.subjects > draws else min(1 + -(-draws // passes.subjects), _MOST_DRAWS)
    coupling = np.zeros_like(surrogate.coupling)
    features = _on_all_nodes(surrogate, passes)
    lam = passes.source.unknowns.lam
    of_lam = slice(items.stop, items.stop + lam.stop - lam.start)
    if len(space.rest.precision):
        rows = np.r_[: items.stop, of_lam.stop : len(coupling)]
        coupling[np.ix_(rows, rows)] = passes.with_table(
            values, features, draws=each, step=step, each_group=draws // _GROUPS_WORTH, seed=seed
        )
    else:
        coupling[items, items] = passes.missing_information(
            values, features, draws=each, step=step, seed=seed
        )

    in_bins = np.zeros_like(coupling)
    for i in range(len(space.sizes)):
        if len(space.blur(i)):
            own = surrogate.own(i), surrogate.own(i)
            in_bins[own], noise = _hidden_in_bins(surrogate, i, step / (each - 1))
            trusted = _BINS_ERROR**2 / (_BINS_ERROR**2 + noise)
            coupling[own] = in_bins[own] + trusted * (coupling[own] - in_bins[own])

    steps = -np.copysign(_LAMBDA_NUDGE, values[lam]) * (1 - values[lam] ** 2)
    by_lam = np.tile(values, (len(steps), 1))
    by_lam[:, lam] += np.diag(steps)
    shares, axes = np.linalg.eigh(coupling[items, items])
    table, traits = slice(of_lam.stop, None), passes.source.unknowns.design.n_first
    hidden = axes[:, shares > _HIDDEN][:, -_MOST_DIRECTIONS:]
    if each < _QUIET_DRAWS and len(space.rest.precision):
        smooth = axes[:, -_SMOOTH_DIRECTIONS * traits :]
        coupling[items, table] = smooth @ (smooth.T @ coupling[items, table])
        coupling[table, items] = coupling[items, table].T
        if _CHEAP_STEP <= step < _MOST_STEP:
            hidden = axes[:, -max(_DIFFERENCED * traits, hidden.shape[1]) :]
    directions = _item_steps(surrogate, centre, hidden)
    by_items = centre.x + _ITEM_NUDGE * np.sqrt(passes.subjects) * directions
    nudged = [*by_lam, *map(space.values, by_items)]
    changes = np.empty((len(nudged), len(coupling)))
    base, tallies = centre.tally, []
    if nudged and step > 1:
        base, *tallies = passes.tallies(np.array([values, *nudged]), step)
    elif nudged:
        tallies = passes.tallies(np.array(nudged))
    for row, tally in zip(changes, tallies, strict=True):
        counts = space.expected(tally) - space.expected(base)
        row[items] = kernels.project(space.cells, surrogate.features, counts)
        row[surrogate.plain] = tally.plain_gradient - base.plain_gradient

    coupling[of_lam] = changes[: len(steps)] / steps[:, None]
    coupling[:, of_lam] = coupling[of_lam].T.copy()
    if len(by_items):
        f = np.array([surrogate.unclipped(centre.priors, x) for x in by_items])[:, items]
        changes = changes[len(steps) :]
        _make_agree(coupling[items, items], f.T, changes[:, items].T)
        coupling[items, table] += np.linalg.pinv(f) @ (
            changes[:, table] - f @ coupling[items, table]
        )
        coupling[table, items] = coupling[items, table].T
    return replace(surrogate, coupling=(coupling + coupling.T) / 2 - in_bins)


def _hidden_in_bins(surrogate: Surrogate, i: int, thinning: float) -> tuple[np.ndarray, np.ndarray]:
    """(feature, feature) the missing information that item i's own log-likelihood has, which is
    the covariance of its features within the bins. Then about the variance of Monte Carlo's
    estimate of that, from one contrast of θ for every `thinning` subjects."""
    expected = surrogate.space.table(i, surrogate.counts.expected)
    tables, blur = surrogate.tables(i), surrogate.space.blur(i)
    sums, sizes = (tables * expected) @ blur.T, expected @ blur.T + 1e-300
    squares = np.einsum("acq,bcq->ab", tables * expected, tables)
    fourths = np.einsum("acq,bcq->ab", tables**2 * expected, tables**2)
    return squares - np.einsum("ack,bck->ab", sums / sizes, sums), thinning * fourths


def _on_all_nodes(surrogate: Surrogate, passes: Passes) -> list[np.ndarray]:
    """Each free item's features as (category, node, feature), with 0 where it has no cell."""
    found = []
    for i, item in enumerate(passes.source.unknowns.items):
        span, source = passes.span(item), surrogate.space.table(i, surrogate.space.source)
        tables = surrogate.tables(i)
        whole = np.zeros((span.size, len(tables)))
        whole[source[source >= 0] - span[0, 0]] = tables[:, source >= 0].T
        found.append(whole.reshape(*span.shape, len(tables)))
    return found


def _item_steps(surrogate: Surrogate, centre: Centre, axes: np.ndarray) -> np.ndarray:
    """(direction, coordinate) steps of the items that move f by about each of the `axes`."""
    if not axes.size:
        return np.empty((0, len(centre.x)))
    jacobian = surrogate.jacobian(centre.priors, centre.x)[: len(axes)]
    normal = jacobian.T @ jacobian + sparse.identity(len(centre.x))
    return splu(sparse.csc_array(normal)).solve(jacobian.T @ axes).T


def _make_agree(matrix: np.ndarray, steps: np.ndarray, changes: np.ndarray) -> None:
    """Change a symmetric `matrix` as little as can be, so that it takes `steps` to `changes`."""
    inverse, miss = np.linalg.pinv(steps), changes - matrix @ steps
    matrix += miss @ inverse + inverse.T @ miss.T - inverse.T @ (steps.T @ miss) @ inverse
