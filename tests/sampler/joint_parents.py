"""The tiny model with more links, simulated in plain NumPy, apart from the package.

t0 has the parents m and h. t1 has m, g and h, the last with λ fixed at 0.3. The roots g and h
correlate, and so do the residuals of t0, t1 and t3.
"""

import dataclasses

import numpy as np

from tests.sampler import joint_model
from tests.sampler.joint_model import TRAITS, Unknowns, among_roots

_TREE = joint_model.DESIGN
_M, _G, _H = 7, 8, 9
_SIBLINGS = [0, 1, 3]
_CHILD = np.r_[: len(TRAITS), 0, 1, 1]
DESIGN = dataclasses.replace(
    _TREE,
    parent=np.r_[_TREE.parent, _H, _G, _H],
    fixed_lam=np.r_[_TREE.fixed_lam, False, False, True],
    fixed=dataclasses.replace(_TREE.fixed, lam=np.r_[_TREE.fixed.lam, 0, 0, 0.3]),
    further_children=(0, 1, 1),
    correlated=(_G, _H),
    residual_sets=(tuple(_SIBLINGS),),
)


def _paths(lam, rho):
    """(replicate, trait, trait) from ε to θ, and (replicate, trait) the variance that is left."""
    residuals = np.tile(np.eye(len(TRAITS)), (len(lam), 1, 1))
    residuals[:, _H, _G] = rho[:, 0]
    residuals[:, _H, _H] = np.sqrt(1 - rho[:, 0] ** 2)
    residuals[:, *np.ix_(_SIBLINGS, _SIBLINGS)] = np.linalg.cholesky(among_roots(rho[:, 1:]))
    paths = np.zeros_like(residuals)
    left = np.zeros(paths.shape[:2])
    for t in reversed(range(len(TRAITS))):
        for edge in np.flatnonzero((t == _CHILD) & (DESIGN.parent >= 0)):
            paths[:, t] += lam[:, edge, None] * paths[:, DESIGN.parent[edge]]
        left[:, t] = 1 - (paths[:, t] ** 2).sum(axis=1)
        tau = np.sqrt(np.where(left[:, t] > 1e-12, left[:, t], 0))
        paths[:, t] += tau[:, None] * residuals[:, t]
    return paths, left


def traits_from(lam, eps, rho):
    return _paths(lam, rho)[0] @ eps


def draw_parameters(rng, replicates):
    """Given their parents' correlations, a trait's λ are uniform where they leave it a variance."""
    tree = joint_model.draw_parameters(rng, replicates)
    rho = rng.uniform(-1, 1, (4 * replicates + 100, 4))
    rho = rho[np.linalg.det(among_roots(rho[:, 1:])) > 0][:replicates]
    lam = np.c_[tree.lam, np.tile(DESIGN.fixed.lam[len(TRAITS) :], (replicates, 1))]
    for t in 0, 1:
        free = np.flatnonzero((t == _CHILD) & DESIGN.free_lam)
        parents = _paths(lam, rho)[0][:, DESIGN.parent[free]]
        # These weights reach every θ in the parents' span with an SD of up to 1.3, evenly.
        axes = np.linalg.inv(np.linalg.cholesky(parents @ parents.swapaxes(1, 2)))
        todo = np.arange(replicates)
        while len(todo):
            box = rng.uniform(-1.3, 1.3, (len(todo), 1, len(free)))
            lam[todo[:, None], free] = (box @ axes[todo])[:, 0]
            todo = todo[_paths(lam[todo], rho[todo])[1][:, t] <= 0]
    return dataclasses.replace(tree, lam=lam, rho=rho)


def facing(unknowns, reference):
    """Their images on the side of some λ (edge,). Only g can be reflected without any slope."""
    p = unknowns.parameters.copy()
    theta = unknowns.theta.copy()
    edges = DESIGN.free_lam & (DESIGN.parent == _G)
    sign = np.sign(p.lam[:, edges] @ reference[edges])[:, None]
    p.lam[:, edges] *= sign
    p.rho[:, :1] *= sign
    theta[:, _G] *= sign
    return Unknowns(p, theta)


def statistics(unknowns, y):
    p, theta = unknowns
    paths, left = _paths(p.lam, p.rho)
    lower = np.tril_indices(len(TRAITS), -1)
    products = (theta @ theta.swapaxes(1, 2) / theta.shape[2])[:, *lower]
    found = {
        "ρ": p.rho,
        "ρ²": p.rho**2,
        "log determinant": np.log(np.linalg.det(among_roots(p.rho[:, 1:])))[:, None],
        "shared λ": np.arctan(p.lam[:, [0, 1, 10, 11]]),
        "r² with the first parent": (paths[:, :2] @ paths[:, _M, :, None])[..., 0] ** 2,
        "log τ² of the shared": np.log(left[:, :2]),
        "r θ θ": (paths @ paths.swapaxes(1, 2))[:, *lower] * products,
        "all ε²": ((np.linalg.pinv(paths, 1e-9) @ theta) ** 2).mean(axis=2),
    }
    found |= {f"sum of {name}": x.sum(axis=1, keepdims=True) for name, x in found.items()}
    # The tree's statistics take each λ for a correlation.
    tree = dataclasses.replace(p, lam=np.where(np.arange(10) < 2, 0.0, p.lam[:, :10]))
    return joint_model.statistics(Unknowns(tree, theta), y) | found
