"""Where chains start: far enough apart that R-hat notices if they do not meet."""

import numpy as np

from hmirt_dask._model.design import Parameters
from hmirt_dask._model.items.families import starting_cuts
from hmirt_dask._samplers.protocol import Setup


def dispersed_start(setup: Setup, rng: np.random.Generator) -> Parameters:
    """Slopes and λ start positive, which is the orientation that the fit reports."""
    design = setup.design
    start = design.blank(setup.chains)
    counts = np.where(
        np.arange(setup.counts.shape[1]) < design.categories[:, None], setup.counts + 0.5, 0
    )
    lowest_share = counts[:, 0] / counts.sum(axis=1)

    a = design.loads * rng.lognormal(0, 0.4, start.a.shape) / design.loads.sum(axis=1)[:, None]
    for t in np.flatnonzero(design.shared_slope.any(axis=0)):
        a[:, design.shared_slope[:, t], t] = a[:, design.shared_slope[:, t].argmax(), t, None]
    mean, sd = design.priors.a
    a = np.where(design.free_slope, np.clip(a, mean - 3 * sd, mean + 3 * sd), start.a)
    a = np.where(design.rising_slope & (a <= 0), sd / 10, a)
    c = np.minimum(rng.beta(*design.priors.c, start.c.shape), 0.8 * (1 - lowest_share))
    c = np.where(design.guessing, np.clip(c, 1e-4, 0.6), 0.0)
    cuts = starting_cuts(design.kinds, counts, a.sum(axis=2), c)
    cuts += rng.normal(0, 0.3, c.shape)[..., None]

    free = ~design.fixed_item
    start.a[:, free] = a[:, free]
    start.cuts[:, free] = cuts[:, free]
    start.c[:, free] = c[:, free]
    of_edges = rng.uniform(0.4, 0.9, start.lam.shape)[:, design.free_lam]
    of_pairs = rng.uniform(-0.2, 0.5, start.rho.shape)
    start.lam, start.rho = design.graph.values(np.hstack([of_edges, of_pairs]))
    return start
