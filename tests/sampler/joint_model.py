r"""A tiny model with every feature, simulated and measured in plain NumPy, apart from the package.

          g                 h
       /  |  \            /  \
      m   t3  t6         t4   t5      λ is fixed for t2 (1), t4 (-1), t5 (0.6) and t6 (0).
    / | \                             The items on t3 include two fixed ones.
  t0 t1  t2
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._model.design import MISSING, Design, Parameters
from hmirt_dask._model.items.priors import PriorSpec
from tests import curves

TRAITS = ("t0", "t1", "t2", "t3", "t4", "t5", "t6", "m", "g", "h")
PARENT = np.array([7, 7, 7, 8, 9, 9, 8, 8, -1, -1])
FIRST = 7
ROOTS = [6, 8, 9]
FIXED_LAM = {2: 1.0, 4: -1.0, 5: 0.6, 6: 0.0}
PRIORS = PriorSpec(a=(0.9, 0.7), b=(0.3, 1.0), c=(2.0, 5.0), threshold=(-0.2, 1.3))

# Traits, categories, guessing.
ITEMS = (
    ((0,), 2, True),
    ((1,), 2, False),
    ((2,), 4, False),
    ((0, 1), 2, True),
    ((2, 4), 3, False),
    ((1, 3, 5), 2, False),
    ((0,), 3, False),
    ((6,), 2, True),
    ((3,), 2, True),
    ((3,), 3, False),
)
# Slope, cuts, c.
FIXED_ITEMS = {8: (1.4, [0.4], 0.2), 9: (0.8, [-0.5, 0.7], 0.0)}


def _design():
    count = len(ITEMS)
    fixed = Parameters(
        np.zeros((count, FIRST)), np.zeros((count, 3)), np.zeros(count), np.zeros(len(TRAITS))
    )
    for i, (a, cuts, c) in FIXED_ITEMS.items():
        fixed.a[i, ITEMS[i][0]] = a
        fixed.cuts[i, : len(cuts)] = cuts
        fixed.c[i] = c
    fixed.lam[list(FIXED_LAM)] = list(FIXED_LAM.values())
    return Design(
        traits=TRAITS,
        parent=PARENT,
        items=tuple(f"i{i}" for i in range(count)),
        codes=tuple(tuple(range(categories)) for _, categories, _ in ITEMS),
        loads=np.array([np.isin(range(FIRST), traits) for traits, _, _ in ITEMS]),
        guessing=np.array([guessing for _, _, guessing in ITEMS]),
        fixed_item=np.isin(range(count), list(FIXED_ITEMS)),
        fixed_lam=np.isin(range(len(TRAITS)), list(FIXED_LAM)),
        fixed=fixed,
        priors=PRIORS,
    )


DESIGN = _design()


class Unknowns(NamedTuple):
    """One value for each replicate. `theta` is (replicate, trait, subject)."""

    parameters: Parameters
    theta: np.ndarray


def draw_parameters(rng, replicates):
    p = DESIGN.blank(replicates)
    for i, (traits, categories, guessing) in enumerate(ITEMS):
        if i not in FIXED_ITEMS:
            p.a[:, i, traits] = rng.normal(*PRIORS.a, (replicates, len(traits)))
            prior = PRIORS.b if categories == 2 else PRIORS.threshold
            p.cuts[:, i, : categories - 1] = np.sort(
                rng.normal(*prior, (replicates, categories - 1))
            )
            p.c[:, i] = rng.beta(*PRIORS.c, replicates) if guessing else 0
    p.lam[:, DESIGN.free_lam] = rng.uniform(-1, 1, (replicates, DESIGN.free_lam.sum()))
    return p


def among_roots(rho):
    """(replicate, root, root) from (replicate, 3) correlations."""
    return np.c_[np.ones(len(rho)), rho][:, [[0, 1, 2], [1, 0, 3], [2, 3, 0]]]


def traits_from(lam, eps, rho=()):
    """θ from the standardised residuals. With `rho`, the `ROOTS` correlate."""
    theta = eps.astype(float)
    if np.size(rho):
        theta[:, ROOTS] = np.linalg.cholesky(among_roots(rho)) @ theta[:, ROOTS]
    for t in np.flatnonzero(PARENT >= 0)[::-1]:
        slope = lam[:, t, None]
        theta[:, t] = slope * theta[:, PARENT[t]] + np.sqrt(1 - slope**2) * theta[:, t]
    return theta


def facing(unknowns, reference):
    """Their images on the side of some λ (trait,). Only g can be reflected without any slope."""
    p = unknowns.parameters.copy()
    theta = unknowns.theta.copy()
    g = TRAITS.index("g")
    children = [TRAITS.index("m"), TRAITS.index("t3")]
    sign = np.sign(p.lam[:, children] @ reference[children])[:, None]
    p.lam[:, children] *= sign
    theta[:, g] *= sign
    if p.rho.size:
        p.rho[:, [0, 2]] *= sign
    return Unknowns(p, theta)


def draw_responses(rng, unknowns, design=DESIGN):
    """(replicate, item, subject) categories, a fifth of them missing."""
    p, theta = unknowns
    eta = p.a @ theta[:, :FIRST]
    latent = eta + rng.standard_normal(eta.shape)
    y = (latent[..., None] > p.cuts[:, :, None]).sum(axis=3)
    y[rng.random(y.shape) < p.c[..., None]] = 1
    for i in range(len(ITEMS)):
        if curves.curve_of(design, i) != "probit":
            logs = curves.of_item(design, p, i, eta[:, i])
            y[:, i] = (logs + rng.gumbel(size=logs.shape)).argmax(axis=2)
    y[rng.random(y.shape) < 0.2] = MISSING
    return y.astype(np.uint8)


def log_likelihood(unknowns, y, design=DESIGN):
    """(replicate, item, subject)."""
    p, theta = unknowns
    eta = p.a @ theta[:, :FIRST]
    category = np.where(y == MISSING, 0, y)[..., None]
    logs = [
        np.take_along_axis(curves.of_item(design, p, i, eta[:, i]), category[:, i], 2)[..., 0]
        for i in range(len(ITEMS))
    ]
    return np.where(y == MISSING, 0.0, np.stack(logs, axis=1).clip(-690))


def statistics(unknowns, y, design=DESIGN):
    """Functions of the unknowns and the responses, by name, each (replicate, any)."""
    p, theta = unknowns
    free = ~DESIGN.fixed_item
    a = p.a[:, DESIGN.loads & free[:, None]]
    cuts = p.cuts[:, DESIGN.has_cut & free[:, None]]
    c = p.c[:, DESIGN.guessing & free]
    child = np.flatnonzero(DESIGN.free_lam)
    gaps = np.diff(np.where(DESIGN.has_cut, p.cuts, 0))[:, DESIGN.has_cut[:, 1:] & free[:, None]]
    lam = p.lam[:, child, None]
    below = theta[:, child]
    above = theta[:, PARENT[child]]
    eta = p.a @ theta[:, :FIRST]
    loglik = log_likelihood(unknowns, y, design)
    found = {
        "a": a,
        "a²": (a - PRIORS.a[0]) ** 2,
        "cut": cuts,
        "cut²": cuts**2,
        "log gap": np.log(np.abs(gaps) if design.partial_credit else gaps),
        "c": c,
        "log c": np.log(c),
        "λ": lam[..., 0],
        "λ²": lam[..., 0] ** 2,
        "log τ²": np.log1p(-(lam[..., 0] ** 2)),
        "mean θ": theta.mean(axis=2),
        "(mean θ)²": theta.mean(axis=2) ** 2,
        "θ²": (theta**2).mean(axis=2),
        "λ θ θ of the parent": (lam * below * above).mean(axis=2),
        "ε²": ((below - lam * above) ** 2 / (1 - lam**2)).mean(axis=2),
        "log (aθ)²": np.log1p((eta**2).mean(axis=2)),
        "first cut × mean aθ": p.cuts[..., 0] * eta.mean(axis=2),
        "log-likelihood": loglik.mean(axis=2),
        "log-likelihood²": np.log1p((loglik**2).mean(axis=2)),
    }
    return found | {f"sum of {name}": x.sum(axis=1, keepdims=True) for name, x in found.items()}
