"""Dispersed starting values, around what the items' margins suggest."""

import numpy as np
from scipy.special import ndtri

from hmirt_dask._model.design import Parameters
from hmirt_dask._model.items.families import LOGISTIC
from hmirt_dask._model.population import from_partials
from hmirt_dask._samplers.protocol import Setup


def dispersed(setup: Setup, rng: np.random.Generator) -> Parameters:
    """Slopes and λ start positive, which is the orientation that the fit reports."""
    design = setup.design
    start = design.blank(setup.chains)
    counts = np.where(
        np.arange(setup.counts.shape[1]) < design.categories[:, None], setup.counts + 0.5, 0
    )
    at_most = np.cumsum(counts, axis=1)[:, :-1] / counts.sum(axis=1, keepdims=True)

    a = design.loads * rng.lognormal(0, 0.4, start.a.shape) / design.loads.sum(axis=1)[:, None]
    for t in np.flatnonzero(design.shared_slope.any(axis=0)):
        a[:, design.shared_slope[:, t], t] = a[:, design.shared_slope[:, t].argmax(), t, None]
    mean, sd = design.priors.a
    a = np.where(design.free_slope, np.clip(a, mean - 3 * sd, mean + 3 * sd), start.a)
    a = np.where(design.rising_slope & (a <= 0), sd / 10, a)
    c = np.minimum(rng.beta(*design.priors.c, start.c.shape), 0.8 * (1 - at_most[:, 0]))
    c = design.guessing * np.clip(c, 1e-4, 0.6)
    cuts = ndtri(np.where(design.has_cut, at_most / (1 - c[..., None]), 1.0))
    cuts = cuts * np.hypot(1, a.sum(axis=2))[..., None]
    cuts[:, design.partial] = steps_from(counts[design.partial], a[:, design.partial].sum(axis=2))
    cuts += rng.normal(0, 0.3, c.shape)[..., None]

    free = ~design.fixed_item
    start.a[:, free], start.cuts[:, free], start.c[:, free] = a[:, free], cuts[:, free], c[:, free]
    start.lam[:, design.free_lam] = rng.uniform(0.4, 0.9, start.lam.shape)[:, design.free_lam]
    start.rho = from_partials(rng.uniform(-0.2, 0.5, start.rho.shape))
    return start


def steps_from(counts: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """(..., item, cut) steps of partial credit that give about these (item, category) `counts`.

    Two neighbouring categories have their odds at about the θ of those who chose them. The counts
    are positive as far as an item goes, and 0 beyond.
    """
    exists, lower, upper = counts[:, 1:] > 0, counts[:, :-1].clip(0.1), counts[:, 1:].clip(0.1)
    below = np.cumsum(counts, axis=1)[:, :-1] - lower + (lower + upper) / 2
    theta = ndtri(np.where(exists, below / counts.sum(axis=1, keepdims=True), 0.5))
    a = slope[..., None]
    return np.where(
        exists, a * a / np.hypot(1, a) * theta - np.log(upper / lower) / LOGISTIC, np.inf
    )
