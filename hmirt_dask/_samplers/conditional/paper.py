"""The moves of the paper's sampler: Gibbs blocks by data augmentation (Albert and Chib, 1993).

For subjects they are (X, Z) given θ, and then θ on all levels given (X, Z). X and Z exist for one
tile at a time, and with them go the sums that the items' conjugate blocks need. Thresholds and λ
take Metropolis steps.
"""

from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from hmirt_dask._model.items.curve import (
    ItemArrays,
    curve_of,
    draw,
    is_plain,
    plain_draw,
    predictor,
)
from hmirt_dask._samplers.conditional.draws import send_record
from hmirt_dask._samplers.conditional.gaussian import (
    TraitGaussian,
    draw_normals,
    factorise,
    new_gaussian,
    transform_normals,
)
from hmirt_dask._samplers.conditional.item_likelihood import item_loglik
from hmirt_dask._samplers.conditional.move import ChainState, Iteration, Move, ShardChain, symmetric
from hmirt_dask._samplers.conditional.rescaling import cross_products, rescale, send_pending
from hmirt_dask._samplers.conditional.subject_likelihood import (
    add_quadratic,
    clear_quadratic,
    in_standard,
    to_item_scale,
)
from hmirt_dask._samplers.conditional.subjects import (
    MeasurementModel,
    Quadratic,
    ShardSubjects,
    SubjectStream,
    draw_words,
    next_stream,
    tile_of,
)
from hmirt_dask._samplers.layout import KernelLayout
from hmirt_dask._samplers.protocol import Arrays
from hmirt_dask._simd.jit import kernel, routine
from hmirt_dask._simd.special import log_of, times
from hmirt_dask._simd.tiles import TILE, multiply, rows
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import (
    FIXED_POINT,
    accumulate,
    broadcast,
    fixed,
    load,
    reduce_sum,
    reduce_sum_float64,
    store,
    where,
)

INITIAL_SWEEPS = 12
"""Sweeps that new shards make before their θ may inform anything else."""

GIBBS_STREAMS = 2
_METROPOLIS_STREAMS = 2
"""How many consecutive random streams a Gibbs sweep uses, and a Metropolis step that follows it."""

_SCALAR_TARGET = 0.44
_VECTOR_TARGET = 0.25
"""The best acceptance rates for a random walk in one dimension, and in several."""


class GibbsWorkspace(NamedTuple):
    """One tile's θ, its X + b (item, TILE), and the full conditional of ε given those."""

    theta: np.ndarray
    latent: np.ndarray
    gaussian: TraitGaussian


class AugmentedTraits(Move):
    """Draw (X, Z) and then θ, each from its full conditional.

    The new θ is recorded. The items' blocks get the cross-`products` of `gibbs_sweep`, and how many
    `answered` each item.
    """

    name = "augmented"

    def initialise(self, state: ChainState, it: Iteration) -> None:
        for sweep in range(1, INITIAL_SWEEPS + 1):
            self._send(state, it, sweep)
            it.collect("augmented traits")

    def apply(self, state: ChainState, it: Iteration) -> None:
        self._send(state, it, 0)
        send_record(state, self.layout, it)
        it.stats["log_likelihood_total"] = it.collect("augmented traits")["loglik"] / FIXED_POINT

    def _send(self, state: ChainState, it: Iteration, sweep: int) -> None:
        send_pending(state, it)
        it.send(
            partial(_sweep_with_sums, stream=first_stream(sweep)),
            values=state.values,
            paths=self.design.paths(state),
        )


def first_stream(update: int) -> int:
    """The subjects' random streams for an iteration's `update`-th update of θ begin here."""
    return 1 + update * (GIBBS_STREAMS + _METROPOLIS_STREAMS)


def augmented_sweep(
    shard: ShardChain, values: np.ndarray, paths: np.ndarray, stream: int, sums: np.ndarray
) -> int:
    work = shard.cached(gibbs_workspace, shard.layout)
    return gibbs_sweep(shard.model(values), paths, shard.subjects, shard.stream(stream), work, sums)


def _sweep_with_sums(
    shard: ShardChain, *, values: np.ndarray, paths: np.ndarray, stream: int
) -> Arrays:
    count, width = shard.layout.items.traits.shape
    products = np.zeros((count, width + 2, width + 2), np.int64)
    loglik = augmented_sweep(shard, values, paths, stream, products)
    return {"products": products, "answered": shard.answered, "loglik": np.array(loglik)}


