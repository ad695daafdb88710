"""Dispersed starting values, around what the items' margins suggest."""

import numpy as np
from scipy.special import ndtri

from hmirt_dask._model import correlations
from hmirt_dask._model.design import Parameters
from hmirt_dask._sampler.protocol import Setup


def dispersed(setup: Setup, rng: np.random.Generator) -> Parameters:
    """Slopes and λ start positive, which is the orientation that the fit reports."""
    design = setup.design
    start = design.blank(setup.chains)
    counts = np.where(
        np.arange(setup.counts.shape[1]) < design.categories[:, None], setup.counts + 0.5, 0
    )
    at_most = np.cumsum(counts, axis=1)[:, :-1] / counts.sum(axis=1, keepdims=True)

    a = design.loads * rng.lognormal(0, 0.4, start.a.shape) / design.loads.sum(axis=1)[:, None]
    mean, sd = design.priors.a
    a = design.loads * np.clip(a, mean - 3 * sd, mean + 3 * sd)
    c = np.minimum(rng.beta(*design.priors.c, start.c.shape), 0.8 * (1 - at_most[:, 0]))
    c = design.guessing * np.clip(c, 1e-4, 0.6)
    cuts = ndtri(np.where(design.has_cut, at_most / (1 - c[..., None]), 1.0))
    cuts = cuts * np.hypot(1, a.sum(axis=2))[..., None] + rng.normal(0, 0.3, c.shape)[..., None]

    free = ~design.fixed_item
    start.a[:, free], start.cuts[:, free], start.c[:, free] = a[:, free], cuts[:, free], c[:, free]
    start.lam[:, design.free_lam] = rng.uniform(0.4, 0.9, start.lam.shape)[:, design.free_lam]
    start.rho = correlations.from_partials(rng.uniform(-0.2, 0.5, start.rho.shape))
    return start
