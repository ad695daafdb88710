"""Whether a model is identified: the links between its traits, and the rotation of its slopes.

The free λ and correlations are identified if the Jacobian of the first-level correlations by them
has full rank.

The data determine the slopes A and the first-level correlations Σ only through AΣA'. A small
change of basis, A(I + E), keeps that if Σ moves by -(EΣ + ΣE'). The model is identified when no
such change keeps A's zeros and fixed rows while moving Σ only as the free λ and correlations
can. For unrestricted correlations this is the usual rank condition (the items with a zero on a
trait span the other traits); it also accepts what rests on known correlations, such as a bifactor
model. The ranks are those at a random point, which are the ranks almost everywhere.
"""

from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np

from hmirt_dask._errors import InputError, some
from hmirt_dask._model.design import Design
from hmirt_dask._model.graph import TraitGraph
from hmirt_dask._model.hierarchy import Edge, Parents, Sets, children_of, graph_of

_ZERO = 1e-7
"""A singular value below this is the error of the Jacobian's differences."""

_STEP = 1e-4


def check_structure(parents: Parents, fixed: Mapping[Edge, float], sets: Sets) -> None:
    """Refuse λ and correlations that the first-level traits' correlations cannot determine."""
    graph = graph_of(parents, fixed, sets)
    names = list(parents)
    cause = _plain_cause(parents, fixed, sets)
    if graph.is_simple and not cause:
        return
    _check_room(graph, names)
    first = len(names) - len(children_of(parents))
    rank, unknown = undetermined(graph, graph.typical_partials(), first)
    if not unknown.any():
        return
    if graph.is_simple and cause:
        raise InputError(cause)
    raise InputError(
        f"the model is not identified: the correlations of its {first} first-level traits "
        f"determine only {rank} of its {len(unknown)} free λ and correlations. These can change "
        f"unnoticed: {some(list(compress(graph.names(names), unknown)), 8)}. Give their upper "
        "traits more children of their own, remove a link or a correlation, or fix a λ under "
        "[fixed.lambda]."
    )


def undetermined(graph: TraitGraph, partials: np.ndarray, first: int) -> tuple[int, np.ndarray]:
    """The rank of the Jacobian of the `first` traits' correlations at some `partials`, and which
    (partial,) of the free λ and correlations can change there without moving those."""
    steps = _null_space(graph.jacobian(partials, first)[:, *np.triu_indices(first)].T)
    ahead = graph.values(partials + _STEP * steps)
    behind = graph.values(partials - _STEP * steps)
    change = np.hstack([(ahead.lam - behind.lam)[:, graph.free], ahead.rho - behind.rho])
    return len(partials) - len(steps), (np.abs(change) > _STEP**2).any(axis=0)


def _check_room(graph: TraitGraph, names: Sequence[str]) -> None:
    """Whatever the free values are, fixed λ on several parents must leave a trait some variance."""
    for t in np.flatnonzero(graph.shared)[::-1]:
        edges = graph.edges_of[t][~graph.free[graph.edges_of[t]]]
        lam = graph.given[edges]
        if np.abs(lam).sum() < 1:
            continue
        above = graph.parent[edges]
        partials = graph.typical_partials()
        # A trait further down may have no room either, which is found in its turn.
        with np.errstate(invalid="ignore"):
            paths = graph.paths_at(np.array([partials, partials / 2]))[:, above]
        explained = ((lam @ paths) ** 2).sum(axis=1)
        if not (np.ptp(explained) < _ZERO and explained[0] < 1 - _ZERO):
            raise InputError(
                f"[fixed.lambda] {names[t]}: its parents could explain all of its variance or "
                "more, since these λ sum to 1 or more in size. Fix only one of them, below 1."
            )


def _plain_cause(parents: Parents, fixed: Mapping[Edge, float], sets: Sets) -> str | None:
    """What is amiss in a forest, judging each upper trait by its children alone.

    Two children give only the product of their λ, so it takes three, or one whose λ is known. A
    child whose λ is 0 says nothing of its parent. A forest that passes is identified. One that does
    not may still be, through its upper traits' own parents or correlations.
    """
    unmeasured: set[str] = set()
    doubts = []
    for upper, children in children_of(parents).items():
        free = [child for child in children if (child, upper) not in fixed]
        if lost := [child for child in free if child in unmeasured]:
            return (
                f'the λ of "{lost[0]}" is not identified, since λ fixed at 0 cut that trait off '
                "from every item. Fix its λ too, or free those of its children."
            )
        linked = [c for c in children if fixed.get((c, upper)) != 0 and c not in unmeasured]
        if not linked:
            unmeasured.add(upper)
        if free and len(linked) == len(free) < 3:
            related = bool(parents[upper]) or any(upper in members for members in sets)
            doubts.append((len(free), related, _too_few(upper, children, free, related)))
    if lost := [trait for members in sets for trait in members if trait in unmeasured]:
        return (
            f'correlated: λ fixed at 0 cut "{lost[0]}" off from every item, so its correlations '
            "are not identified. Leave it out, or free the λ of its children."
        )
    return min(doubts)[-1] if doubts else None


def _too_few(upper: str, children: Sequence[str], free: Sequence[str], related: bool) -> str:
    counted = "" if len(free) == len(children) else " that can measure it"
    instead = ""
    if len(children) == 2 and not related:
        first, second = children
        instead = f' Without "{upper}", correlated = ["{first}", "{second}"] lets them correlate.'
    return (
        f'[traits] "{upper}" has only {"one child" if len(free) == 1 else "two children"}'
        f"{counted} ({some(free)}). For free λ to be identified, an upper trait needs at least "
        "three, or two and a correlation with an identified trait. Give it more children, remove "
        f'"{upper}", or fix a child\'s λ under [fixed.lambda].{instead}'
    )


def check_rotation(design: Design) -> None:
    random = np.random.default_rng(0)
    slopes = random.normal(size=design.loads.shape) * design.loads
    shared = slopes[design.shared_slope.argmax(axis=0), range(design.n_first)]
    slopes = np.where(design.shared_slope, shared, slopes)
    slopes = np.where(design.free_slope, slopes, design.blank().a)
    partials = design.graph.typical_partials()
    sigma = design.first_correlation(design.graph.values(partials))
    _check_twins(design, sigma)
    if free := _free_traits(design, slopes, sigma, partials):
        raise InputError(
            f"[items] leaves a rotation of {some(free)} free, so the model is not identified: "
            "too few items tell these traits apart. Give each of them items that load on no "
            "other trait, or merge them, or fix some of their items."
        )


def _check_twins(design: Design, sigma: np.ndarray) -> None:
    """λ fixed at ±1 can make two traits one, and then only the sum of two slopes counts."""
    for q, r in np.argwhere(np.triu(np.abs(sigma) > 1 - 1e-14, 1)):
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


def _free_traits(
    design: Design, slopes: np.ndarray, sigma: np.ndarray, partials: np.ndarray
) -> list[str]:
    """The traits that some undetectable change of the free parameters mixes."""
    n = design.n_first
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
    moves += list(design.graph.jacobian(partials, n)[:, *upper])
    mixed = np.zeros(n, bool)
    for weights in _null_space(np.transpose(moves)):
        change = np.zeros((n, n))
        for weight, (q, e) in zip(weights, directions, strict=False):
            change[:, q] += weight * e
        if max(np.abs(slopes @ change).max(), *np.abs(weights[len(directions) :]), 0) > 1e-6:
            mixed |= (np.abs(change) + np.abs(change.T)).max(axis=0) > 1e-6
    return [design.traits[q] for q in np.flatnonzero(mixed)]