def gibbs_workspace(layout: KernelLayout) -> GibbsWorkspace:
    return GibbsWorkspace(rows(layout.traits), rows(len(layout.free)), new_gaussian(layout.tree))


@kernel
def gibbs_sweep(
    model: MeasurementModel,
    paths: np.ndarray,
    subjects: ShardSubjects,
    stream: SubjectStream,
    work: GibbsWorkspace,
    sums: np.ndarray,
) -> int:
    """Update the subjects' ε, where θ = `paths` @ ε.

    Unless `sums` (item, D + 2, D + 2) is empty, its lower triangles gain each item's
    cross-products of (its θ, padded to D; 1; X + b) over responses with an X, and the
    log-likelihood before the update is returned, both in fixed point.
    """
    theta, latent, gaussian = work
    observed = gaussian.likelihood
    latent = latent[: len(sums)]
    loglik = 0
    for number in range(len(subjects.eps)):
        tile = tile_of(subjects, number)
        multiply(theta, paths, tile.eps)
        clear_quadratic(model.tree, observed)
        to_item_scale(tile.place, theta, theta)
        loglik += _augment(model, tile.responses, theta, stream, tile.first, observed, latent)
        in_standard(model.tree, tile, observed)
        factorise(gaussian, paths)
        draw_normals(next_stream(stream), tile.first, tile.eps)
        transform_normals(gaussian, tile.eps)
        if len(sums):
            multiply(theta, paths, tile.eps)
            _cross_products(model.items, theta, latent, sums)
    return loglik


