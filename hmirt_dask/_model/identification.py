"""Whether a model is identified: the λ of its tree of traits, and the rotation of its slopes.

The data determine the slopes A and the first-level correlations Σ only through AΣA'. A small
change of basis, A(I + E), keeps that if Σ moves by -(EΣ + ΣE'). The model is identified when no
such change keeps A's zeros and fixed rows while moving Σ only as the free λ and correlations
can. For unrestricted correlations this is the usual rank condition (the items with a zero on a
trait span the other traits); it also accepts what rests on known correlations, such as a bifactor
model. The ranks are those at a random point, which are the ranks almost everywhere.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

import numpy as np

from hmirt_dask._errors import InputError, some
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.population import from_partials
from hmirt_dask._model.values import MAX_CORRELATED, MAX_TRAITS, hint

Children = Mapping[str, Sequence[str]]


def parents_of(first: Sequence[str], children: Children) -> dict[str, str | None]:
    """Each trait's parent: first-level traits first, and every parent after its children."""
    if (count := len(first) + len(children)) > MAX_TRAITS:
        raise InputError(f"the model has {count:,} traits, and the limit is {MAX_TRAITS}.")
    known = [*first, *children]
    parent: dict[str, str] = {}
    for upper, below in children.items():
        if upper in first:
            raise InputError(
                f'"{upper}" is in both [traits] and [items], but a trait has either children or '
                "items. Give its items a first-level trait of their own, and make that a child."
            )
        if not below:
            raise InputError(f"[traits] {upper} has no children. List them, or remove the trait.")
        for child in below:
            if child not in known:
                raise InputError(
                    f'[traits] {upper}: the trait "{child}" has no items.{hint(child, known)} '
                    "List its items under [items] or its children under [traits], or remove it."
                )
            if parent.get(child) == upper:
                raise InputError(f'[traits] {upper} lists "{child}" twice. Remove one.')
            if child in parent:
                raise InputError(
                    f'[traits]: "{child}" has two parents, "{parent[child]}" and "{upper}", but '
                    "a trait may have only one. Remove it from one of the two."
                )
            parent[child] = upper
    try:
        order = list(TopologicalSorter(children).static_order())
    except CycleError as error:
        raise InputError(
            f"[traits] has a cycle, {' -> '.join(reversed(error.args[1]))}. "
            "Remove one of these links, so that no trait is its own ancestor."
        ) from None
    level = dict.fromkeys(first, 0)
    for trait in order:
        if trait in children:
            level[trait] = 1 + max(level[child] for child in children[trait])
    return {trait: parent.get(trait) for trait in sorted(known, key=level.__getitem__)}


def check_lambdas(order: Sequence[str], children: Children, fixed: Mapping[str, float]) -> None:
    """Refuse a free λ that the data cannot determine. `order` has children before parents.

    Two children give only the product of their λ, so it takes three, or one whose λ is known. A
    child whose λ is 0 says nothing of its parent.
    """
    unmeasured: set[str] = set()
    for upper in (trait for trait in order if trait in children):
        free = [child for child in children[upper] if child not in fixed]
        if lost := [child for child in free if child in unmeasured]:
            raise InputError(
                f'the λ of "{lost[0]}" is not identified, since λ fixed at 0 cut that trait off '
                "from every item. Fix its λ too, or free those of its children."
            )
        linked = [c for c in children[upper] if fixed.get(c) != 0 and c not in unmeasured]
        if not linked:
            unmeasured.add(upper)
        if free and len(linked) == len(free) < 3:
            counted = "" if len(linked) == len(children[upper]) else " that can measure it"
            raise InputError(
                f'[traits] "{upper}" has only {"one child" if len(free) == 1 else "two children"}'
                f"{counted} ({some(free)}), and an upper trait needs at least three for free λ to "
                f'be identified. Give it more children, remove "{upper}", or fix a child\'s λ '
                f"under [fixed.lambda].{_correlate_instead(upper, children)}"
            )


def _correlate_instead(upper: str, children: Children) -> str:
    if len(children[upper]) != 2 or any(upper in below for below in children.values()):
        return ""
    first, second = children[upper]
    return f' Without "{upper}", correlated = ["{first}", "{second}"] lets the two correlate.'


def correlated_roots(
    given: bool | Sequence[str], parents: Mapping[str, str | None], fixed: Mapping[str, float]
) -> tuple[str, ...]:
    """The traits that `correlated` names, in the order of `parents`. True names every root."""
    if not given:
        return ()
    named = [t for t, parent in parents.items() if parent is None] if given is True else given
    for trait in named:
        if trait not in parents:
            raise InputError(
                f'correlated: "{trait}" is not a trait of the model.{hint(trait, parents)}'
            )
        if parents[trait] is not None:
            raise InputError(
                f'correlated: "{trait}" has the parent "{parents[trait]}", which sets its '
                "correlations. Name only traits without a parent, or take it out of [traits]."
            )
        if not _measured(trait, parents, fixed):
            raise InputError(
                f'correlated: λ fixed at 0 cut "{trait}" off from every item, so its correlations '
                "are not identified. Leave it out, or free the λ of its children."
            )
    roots = tuple(trait for trait in parents if trait in named)
    if len(roots) < 2:
        raise InputError(
            f"correlated needs at least two traits without a parent, but has only {some(roots)}. "
            "Add another, or remove the line."
        )
    if len(roots) > MAX_CORRELATED:
        raise InputError(
            f"correlated has {len(roots)} traits, and the limit is {MAX_CORRELATED}. "
            "Group some of them under parents in [traits]."
        )
    return roots


