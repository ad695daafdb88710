"""What a board decides by: the composites, cuts and numbers of places that a user asks for."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hmirt_dask._errors import InputError, some
from hmirt_dask._model import values

Request = str | Sequence[str] | Mapping[str, Any] | None
"""As on the command line, once or several times, or as a mapping by name."""

_EXAMPLES = {"--composite": "'sisu: CH=1, MT=4'", "--cut": "'MT=0.8'", "--places": "'MT=500'"}


@dataclass
class Criterion:
    """A trait or a composite: the mean of some `traits`, by `weights` that sum to 1.

    cuts  Ascending, on the exported scale.
    """

    name: str
    traits: np.ndarray
    weights: np.ndarray
    is_composite: bool
    cuts: list[float] = field(default_factory=list)
    places: int | None = None


def read_criteria(
    traits: Sequence[str], composite: Request, cut: Request, places: Request
) -> list[Criterion]:
    """The composites, and then the traits that have cuts or places."""
    known = {
        trait: Criterion(trait, np.array([t]), np.ones(1), False) for t, trait in enumerate(traits)
    }
    found = {}
    for name, weights in _composites(composite):
        if name in known:
            raise InputError(f'--composite: "{name}" already names a trait or a composite.')
        known[name] = found[name] = _composite(name, weights, traits)

    def named(name: str, option: str) -> Criterion:
        return found.setdefault(name, known[_one_of(list(known), name, option)])

    for name, value in _pairs(cut, "--cut"):
        criterion = named(name, "--cut")
        if (number := values.number(value, f"--cut: the cut of {name}")) in criterion.cuts:
            raise InputError(f"--cut: {name} has the cut {value} twice. Keep one.")
        criterion.cuts = sorted([*criterion.cuts, number])
    for name, value in _pairs(places, "--places"):
        criterion = named(name, "--places")
        if criterion.places:
            raise InputError(f"--places: {name} has more than one number of places. Keep one.")
        criterion.places = values.whole(value, f"--places: the number for {name}", 1, 2**31 - 1)
    return list(found.values())


def _one_of(known: Sequence[str], name: str, place: str) -> str:
    if name not in known:
        raise InputError(
            f'{place}: there is no "{name}".{values.hint(name, known)} The names are {some(known)}.'
        )
    return name


def _composites(request: Request) -> list[tuple[str, Request]]:
    if request is None or isinstance(request, Mapping):
        return list(values.table(request, "--composite").items())
    found: list[tuple[str, Request]] = []
    for text in map(str, values.sequence(request)):
        name, _, weights = map(values.plain, text.partition(":"))
        if not (name and weights):
            raise _unreadable("--composite", text)
        found.append((name, weights))
    return found


def _composite(name: str, request: Request, traits: Sequence[str]) -> Criterion:
    place = f"--composite {name}"
    weights: dict[int, float] = {}
    for trait, value in _pairs(request, "--composite"):
        if (t := traits.index(_one_of(traits, trait, place))) in weights:
            raise InputError(f"{place}: {trait} has more than one weight. Keep one.")
        weights[t] = values.number(value, f"{place}: the weight of {trait}", 0)
    if not (used := {t: weight for t, weight in weights.items() if weight}):
        raise InputError(f"{place}: no trait has a weight above 0.")
    shares = np.array(list(used.values())) / sum(used.values())
    return Criterion(name, np.array(list(used)), shares, True)


def _pairs(request: Request, option: str) -> list[tuple[str, Any]]:
    """Names and values. In 'x=1, 2, y=3' the name x has two values."""
    if request is None or isinstance(request, Mapping):
        table = values.table(request, option)
        return [(name, value) for name in table for value in values.sequence(table[name])]
    pairs = []
    for text in map(str, values.sequence(request)):
        if re.search(r"=\s*[+-]?\d+,\d+\s*($|,[^,]*=|, )", text):
            raise InputError(
                f"{option}: the comma in {values.shown(text)} may be part of a number. Write a "
                "fraction as 0.8 and a thousand as 1000, or a list as 450, 550 with a space."
            )
        name = ""
        for part in text.split(","):
            before, equals, value = part.rpartition("=")
            name = values.plain(before) if equals else name
            if not (name and re.fullmatch(r"\s*[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?\s*", value)):
                raise _unreadable(option, text)
            pairs.append((name, int(value) if value.strip().isdigit() else float(value)))
    return pairs


def _unreadable(option: str, text: str) -> InputError:
    return InputError(
        f"{option}: {values.shown(text)} cannot be read. Write it as {_EXAMPLES[option]}."
    )