@routine
def _augment(
    model: MeasurementModel,
    responses: np.ndarray,
    theta: np.ndarray,
    stream: SubjectStream,
    first: int,
    observed: Quadratic,
    latent: np.ndarray,
) -> int:
    """Draw X + b = aθ + noise for a tile, as observations of θ. `latent` gets NaN for none."""
    items = model.items
    values = model.values
    product = broadcast(1.0)
    power = broadcast(0.0)
    for i in range(len(responses)):
        if i % 4 == 0:
            draw_words(stream, i // 4, first)
        curve = curve_of(items, i, values)
        words = stream.words[i % 4]
        if is_plain(items, i):
            a = values[items.offset[i]]
            t = items.traits[i, 0]
            thetas = theta[t]
            xs = latent[i]
            sum_x = observed.linear[t]
            sum_aa = observed.precision[t, t]
            for k in range(0, TILE, LANES):
                y = load(responses[i], k)
                eta = load(thetas, k) * a
                p, extra, noise, exists = plain_draw(curve, y, eta, load(words, k))
                accumulate(sum_x, k, where(exists, (eta + noise) * a, 0.0))
                accumulate(sum_aa, k, where(exists, broadcast(a * a), 0.0))
                if len(latent):
                    store(xs, k, where(exists, eta + noise, np.nan))
                    product, power = times(product, power, p, extra)
            continue
        for k in range(0, TILE, LANES):
            y = load(responses[i], k)
            eta = predictor(items, i, values, theta, k)
            p, extra, noise, exists = draw(curve, y, eta, load(words, k))
            x = where(exists, eta + noise, 0.0)
            weight = where(exists, 1.0, 0.0)
            add_quadratic(model, i, k, x, weight, observed)
            if len(latent):
                store(latent[i], k, where(exists, x, np.nan))
                product, power = times(product, power, p, extra)
    return fixed(reduce_sum_float64(log_of(product, power)))


@routine
def _cross_products(
    items: ItemArrays, theta: np.ndarray, latent: np.ndarray, sums: np.ndarray
) -> None:
    one = sums.shape[1] - 2
    target = sums.shape[1] - 1
    for i in range(len(latent)):
        for s in range(items.width[i]):
            row = theta[items.traits[i, s]]
            n = sum_x = sum_t = sum_tt = sum_tx = broadcast(0.0)
            for k in range(0, TILE, LANES):
                x = load(latent[i], k)
                exists = x == x
                t = where(exists, load(row, k), 0.0)
                x = where(exists, x, 0.0)
                n = n + where(exists, 1.0, 0.0)
                sum_x = sum_x + x
                sum_t = sum_t + t
                sum_tt = sum_tt + t * t
                sum_tx = sum_tx + t * x
            sums[i, s, s] += fixed(reduce_sum(sum_tt))
            sums[i, one, s] += fixed(reduce_sum(sum_t))
            sums[i, target, s] += fixed(reduce_sum(sum_tx))
            if s == 0:
                sums[i, one, one] += fixed(reduce_sum(n))
                sums[i, target, one] += fixed(reduce_sum(sum_x))
            for r in range(s):
                terms = broadcast(0.0)
                for k in range(0, TILE, LANES):
                    x = load(latent[i], k)
                    terms += where(x == x, load(row, k) * load(theta[items.traits[i, r]], k), 0.0)
                sums[i, s, r] += fixed(reduce_sum(terms))


class SlopesAndB(Move):
    """Draw from the Bayesian regression of X on (θ, -1), over the responses that have an X.

    A graded item's X has no intercept. A draw with a rising slope below 0 gives way to Gibbs steps
    on the truncated normal. That event does not depend on the present values, so that is exact.
    """

    name = "slopes_and_b"

    def apply(self, state: ChainState, it: Iteration) -> None:
        layout = self.layout
        sums = symmetric(it.sums["products"])
        width = sums.shape[-1] - 2
        priors = self.design.priors
        b_at = layout.items.offset + layout.items.width
        # The kernel's last variable is X + b, and its last but one is +1.
        sums[..., width, :] *= -1
        sums[..., :, width] *= -1
        old_b = np.where(self.design.graded, 0.0, state.values[:, b_at])
        linear = sums[..., :-1, -1] + old_b[..., None] * sums[..., :-1, width]

        used = np.c_[np.arange(width) < layout.items.width[:, None], ~self.design.graded]
        mean, sd = np.array([priors.a] * width + [priors.b], float).T
        precision = sums[..., :-1, :-1] * (used[:, :, None] & used[:, None, :]) + np.diag(sd**-2)
        noise = np.linalg.cholesky(precision) @ it.rng.standard_normal((*linear.shape, 1))
        linear += mean / sd**2
        drawn = np.linalg.solve(precision, linear[..., None] + noise)[..., 0]

        places = np.c_[layout.items.offset[:, None] + np.arange(width), b_at]
        used &= layout.free[:, None]
        places *= used
        rising = used & layout.rising[places]
        chain, item = np.nonzero((rising & (drawn <= 0)).any(axis=2))
        if len(item):
            start = state.values[chain[:, None], places[item]]
            drawn[chain, item] = _truncated_sweep(
                precision[chain, item], linear[chain, item], start, rising[item], it.rng
            )
        state.values[:, places[used]] = drawn[:, used]


def _truncated_sweep(
    precision: np.ndarray,
    linear: np.ndarray,
    start: np.ndarray,
    positive: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw each of (item, value) in turn from exp(linear′x − x′ precision x / 2), given the others
    and that it is above 0 where it must be `positive`."""
    x = start.copy()
    for k in range(x.shape[1]):
        variance = 1 / precision[:, k, k]
        mean = x[:, k] + variance * (linear[:, k] - (precision[:, k] * x).sum(axis=1))
        log_mass = np.where(positive[:, k], log_ndtr(mean / np.sqrt(variance)), 0.0)
        x[:, k] = mean - np.sqrt(variance) * ndtri_exp(log_mass - rng.standard_exponential(len(x)))
    return x


class GuessingBlock(Move):
    """Draw c from its beta full conditional given Z. Whoever answered and has no X guessed."""

    name = "guessing"

    def apply(self, state: ChainState, it: Iteration) -> None:
        layout = self.layout
        alpha, beta = self.design.priors.c
        items = self.design.guessing & layout.free
        knew = symmetric(it.sums["products"][:, items, -2:-1, -2:-1])[..., 0, 0]
        drawn = it.rng.beta(alpha + it.sums["answered"][:, items] - knew, beta + knew)
        state.values[:, layout.c_at[items]] = drawn


class ThresholdSteps(Move):
    """Two Metropolis steps for a graded item's thresholds, with X integrated out.

    The first translates them all. The second holds the first threshold and proposes the gaps from a
    normal truncated to be positive. Neither proposal depends on the other's outcome, so one round
    evaluates all four outcomes. X is drawn afresh before anything conditions on it.
    """

    name = "thresholds"
    widths = ("translation_sd", "gap_sd")

    def first_tuning(self, start: ChainState, subjects: int) -> SimpleNamespace:
        """The proposals' SDs. A gap is known to about 1 / √count of itself."""
        counts = self.setup.counts_among(subjects)
        has_cut = self.design.has_cut
        cuts = self.layout.to_parameters(start.values, start).cuts
        gaps = np.diff(np.where(has_cut, cuts, 0.0), axis=2)
        return SimpleNamespace(
            translation_sd=np.tile(2 / np.sqrt(1 + counts.sum(axis=1)), (len(cuts), 1)),
            gap_sd=np.where(has_cut[:, 1:], gaps, 1.0) / np.sqrt(1 + counts[:, 1:-1]),
        )

    def apply(self, state: ChainState, it: Iteration) -> None:
        layout = self.layout
        tuning = self.tuning
        chosen = np.flatnonzero(self.design.graded & layout.free)
        if not len(chosen):
            return
        exists = self.design.has_cut[chosen]
        places = layout.cut_at[np.isin(layout.cut_item, chosen)]
        cuts = np.zeros((len(state.values), *exists.shape))
        cuts[:, exists] = state.values[:, places]

        sd = tuning.gap_sd[:, chosen]
        gaps = np.where(exists[:, 1:], np.diff(cuts, axis=2), 1.0)
        new_gaps = gaps - sd * ndtri((1 - it.rng.random(gaps.shape)) * ndtr(gaps / sd))
        hastings = (truncation_hastings(gaps, new_gaps, sd) * exists[:, 1:]).sum(axis=2)
        spread = np.cumsum(np.concatenate([cuts[..., :1], new_gaps], axis=2), axis=2)
        shift = it.rng.normal(0, tuning.translation_sd[:, chosen])[..., None]

        outcomes = np.array([cuts, cuts + shift, spread, spread + shift])
        candidates = np.tile(state.values, (4, 1, 1))
        candidates[:, :, places] = outcomes[:, :, exists]
        mean, prior_sd = self.design.priors.threshold
        density = item_loglik(it, chosen, *candidates)[:, :, chosen]
        density -= 0.5 * (((outcomes - mean) / prior_sd) ** 2 * exists).sum(axis=3)
        at_start, at_shifted, at_spread, at_both = density

        shifted = it.accept(at_shifted - at_start)
        widened = it.accept(
            np.where(shifted, at_both - at_shifted, at_spread - at_start) + hastings
        )
        final = np.where(widened[..., None], spread, cuts) + np.where(shifted[..., None], shift, 0)
        state.values[:, places] = final[:, exists]

        tuning.translation_sd[:, chosen] *= it.tuning_factor(shifted, _SCALAR_TARGET)
        tuning.gap_sd[:, chosen] *= it.tuning_factor(widened, _VECTOR_TARGET)[..., None]
        it.stats["accept_translation"] = shifted.mean(axis=1)
        it.stats["accept_gaps"] = widened.mean(axis=1)


def truncation_hastings(old: np.ndarray, new: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The log Hastings factor of a normal step truncated to be positive (Cowles, 1996)."""
    return log_ndtr(old / sd) - log_ndtr(new / sd)


class TunedLambda(Move):
    """A Gaussian random walk on (-1, 1) for each λ, given θ on all levels."""

    name = "tuned_lambda"
    widths = ("sd",)

    def first_tuning(self, start: ChainState, subjects: int) -> SimpleNamespace:
        """The proposals' `sd`, (chain, trait)."""
        return SimpleNamespace(sd=np.full(start.lam.shape, 1 / np.sqrt(subjects)))

    def apply(self, state: ChainState, it: Iteration) -> None:
        layout = self.layout
        child = np.flatnonzero(self.design.free_lam)
        if not len(child):
            return
        squares = cross_products(state, layout, it)
        parent = self.design.parent[child]

        def density(lam: np.ndarray) -> np.ndarray:
            residual = squares[:, child, child] - 2 * lam * squares[:, child, parent]
            residual += lam**2 * squares[:, parent, parent]
            return residual_normaliser(it.stage.subjects, lam) - 0.5 * residual / (1 - lam**2)

        old = state.lam[:, child]
        new = it.rng.normal(old, self.tuning.sd[:, child])
        inside = np.abs(new) < 1
        accepted = inside & it.accept(density(np.where(inside, new, old)) - density(old))
        lam = state.lam.copy()
        lam[:, child] = np.where(accepted, new, old)
        rescale(state, layout, lam, np.ones_like(lam))
        self.tuning.sd[:, child] *= it.tuning_factor(accepted, _SCALAR_TARGET)
        it.stats["accept_lambda"] = accepted.mean(axis=1)


def residual_normaliser(subjects: int, lam: np.ndarray) -> np.ndarray:
    """The log normalising constant of so many residuals, each of variance 1 - λ²."""
    return -0.5 * subjects * np.log1p(-(lam**2))
