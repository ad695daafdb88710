"""The tiny model under a latent regression: two groups, two covariates, and nine clusters of two.

The second covariate and the group belong to whole clusters. Fixed items link t3. An `Unknowns`
holds the standard traits η, and in `parameters.population` the table, ξ and Λ.
"""

import dataclasses

import numpy as np

from hmirt_dask._model.census import Census
from hmirt_dask._model.regression import Background, Regression, Term
from tests.sampler import joint_model
from tests.sampler.joint_model import FIRST, Unknowns

SUBJECTS = 18
_CLUSTERS = 9
_LINKED = 3
_SD = np.array([2.0, 2.0, 2.0, 2.0, 0.5, 0.5])
_cluster = np.arange(SUBJECTS, dtype=np.int32) // 2
BACKGROUND = Background(
    group=(_cluster >= 6).astype(np.int32),
    cluster=_cluster,
    terms=0.25 * np.column_stack([np.sin(np.arange(SUBJECTS)), np.cos(_cluster)]),
    weight=np.ones(SUBJECTS),
)
REGRESSION = Regression(
    terms=(Term("x", None, 0.0, 1.0), Term("z", None, 0.0, 1.0)),
    group_column="g",
    groups=("a", "b"),
    cluster_column="school",
    clusters=tuple("012345678"),
    linked=(_LINKED,),
)
CENSUS = Census.of(REGRESSION, [BACKGROUND])


def parts(population):
    """(replicate, any, trait) the table, ξ and Λ."""
    return np.split(population.reshape(len(population), -1, FIRST), [6, 6 + _CLUSTERS], axis=1)


def joined(table, standard, loading):
    return np.concatenate([table, standard, loading], axis=1).reshape(len(table), -1)


def means_and_log_sds(population):
    """Each (replicate, trait, subject)."""
    table, standard, loading = parts(population)
    mean = table[:, BACKGROUND.group] + BACKGROUND.terms @ table[:, 2:4]
    mean += (standard @ loading)[:, BACKGROUND.cluster]
    return mean.swapaxes(1, 2), table[:, 4 + BACKGROUND.group].swapaxes(1, 2)


class Regressed:
    """`items` is the model whose items and λ it has."""

    def __init__(self, items=joint_model):
        self._items = items
        self.DESIGN = dataclasses.replace(items.DESIGN, regression=REGRESSION)

    def draw_parameters(self, rng, replicates):
        """On unlinked traits, the groups' average mean and log SD are seen to be 0, with noise."""
        table = _SD[:, None] * rng.standard_normal((replicates, 6, FIRST))
        shares = np.array([2, 1]) / 3
        noise = 0.05 / np.sqrt(SUBJECTS)
        for rows in slice(0, 2), slice(4, 6):
            seen = shares @ table[:, rows] + rng.normal(0, noise, (replicates, FIRST))
            seen[:, _LINKED] = 0
            variance = _SD[rows.start] ** 2
            gain = variance * shares / (variance * shares @ shares + noise**2)
            table[:, rows] -= gain[:, None] * seen[:, None]
        standard = rng.standard_normal((replicates, _CLUSTERS, FIRST))
        population = joined(table, standard, rng.normal(0, 0.5, (replicates, FIRST, FIRST)))
        parameters = self._items.draw_parameters(rng, replicates)
        return dataclasses.replace(parameters, population=population)

    @staticmethod
    def measured(unknowns):
        mean, log_sd = means_and_log_sds(unknowns.parameters.population)
        theta = unknowns.theta.copy()
        theta[:, :FIRST] = mean + np.exp(log_sd) * theta[:, :FIRST]
        return Unknowns(unknowns.parameters, theta)

    def statistics(self, unknowns, y):
        table, standard, loading = parts(unknowns.parameters.population)
        mean, log_sd = means_and_log_sds(unknowns.parameters.population)
        eta = unknowns.theta[:, :FIRST]
        measured = self.measured(unknowns)
        found = {
            "the linked trait's table": table[..., _LINKED],
            "its square": table[..., _LINKED] ** 2,
            "rows²": (table**2).mean(axis=2),
            "columns²": ((table / _SD[:, None]) ** 2).mean(axis=1),
            "ξ²": (standard**2).mean(axis=1),
            "(mean ξ)²": standard.mean(axis=1) ** 2,
            "Λ²": (loading**2).mean(axis=1),
            "log det Λ": np.linalg.slogdet(loading)[1][:, None],
            "mean × η": (mean * eta).mean(axis=2),
            "log SD × η²": (log_sd * eta**2).mean(axis=2),
            "placed log-likelihood": np.arcsinh(
                joint_model.log_likelihood(measured, y, self.DESIGN)
            ).mean(2),
        }
        found |= {f"sum of {name}": x.sum(axis=1, keepdims=True) for name, x in found.items()}
        others = self._items.statistics(unknowns, y)
        return {name: x for name, x in others.items() if "log-likelihood" not in name} | found
