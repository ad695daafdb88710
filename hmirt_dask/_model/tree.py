"""The tree of traits: its order, and whether its λ are identified."""

from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

from hmirt_dask._errors import InputError, some
from hmirt_dask._model.limits import MAX_CORRELATED, MAX_TRAITS
from hmirt_dask._model.values import hint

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
    height = dict.fromkeys(first, 0)
    for trait in order:
        if trait in children:
            height[trait] = 1 + max(height[child] for child in children[trait])
    return {trait: parent.get(trait) for trait in sorted(known, key=height.__getitem__)}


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
