"""An item's curve as a small SVG drawing, with what a reader needs beside it.

Matplotlib would take a tenth of a second and 15 kB for each of hundreds of curves.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._results.report.findings import Findings
from hmirt_dask._results.report.items import Items
from hmirt_dask._results.report.tables import number
from hmirt_dask.plots._checks import LEAST_IN_BIN


class Dot(NamedTuple):
    x: int
    y: int
    radius: int


class Card(NamedTuple):
    """`curve` and `information` are points, and `facts` are (label, value) pairs."""

    number: int
    name: str
    about: str
    flag: str
    facts: list[tuple[str, str]]
    curve: str
    information: str
    dots: list[Dot]


def cards_of(found: Findings, items: Items, chosen: np.ndarray) -> list[Card]:
    theta, curve, information = (found.items[k].values for k in ("theta", "curve", "information"))
    design, exam, parameters, cards = found.design, found.exam, found.parameters, []
    measures = {"difficulty": parameters.difficulty, "discrimination": parameters.discrimination}
    if found.checked:
        counted = found.checked.classical
        measures = {
            "proportion correct": counted.proportion,
            "item-rest": counted.item_rest,
        } | measures
        bins = [found.items[key].values for key in ("count", "bin_theta", "observed")]
    for i in chosen.tolist():
        name, trait = design.items[i], exam.titles[design.traits[parameters.home[i]]]
        about = [trait] * (design.n_first > 1) + [", ".join(exam.places(name))]
        facts = [(k, number(x[i], 2)) for k, x in measures.items() if np.isfinite(x[i])]
        if rival := items.rivals.get(name):
            facts += [("key", items.keys.get(name, "")), ("the abler choose", rival)]
        cards.append(
            Card(
                number=i,
                name=name,
                about=" · ".join(filter(None, about)),
                flag=items.flags[i],
                facts=facts,
                curve=_points(theta, curve[i]),
                information=_points(theta, information[i] / max(information[i].max(), 1)),
                dots=_dots(*(values[i] for values in bins)) if found.checked else [],
            )
        )
    return cards


def _dots(count: np.ndarray, theta: np.ndarray, observed: np.ndarray) -> list[Dot]:
    """Bins that are too thin to show, as in a class, are merged from the left until they can."""
    dots, sums = [], np.zeros(3)
    for row in np.nan_to_num(np.column_stack([count, count * theta, count * observed])):
        sums = sums + row
        if sums[0] >= LEAST_IN_BIN:
            dots.append(sums)
            sums = np.zeros(3)
    if not dots:
        return []
    members, x, y = np.array(dots).T
    radius = (5 + 7 * np.sqrt(members / members.max())).astype(int).tolist()
    return list(map(Dot, *_scaled(x / members, y / members), radius))


def _scaled(theta: np.ndarray, share: np.ndarray) -> tuple[list[int], list[int]]:
    """In the units of the template's frame, where θ of -4 to 4 spans 640 and a share spans 360."""
    x, y = 80 * (theta.clip(-4, 4) + 4), 360 * (1 - share)
    return x.round().astype(int).tolist(), y.round().astype(int).tolist()


def _points(theta: np.ndarray, share: np.ndarray) -> str:
    return " ".join(f"{x},{y}" for x, y in zip(*_scaled(theta[::2], share[::2]), strict=True))
