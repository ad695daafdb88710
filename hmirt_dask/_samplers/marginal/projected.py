"""Cells for an item on several traits, where EP stands in for the grid.

A grid in all its traits would be too large, and EP knows only of z, θ's projection on the item's
slopes. So its nodes are the grid's points along the slopes that it has at an anchor, each with two
neighbours on every axis across. Counts are spread over them as EP has them along z. They are then
raked until Σ n ∇log P is EP's gradient, which is all that the exact draws ask of them.
"""

import numpy as np
from scipy import linalg

from hmirt_dask._posterior.ep.blocks import SiteTables
from hmirt_dask._samplers.protocol import Unsuited

_RAKING_STEPS = 40
_RAKED = 1e-9
_NEARLY_RAKED = 1e-5
"""Newton's decrement, which is about the squared error in posterior SDs."""

_LEAST_VARIANCE = 1e-6
_LEAST_PROBABILITY = 1e-37


class ProjectedCells:
    """`nodes` (slope, node) run by the grid's point, and then by axis across and by side."""

    def __init__(self, anchor: SiteTables, item: int) -> None:
        coding = anchor.coding
        self._item = item
        self._grid = coding.grid
        self._rows = coding.rows.take(np.array([item]))
        self._traits = traits = np.flatnonzero(coding.design.loads[item])
        variances, axes = np.linalg.eigh(anchor.model.correlation[np.ix_(traits, traits)])
        root = axes * np.sqrt(variances.clip(_LEAST_VARIANCE))
        along = anchor.parameters.a[item, traits] @ root + _LEAST_VARIANCE
        turn = np.column_stack([along / np.linalg.norm(along), linalg.null_space(along[None])])
        self._to_theta = root @ turn
        across = len(traits) - 1
        sides = np.sqrt(across) * np.kron(np.eye(across), [1.0, -1.0])
        self._z = self._grid.points.repeat(2 * across)
        self.nodes = self._to_theta @ np.vstack([self._z, np.tile(sides, self._grid.size)])

    def log_probabilities(self, tables: SiteTables) -> np.ndarray:
        """(category, node)."""
        eta = tables.parameters.a[self._item, self._traits] @ self.nodes
        p = self._rows.probabilities(eta[None], *self._cuts_and_c(tables))
        return np.log(np.fmax(p, _LEAST_PROBABILITY))

    def counts(self, tables: SiteTables, sums: np.ndarray, *, strict: bool) -> np.ndarray:
        """(category, node) from the item's rows of `NodeSums.projected`.

        Far from the anchor no counts may have EP's gradient, which is `Unsuited` if `strict`.
        """
        coding = tables.coding
        scale = tables.scale[coding.site[self._item]]
        along_z = sums[:, 0]
        by_eta, others = self._scores(tables, scale * coding.z)
        by_slopes = np.einsum("cq,ckq->k", by_eta, sums[:, 1 : 1 + len(self._traits)])
        wanted = np.append(by_slopes, np.einsum("kcq,cq->k", others, along_z))

        eta = tables.parameters.a[self._item, self._traits] @ self.nodes
        z = eta / scale
        start = np.array([np.interp(z, coding.z, row.clip(0), 0, 0) for row in along_z])
        start *= np.exp((z**2 - self._z**2) / 2)
        start *= along_z.sum(axis=1, keepdims=True).clip(0) / start.sum(axis=1)[:, None].clip(
            1e-300
        )
        by_eta, others = self._scores(tables, eta)
        features = np.concatenate([by_eta * self.nodes[:, None], others])
        raked, gap = _raked(start.ravel(), features.reshape(len(features), -1), wanted)
        if strict and not gap < _NEARLY_RAKED:
            name = coding.design.items[self._item]
            raise Unsuited(f"the answers to the item {name} lie too far from any of its curves")
        return raked.reshape(start.shape)

    def interpolated(
        self, table: np.ndarray, category: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        """A (category, node, feature) `table` at (subject,) categories and (subject, draw, trait)
        θ, as (subject, draw, feature). It is linear between nodes, and 0 for a category of -1."""
        grid = self._grid
        across = len(self._traits) - 1
        table = table.reshape(len(table), grid.size, across, 2, table.shape[2])
        slopes = (table[:, :, :, 0] - table[:, :, :, 1]) / (2 * np.sqrt(across))
        terms = np.concatenate([table.mean(axis=(2, 3))[:, :, None], slopes], axis=2)
        terms = np.pad(terms, [(0, 1), (0, 0), (0, 0), (0, 0)]).astype(np.float32)
        place = (theta[..., self._traits] @ np.linalg.inv(self._to_theta).T).astype(np.float32)
        steps = ((place[..., 0] + grid.half) / grid.spacing).clip(0, grid.size - 1.001)
        left = steps.astype(int)
        share = (steps - left).astype(np.float32)[..., None, None]
        below = terms[category[:, None], left]
        between = below + share * (terms[category[:, None], left + 1] - below)
        place[..., 0] = 1.0
        return np.einsum("jdk,jdkf->jdf", place, between)

    def _cuts_and_c(self, tables: SiteTables) -> tuple[np.ndarray, np.ndarray]:
        own = [self._item]
        c = np.where(tables.coding.design.guessing[own], tables.parameters.c[own], 0.0)
        return tables.parameters.cuts[own], c

    def _scores(self, tables: SiteTables, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(category, node) the derivative of log P by η. Then several such tables: by each cut, by
        any c, and each category's indicator."""
        rows = self._rows
        cuts, c = self._cuts_and_c(tables)
        curves = rows.curves(eta[None], cuts, c)
        p = np.fmax(curves.probability, _LEAST_PROBABILITY)
        others = [*rows.by_cuts(curves, len(p) - 1).swapaxes(0, 1) / p]
        if tables.coding.design.guessing[self._item]:
            others.append(rows.by_guessing(curves, c) / p)
        indicators = np.eye(len(p))[:, :, None].repeat(len(eta), axis=2)
        return rows.by_eta(curves) / p, np.concatenate([others, indicators])


def _raked(
    counts: np.ndarray, features: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, float]:
    """The nearest counts, by relative entropy, with the `wanted` sums of (feature, cell) tables;
    and Newton's decrement there."""
    for _ in range(_RAKING_STEPS):
        gap = wanted - features @ counts
        step = np.linalg.lstsq(features * counts @ features.T, gap, rcond=1e-12)[0]
        if step @ gap < _RAKED:
            break
        # No cell grows faster than Newton's linear model says, which keeps the steps stable.
        change = step @ features
        counts = counts * np.where(change > 0, 1 + change, np.exp(change.clip(-3, 0)))
    return counts, float(step @ gap)
