"""The tiny model with three correlated roots: g, h, and t6, which a λ of 0 already set apart."""

import dataclasses

import numpy as np

from tests.sampler import joint_model
from tests.sampler.joint_model import ROOTS, TRAITS

DESIGN = dataclasses.replace(
    joint_model.DESIGN,
    parent=np.where(np.isin(range(len(TRAITS)), ROOTS), -1, joint_model.PARENT),
    fixed_lam=joint_model.DESIGN.fixed_lam & ~np.isin(range(len(TRAITS)), ROOTS),
    correlated=tuple(ROOTS),
)


def draw_parameters(rng, replicates):
    """Uniform over correlation matrices: of uniform entries, those that make one."""
    rho = rng.uniform(-1, 1, (4 * replicates + 100, 3))
    valid = np.linalg.det(joint_model.among_roots(rho)) > 0
    parameters = joint_model.draw_parameters(rng, replicates)
    return dataclasses.replace(parameters, rho=rho[valid][:replicates])


def statistics(unknowns, y):
    rho = unknowns.parameters.rho
    theta = unknowns.theta[:, ROOTS]
    matrix = joint_model.among_roots(rho)
    pairs = np.tril_indices(3, -1)
    products = theta @ theta.swapaxes(1, 2) / theta.shape[2]
    eps = np.linalg.solve(np.linalg.cholesky(matrix), theta)
    found = {
        "ρ": rho,
        "ρ²": rho**2,
        "log determinant": np.log(np.linalg.det(matrix))[:, None],
        "θ θ of two roots": products[:, *pairs],
        "ρ θ θ": rho * products[:, *pairs],
        "the roots' ε²": (eps**2).mean(axis=2),
    }
    found |= {f"sum of {name}": x.sum(axis=1, keepdims=True) for name, x in found.items()}
    return joint_model.statistics(unknowns, y) | found
