"""Coordinates without bounds for all free parameters, and the density of their prior.

The *places* are the items' values, λ, the learnt priors' entries, and the *coefficients*: the mean
and log SD of a trait whose scale is set by fixed items. They are affine in the *increments*: the
free slopes, first cuts, gaps between cuts, c, λ, coefficients, and entries less their floors. An
increment is a function of one coordinate, by its range:

    any number      the coordinate itself
    a slope         sinh, which shortens the tails of its t distribution
    above 0         softplus, a logarithm near 0 that leaves the rest straight
    within bounds   the logistic function

`_model/items/priors.py` defines the priors. λ is uniform, and so is the correlation of two traits.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import betaln, digamma, expit, logit

from hmirt_dask._model.census import LOG_SD_SD, MEAN_SD
from hmirt_dask._model.design import Parameters
from hmirt_dask._model.items import priors as roles
from hmirt_dask._samplers.hamiltonian.likelihood import LikelihoodPoint
from hmirt_dask._samplers.layout import KernelLayout

_ANY, _SLOPE, _POSITIVE, _BOUNDED = range(4)

_SOFT = 0.25
"""The unit of a softplus. Increments well above it are nearly their own coordinates."""

_MARGIN = 0.02
"""How far within its range a start is put."""

_NEARLY_NORMAL = 1e12
"""Degrees of freedom that stand for infinity."""


class Coordinates:
    """They are sorted by range. `size` counts them.

    linear, offset  (coordinate, place) and (place,): places = increments @ linear + offset.
    """

    def __init__(self, layout: KernelLayout) -> None:
        self._layout = layout
        design = layout.design
        pools = layout.pools
        blank = layout.pack(design.blank())
        self.pooled_at = len(blank) + np.arange(len(pools))
        self.offset = np.append(blank, roles.LEAST_CUT_SCALE * pools.has(roles.CUT_SCALE))
        self.coefficients_at = len(self.offset) + np.arange(design.regression.rows)
        self.offset = np.pad(self.offset, (0, design.regression.rows))
        found = sorted(self._increments(), key=lambda increment: increment[0])
        self.size = len(found)
        self.linear = np.zeros((self.size, len(self.offset)))
        for row, (_, at, _) in zip(self.linear, found, strict=True):
            row[at] = 1.0
        self._inverse = np.linalg.pinv(self.linear)
        ends = np.searchsorted([kind for kind, _, _ in found], range(_SLOPE, _BOUNDED + 2))
        self._slopes, self._positive, self._bounded = (slice(*span) for span in pairwise(ends))
        bounds = np.reshape([bounds for _, _, bounds in found[self._bounded]], (-1, 2))
        self._low = bounds[:, 0]
        self._width = bounds[:, 1] - bounds[:, 0]
        # The floor of the slopes' scale is a share of their centre, which is the entry before it.
        scales = self.pooled_at[pools.has(roles.SLOPE_SCALE)]
        self._scales = np.nonzero(self.linear.T[scales])[1]
        self._centres = np.nonzero(self.linear.T[scales - 1])[1]

    def _increments(self) -> list[tuple[int, Any, tuple[float, ...]]]:
        """Each one's range, the places that it adds to, and any bounds."""
        layout = self._layout
        design = layout.design
        found: list[tuple[int, Any, tuple[float, ...]]] = []
        own = layout.slope_at[(design.free_slope & ~design.shared_slope)[design.loads]]
        for at in (*own[:, None], *layout.shared.values()):
            found.append((_POSITIVE if layout.rising[at[0]] else _SLOPE, at, ()))
        for item in np.flatnonzero(layout.free):
            cuts = layout.cut_at[layout.cut_item == item]
            for rank in range(len(cuts)):
                if design.ordered[item]:
                    found.append((_POSITIVE if rank else _ANY, cuts[rank:], ()))
                else:
                    found.append((_ANY, cuts[rank], ()))
        found += [(_BOUNDED, at, (0, 1)) for at in layout.c_at[design.guessing & layout.free]]
        links = np.r_[np.r_[layout.lam][design.free_lam], layout.rho]
        found += [(_BOUNDED, at, (-1, 1)) for at in links]
        entries = layout.pools.entries
        for at, role, positive in zip(self.pooled_at, entries.role, entries.positive, strict=True):
            if most := {roles.C_MODE: 1, roles.C_WEIGHT: roles.MOST_C_WEIGHT}.get(role):
                found.append((_BOUNDED, at, (0, most)))
            else:
                found.append((_POSITIVE if positive else _ANY, at, ()))
        return found + [(_ANY, at, ()) for at in self.coefficients_at]

    def increments(
        self, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """Of (set, coordinate) `x`; their log Jacobian; and a function that takes a gradient by
        them to one by `x`, with the log Jacobian's added."""
        u = x.copy()
        rate = np.ones_like(x)
        bend = np.zeros_like(x)
        at = self._slopes
        u[:, at] = np.sinh(x[:, at])
        rate[:, at] = np.cosh(x[:, at])
        bend[:, at] = np.tanh(x[:, at])
        at = self._positive
        soft = x[:, at] / _SOFT
        u[:, at] = _SOFT * np.logaddexp(0, soft)
        rate[:, at] = share = expit(soft)
        bend[:, at] = (1 - share) / _SOFT
        if len(self._low):
            at = self._bounded
            share = expit(x[:, at])
            u[:, at] = self._low + self._width * share
            rate[:, at] = self._width * share * (1 - share)
            bend[:, at] = 1 - 2 * share
        centres = u[:, self._centres]
        floor_rate = np.copysign(roles.LEAST_SLOPE_SCALE, centres)
        u[:, self._scales] += floor_rate * centres

        def pull_back(gradient: np.ndarray) -> np.ndarray:
            gradient[:, self._centres] += floor_rate * gradient[:, self._scales]
            return gradient * rate + bend

        return u, np.log(rate).sum(axis=1), pull_back

    def parameters(self, x: np.ndarray) -> Parameters:
        places = self.increments(x)[0] @ self.linear + self.offset
        return replace(self._layout.unpack(places), pooled=places[:, self.pooled_at])

    def coefficients(self, x: np.ndarray) -> np.ndarray:
        """(set, coefficient). They are their own coordinates."""
        return x @ self.linear[:, self.coefficients_at]

    def of(self, parameters: Parameters, coefficients: np.ndarray) -> np.ndarray:
        """The inverse of those two, but for values at or beyond the end of their range."""
        places = np.hstack([self._layout.pack(parameters), parameters.pooled, coefficients])
        x = (places - self.offset) @ self._inverse
        x[:, self._scales] -= roles.LEAST_SLOPE_SCALE * np.abs(x[:, self._centres])
        x[:, self._slopes] = np.arcsinh(x[:, self._slopes])
        above = x[:, self._positive].clip(_MARGIN)
        x[:, self._positive] = above + _SOFT * np.log(-np.expm1(-above / _SOFT))
        share = (x[:, self._bounded] - self._low) / self._width
        x[:, self._bounded] = logit(share.clip(_MARGIN, 1 - _MARGIN))
        return x


class LogPosterior:
    """The density of the coordinates, but for a constant.

    One product with a matrix gives every number that the likelihood and the priors take, in blocks,
    and one with its transpose adds up their gradients.
    """

    def __init__(
        self,
        layout: KernelLayout,
        coordinates: Coordinates,
        likelihood: Callable[[np.ndarray], LikelihoodPoint],
    ) -> None:
        self._coordinates = coordinates
        self._likelihood = likelihood
        pools = layout.pools
        written = pools.written
        # The entries and the coefficients have normal priors, some of them for the logarithm.
        sds = np.array([MEAN_SD, LOG_SD_SD])[: len(coordinates.coefficients_at)]
        self._mean = np.pad(pools.entries.mean, (0, len(sds)))
        self._sd = np.append(pools.entries.sd, sds)
        self._is_logged = np.pad(pools.entries.positive, (0, len(sds)))
        affine = np.vstack([coordinates.linear, coordinates.offset])

        def entry(number: np.ndarray, otherwise: np.ndarray | float = 0.0) -> np.ndarray:
            columns = np.zeros((len(affine), len(number)))
            columns[-1] = otherwise
            columns[:, number >= 0] = affine[:, coordinates.pooled_at[number[number >= 0]]]
            return columns

        # The free items' slopes and cuts each have a t distribution.
        at = np.concatenate([layout.slope_at, layout.cut_at])
        free = layout.free[layout.owner[at]]
        at = at[free]

        def entries_of(of_slope: int | None, of_cut: int) -> np.ndarray:
            none = np.full(len(layout.slope_at), -1)
            slopes = none if of_slope is None else pools.of_slopes[of_slope]
            return np.concatenate([slopes, pools.of_cuts[of_cut]])[free]

        self._freedom = written.freedom[at].clip(max=_NEARLY_NORMAL)
        guessing = np.flatnonzero(layout.design.guessing & layout.free)
        weight = pools.of_guesses[roles.C_WEIGHT, guessing]
        self._written_counts = (weight < 0) * (np.array([written.alpha, written.beta]) - 1)[
            :, guessing
        ]
        centre = entry(entries_of(roles.SLOPE_CENTRE, roles.CUT_CENTRE), written.centre[at])
        blocks = [
            affine[:, np.r_[: layout.rho.stop, coordinates.coefficients_at]],
            affine[:, at] - centre,
            entry(entries_of(roles.SLOPE_SCALE, roles.CUT_SCALE), written.scale[at]),
            entry(entries_of(None, roles.DIFFICULTY)),
            affine[:, layout.slope_at[layout.owner[at]]],
            affine[:, np.r_[coordinates.pooled_at, coordinates.coefficients_at]],
            affine[:, layout.c_at[guessing]],
            entry(pools.of_guesses[roles.C_MODE, guessing]),
            entry(weight),
        ]
        ends = np.cumsum([0, *(block.shape[1] for block in blocks)])
        self._blocks = [slice(*span) for span in pairwise(ends)]
        self._matrix, self._offset = np.vsplit(np.hstack(blocks), [-1])

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At (set, coordinate): the log density, its gradient, and the log likelihood."""
        increments, density, pull_back = self._coordinates.increments(x)
        joined = increments @ self._matrix + self._offset
        places, *of_items, normals, c, mode, weight = (joined[:, block] for block in self._blocks)
        log_likelihood, by_places = self._likelihood(places)
        gradients = [by_places]
        priors = self._of_items(*of_items), self._of_normals(normals), self._of_c(c, mode, weight)
        for terms, *by_blocks in priors:
            density += terms.sum(axis=1)
            gradients += by_blocks
        gradient = pull_back(np.concatenate(gradients, axis=1) @ self._matrix.T)
        return density + log_likelihood, gradient, log_likelihood

    # Each of the following gives terms of the log density, and its gradient by each argument.

    def _of_items(
        self, deviation: np.ndarray, scale: np.ndarray, difficulty: np.ndarray, slope: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        freedom = self._freedom
        z = (deviation - difficulty * slope) / scale
        square = z * z
        terms = -0.5 * (freedom + 1) * np.log1p(square / freedom) - np.log(scale)
        by_centre = (freedom + 1) * z / ((freedom + square) * scale)
        by_scale = by_centre * z - 1 / scale
        return terms, -by_centre, by_scale, by_centre * slope, by_centre * difficulty

    def _of_normals(self, values: np.ndarray) -> tuple[np.ndarray, ...]:
        divisor = np.where(self._is_logged, values, 1.0)
        logs = np.log(divisor)
        z = (np.where(self._is_logged, logs, values) - self._mean) / self._sd
        return -0.5 * z * z - logs, -(z / self._sd + self._is_logged) / divisor

    def _of_c(self, c: np.ndarray, mode: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, ...]:
        if not c.size:
            return c, c, c, c
        right = weight * mode + self._written_counts[0]
        wrong = weight * (1 - mode) + self._written_counts[1]
        log_right = np.log(c)
        log_wrong = np.log1p(-c)
        terms = right * log_right + wrong * log_wrong - betaln(1 + right, 1 + wrong)
        by_both = digamma(2 + right + wrong)
        by_right = log_right - digamma(1 + right) + by_both
        by_wrong = log_wrong - digamma(1 + wrong) + by_both
        by_weight = mode * by_right + (1 - mode) * by_wrong
        return terms, right / c - wrong / (1 - c), weight * (by_right - by_wrong), by_weight
