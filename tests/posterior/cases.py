"""Small models that strain an integrator, each with some sheets and their exact posteriors."""

from functools import cache

import numpy as np

from hmirt_dask._model.design import MISSING
from hmirt_dask._model.layout import ParameterDraws, layout_of
from tests import curves
from tests.scoring.exact import items_of, model, posterior

TREE = [3, 3, 3, -1]
SHARP = {"slopes": (1.5, 3), "c": 0.25}
MODELS = {
    "one trait": ([-1], [0], items_of(1, 20, **SHARP)),
    "no hierarchy": ([-1, -1], [0, 0], items_of(2, 8, **SHARP)),
    "plain tree": (TREE, [0.9, 0.7, 0.5, 0], items_of(3, 6)),
    "guessing": (TREE, [0.97, 0.95, 0.9, 0], items_of(3, 6, **SHARP)),
    "λ of 0": (TREE, [0, 0, 0.8, 0], items_of(3, 5, c=0.2)),
    "λ of ±1": (TREE, [1, -1, 1, 0], items_of(3, 8, **SHARP)),
    "λ of 0.9999": (TREE, [0.9999, 0.9999, 0.9999, 0], items_of(3, 8, **SHARP)),
    "negative slopes": (TREE, [0.9, -0.8, 0.6, 0], items_of(3, 6, slopes=(-2, 2), c=0.1)),
    "sharp graded": ([2, 2, -1], [0.9, 0.8, 0], items_of(2, 3, slopes=(3, 6), categories=11)),
    "some shared": (TREE, [0.9, 0.8, 0.7, 0], items_of(3, 6, c=0.2, shared=0.15)),
    "all shared": ([-1, -1], [0, 0], items_of(2, 15, slopes=(-1, 2), c=0.15, shared=1)),
    "graded shared": (TREE, [0.8, 0.6, 0.4, 0], items_of(3, 4, categories=4, shared=0.5)),
    "three levels": ([3, 3, 4, 4, -1], [0.9, 0.8, 0.7, 0.85, 0], items_of(3, 5, c=0.2)),
    "two roots": ([2, 3, -1, -1], [0.9, 0.6, 0, 0], items_of(2, 6, c=0.2, shared=0.3)),
    "long": (TREE, [1, 1, 1, 0], items_of(3, 600, c=0.2)),
    "far items": ([-1], [0], [([2.0], [b], 0) for b in np.linspace(-13, 13, 60)]),
    "slopes that cancel": ([2, 2, -1], [1, 1, 0], [*items_of(2, 4), ([1, -1], [0.3], 0.1)]),
    "logit": (TREE, [0.97, 0.95, 0.9, 0], items_of(3, 6, **SHARP), "logit"),
    "logit, all shared": ([-1, -1], [0, 0], items_of(2, 8, c=0.15, shared=1), "logit"),
    "mixed kinds": (
        *([2, 2, -1], [0.9, 0.7, 0]),
        [(a, np.roll(cuts, 1), c) for a, cuts, c in items_of(2, 2, categories=5, shared=0.5)]
        + items_of(2, 2, categories=3, shared=0.5, seed=1)
        + items_of(2, 2, c=0.2),
        *("logit", range(4)),
    ),
    "steps among probit items": (
        *([2, 2, -1], [0.9, 0.7, 0]),
        items_of(2, 4, categories=3, shared=0.8),
        *("probit", [2, 5]),
    ),
    "sharp steps": (
        *([-1, -1], [0, 0]),
        [(a, cuts[::-1] / 4, c) for a, cuts, c in items_of(2, 2, categories=6, shared=0.5)],
        *("probit", range(4)),
    ),
}


def sheets_for(design, values, count=24):
    """From the model; a third with gaps; then the lowest, the highest and an empty one."""
    random = np.random.default_rng(1)
    theta = design.traits_from(values, random.standard_normal((count, len(design.traits))).T)
    eta = values.a @ theta[: design.n_first]
    sheets = np.empty((count, len(design.items)), np.uint8)
    for i, above in enumerate(random.random(sheets.shape).T):
        cuts = values.cuts[i, design.has_cut[i]]
        logs = curves.log_chances(curves.curve_of(design, i), eta[i], cuts, values.c[i])
        sheets[:, i] = (np.exp(logs).cumsum(axis=1)[:, :-1] < 1 - above[:, None]).sum(axis=1)
    sheets[::3][random.random(sheets[::3].shape) < 0.4] = MISSING
    sheets[-3:] = np.broadcast_arrays(0, design.categories - 1, MISSING)
    return sheets


def bank_sheets(design, values, count, lengths, seed=0):
    """From the model's definition. The first is all lowest, and the second all highest."""
    random = np.random.default_rng(seed)
    theta = random.multivariate_normal(
        np.zeros(len(design.traits)), design.correlation(values), count
    )
    latent = theta[:, : design.n_first] @ values.a.T + random.normal(size=(count, len(values.a)))
    sheets = (latent[..., None] > values.cuts).sum(axis=2)
    sheets = np.maximum(sheets, random.random(sheets.shape) < values.c).astype(np.uint8)
    sheets[0], sheets[1] = 0, design.categories - 1
    for sheet, length in zip(sheets, np.resize(lengths, count), strict=True):
        sheet[random.permutation(len(sheet))[length:]] = MISSING
    return sheets


@cache
def case(name):
    """The design, its values and the sheets."""
    design, values = model(*MODELS[name])
    return design, values, sheets_for(design, values)


@cache
def brute_force(name):
    return posterior(*case(name), 401 if "0.9999" in name else None)


def as_draws(design, *values):
    return ParameterDraws(design, np.array([layout_of(design).pack(one) for one in values]))


def covariance_of(sd, factor):
    """From the stored form."""
    n, width = sd.shape
    root = np.zeros((n, width, width))
    root[:, *np.tril_indices(width)] = factor
    root *= sd[:, :, None]
    return root @ root.mT
