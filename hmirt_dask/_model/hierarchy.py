"""The keys [traits] and `correlated` of a model file: checked, ordered, and made a `TraitGraph`."""

from collections.abc import Iterator, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import combinations
from typing import Any

import numpy as np

from hmirt_dask._errors import InputError, some
from hmirt_dask._model import values
from hmirt_dask._model.graph import TraitGraph
from hmirt_dask._model.values import MAX_CORRELATED, MAX_TRAITS, hint

Parents = Mapping[str, Sequence[str]]
"""Of every trait: first-level traits first, and every parent after its children."""

Edge = tuple[str, str]
"""A child and a parent."""

Sets = tuple[tuple[str, ...], ...]
"""Of correlated traits. That of the roots comes first."""


def parents_of(
    first: Sequence[str], children: Mapping[str, Sequence[str]]
) -> dict[str, tuple[str, ...]]:
    if (count := len(first) + len(children)) > MAX_TRAITS:
        raise InputError(f"the model has {count:,} traits, and the limit is {MAX_TRAITS}.")
    known = [*first, *children]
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
            if below.count(child) > 1:
                raise InputError(f'[traits] {upper} lists "{child}" twice. Remove one.')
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
    known.sort(key=level.__getitem__)
    return {trait: tuple(p for p in known if trait in children.get(p, ())) for trait in known}


def children_of(parents: Parents) -> dict[str, list[str]]:
    """Of the upper traits, in the order of `parents`."""
    children = {upper: [t for t in parents if upper in parents[t]] for upper in parents}
    return {upper: below for upper, below in children.items() if below}


def correlated_sets(given: Any, parents: Parents) -> Sets:
    """From a list of traits, a list of such lists, or True for every root."""
    if isinstance(given, bool | np.bool_):
        given = [trait for trait in parents if given and not parents[trait]]
    entries = values.sequence(given)
    nested = [isinstance(entry, list | tuple) for entry in entries]
    if any(nested) != all(nested) and entries:
        raise InputError(
            'correlated mixes names and lists. Write one set as ["x", "y"], and several as '
            '[["x", "y"], ["v", "w"]].'
        )
    lists = entries if all(nested) else [entries]
    sets = [_one_set(values.names(names, "correlated"), parents) for names in lists]
    for one, other in combinations(sets, 2):
        if both := [trait for trait in one if trait in other]:
            raise InputError(f'correlated has "{both[0]}" in two lists. Join them into one.')
        if not parents[one[0]] and not parents[other[0]]:
            raise InputError("correlated has two lists of traits without a parent. Join them.")
    order = list(parents)
    return tuple(sorted(sets, key=lambda found: (bool(parents[found[0]]), order.index(found[0]))))


def _one_set(named: Sequence[str], parents: Parents) -> tuple[str, ...]:
    for trait in named:
        if trait not in parents:
            raise InputError(
                f'correlated: "{trait}" is not a trait of the model.{hint(trait, parents)}'
            )
    order = list(parents)
    members = tuple(trait for trait in order if trait in named)
    if len(members) < 2:
        raise InputError(
            f"correlated needs at least two traits, but has only {some(members) or '[]'}. "
            "Add another, or remove the line."
        )
    if len(members) > MAX_CORRELATED:
        raise InputError(
            f"correlated has {len(members)} traits, and the limit is {MAX_CORRELATED}. "
            "Group some of them under parents in [traits]."
        )
    below = graph_of(parents, {}, ()).below
    for one, other in combinations(members, 2):
        if bool(parents[one]) != bool(parents[other]):
            child, root = (one, other) if parents[one] else (other, one)
            raise InputError(
                f'correlated: "{child}" has the parent "{parents[child][0]}", and "{root}" has '
                "none. A list holds traits without a parent, or traits whose residuals correlate. "
                'Write several as [["x", "y"], ["v", "w"]].'
            )
        if below[order.index(one), order.index(other)]:
            raise InputError(
                f'correlated: "{one}" descends from "{other}", so its residual cannot correlate '
                "with that trait's. Remove one of the two."
            )
    return members


def graph_of(parents: Parents, fixed: Mapping[Edge, float], sets: Sets) -> TraitGraph:
    number = {trait: t for t, trait in enumerate(parents)}
    edges = [(trait, above[0] if above else "") for trait, above in parents.items()]
    edges += [(trait, parent) for trait, above in parents.items() for parent in above[1:]]
    return TraitGraph(
        child=np.array([number[child] for child, _ in edges]),
        parent=np.array([number.get(parent, -1) for _, parent in edges]),
        given=np.array([fixed.get(edge, np.nan) if edge[1] else 0.0 for edge in edges]),
        sets=tuple(tuple(number[trait] for trait in members) for members in sets),
    )


def outline(parents: Parents) -> Iterator[tuple[int, str, str]]:
    """(depth, trait, parent) from the roots down. A trait stands under each of its parents, and
    its own children under the first."""
    children = children_of(parents)

    def rows(depth: int, trait: str, parent: str) -> Iterator[tuple[int, str, str]]:
        yield depth, trait, parent
        if not parent or parent == parents[trait][0]:
            for child in children.get(trait, ()):
                yield from rows(depth + 1, child, trait)

    for trait in parents:
        if not parents[trait]:
            yield from rows(0, trait, "")
