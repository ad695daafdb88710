"""What the driver knows of the subjects' backgrounds: weighted sums by group and by cluster."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hmirt_dask._model.regression import Background, Regression

_CONSTANT = 1e-10
"""A combination of terms with less variance within the clusters is a property of the clusters."""


@dataclass(frozen=True)
class Census:
    """A *cell* is those of one group who are in one cluster. All moments are shares of the cohort.

    sizes        (group,) subjects.
    moments      (group, 1 + term, 1 + term) of (1, x)(1, x)′.
    cells        (cell, 2) its group and its cluster, ascending.
    cell_sums    (cell, 1 + term) of (1, x).
    members      (cluster,) subjects.
    """

    sizes: np.ndarray
    moments: np.ndarray
    cells: np.ndarray
    cell_sums: np.ndarray
    members: np.ndarray

    @classmethod
    def of(cls, regression: Regression, blocks: Iterable[Background]) -> "Census":
        groups, clusters = len(regression.groups), len(regression.clusters)
        width = 1 + len(regression.terms)
        sizes, members = np.zeros(groups, np.int64), np.zeros(clusters + 1, np.int64)
        moments = np.zeros((groups, width, width))
        keys, sums = np.zeros(0, np.int64), np.zeros((0, width))
        for who in blocks:
            x = np.column_stack([np.ones(len(who.group)), who.terms])
            weighted = x * who.weight[:, None]
            sizes += np.bincount(who.group, minlength=groups)
            members += np.bincount(who.cluster, minlength=clusters + 1)
            for g, rows in runs(who.group):
                moments[g] += weighted[rows].T @ x[rows]
            inside = who.cluster < clusters
            new = who.group[inside].astype(np.int64) * clusters + who.cluster[inside]
            keys, sums = summed(np.r_[keys, new], np.vstack([sums, weighted[inside]]))
        cells = np.column_stack(np.divmod(keys, max(clusters, 1)))
        return cls(sizes, moments / sizes.sum(), cells, sums / sizes.sum(), members[:-1])

    @property
    def shares(self) -> np.ndarray:
        """(group,) of the cohort's weight."""
        return self.moments[:, 0, 0]

    @cached_property
    def cluster_shares(self) -> np.ndarray:
        return np.bincount(self.cells[:, 1], self.cell_sums[:, 0], len(self.members))

    @cached_property
    def cluster_weights(self) -> np.ndarray:
        """(cluster,) the mean weight of its subjects."""
        return self.cluster_shares * self.sizes.sum() / self.members

    @cached_property
    def products(self) -> np.ndarray:
        """(location, location) of z z′, where z is a subject's group as indicators, and then x."""
        across = self.moments[:, 0, 1:]
        within = self.moments[:, 1:, 1:].sum(axis=0)
        return np.block([[np.diag(self.shares), across], [across.T, within]])

    @cached_property
    def between(self) -> tuple[np.ndarray, np.ndarray]:
        """The (location, k) combinations of z that only differ between clusters, and their
        (cluster, k) values."""
        group, cluster = self.cells.T
        sums = np.zeros((len(self.members), len(self.products)))
        sums[cluster, group] = self.cell_sums[:, 0]
        np.add.at(sums[:, len(self.sizes) :], cluster, self.cell_sums[:, 1:])
        means = sums / self.cluster_shares.clip(1e-300)[:, None]
        variances, axes = np.linalg.eigh(self.products - means.T @ sums)
        axes = axes[:, variances < _CONSTANT]
        return axes, means @ axes


def runs(labels: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Each label that occurs, with its rows."""
    order = np.argsort(labels, kind="stable")
    found, starts = np.unique(labels[order], return_index=True)
    return list(zip(found.tolist(), np.split(order, starts[1:]), strict=False))


def summed(keys: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct `keys`, ascending, and the sum of the (key, any) `rows` of each."""
    found, place = np.unique(keys, return_inverse=True)
    join = sparse.csr_array(
        (np.ones(len(keys), rows.dtype), (place, np.arange(len(keys)))), (len(found), len(keys))
    )
    return found, join @ rows