def _measured(trait: str, parents: Mapping[str, str | None], fixed: Mapping[str, float]) -> bool:
    below = [child for child, parent in parents.items() if parent == trait]
    return not below or any(fixed.get(c) != 0 and _measured(c, parents, fixed) for c in below)


def outline(parents: Mapping[str, str | None], under: str | None = None) -> list[tuple[int, str]]:
    """(depth, trait) from the roots down, each parent before its children."""
    rows = []
    for trait, parent in parents.items():
        if parent == under:
            rows += [(0, trait), *((depth + 1, t) for depth, t in outline(parents, trait))]
    return rows


_ZERO = 1e-9


def check_rotation(design: Design) -> None:
    random = np.random.default_rng(0)
    slopes = random.normal(size=design.loads.shape) * design.loads
    shared = slopes[design.shared_slope.argmax(axis=0), range(design.n_first)]
    slopes = np.where(design.shared_slope, shared, slopes)
    slopes = np.where(design.free_slope, slopes, design.blank().a)
    lam = np.where(
        design.fixed_lam, design.fixed.lam, random.uniform(0.7, 0.95, len(design.traits))
    )
    rho = from_partials(random.uniform(0.1, 0.3, len(design.pairs)))
    structure = replace(design.fixed, lam=lam, rho=rho)
    _check_twins(design, design.first_correlation(structure))
    if free := _free_traits(design, slopes, structure):
        raise InputError(
            f"[items] leaves a rotation of {some(free)} free, so the model is not identified: "
            "too few items tell these traits apart. Give each of them items that load on no "
            "other trait, or merge them, or fix some of their items."
        )


def _check_twins(design: Design, sigma: np.ndarray) -> None:
    """λ fixed at ±1 can make two traits one, and then only the sum of two slopes counts."""
    for q, r in np.argwhere(np.triu(np.abs(sigma) == 1, 1)):
        both = np.flatnonzero(design.loads[:, q] & design.loads[:, r] & ~design.fixed_item)
        if len(both):
            raise InputError(
                f'the fixed λ make "{design.traits[q]}" and "{design.traits[r]}" the same trait, '
                f"so the two slopes of {some([design.items[i] for i in both])} are not "
                "identified. List each such item under one of the two."
            )


def _null_space(matrix: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span the vectors which `matrix` sends to zero."""
    _, values, rows = np.linalg.svd(np.linalg.qr(matrix, mode="r"))
    return rows[np.count_nonzero(values > _ZERO) :]


def _free_traits(design: Design, slopes: np.ndarray, structure: Parameters) -> list[str]:
    """The traits that some undetectable change of the free parameters mixes."""
    n = design.n_first
    sigma = design.first_correlation(structure)
    upper = np.triu_indices(n)
    # Each direction is a column of E that leaves the held slopes on its trait as they are, and the
    # equal ones equal.
    directions = []
    for q, (free, shared) in enumerate(
        zip(design.free_slope.T, design.shared_slope.T, strict=True)
    ):
        held = np.vstack([slopes[~free], np.diff(slopes[shared], axis=0)])
        directions += [(q, e) for e in _null_space(held)]
    if not directions:
        return []
    moves = []
    for q, e in directions:
        half = np.outer(e, sigma[q])
        moves.append((half + half.T)[upper])
    # Σ is linear in each single λ or correlation, so these differences are its derivatives.
    for step in np.eye(len(structure.lam))[design.free_lam]:
        moves.append(
            (design.first_correlation(replace(structure, lam=structure.lam + step)) - sigma)[upper]
        )
    for step in np.eye(len(structure.rho)):
        moves.append(
            (design.first_correlation(replace(structure, rho=structure.rho + step)) - sigma)[upper]
        )
    mixed = np.zeros(n, bool)
    for weights in _null_space(np.transpose(moves)):
        change = np.zeros((n, n))
        for weight, (q, e) in zip(weights, directions, strict=False):
            change[:, q] += weight * e
        if max(np.abs(slopes @ change).max(), *np.abs(weights[len(directions) :]), 0) > 1e-6:
            mixed |= (np.abs(change) + np.abs(change.T)).max(axis=0) > 1e-6
    return [design.traits[q] for q in np.flatnonzero(mixed)]
