"""The items' curves, as small SVG drawings that the templates fill in.

Matplotlib would take a tenth of a second and 15 kB for each of hundreds of curves. In the units of
a drawing, θ of -4 to 4 spans 640 and a probability spans 360.
"""

from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from hmirt_dask._analyses.checks.traits import THETA
from hmirt_dask._messages import localized, tr
from hmirt_dask._model.items.table import CategoryRows
from hmirt_dask._posterior.moments import item_variables
from hmirt_dask._results.drawing import LEAST_IN_BIN
from hmirt_dask._results.report.contents import Contents
from hmirt_dask._results.report.items import ItemListing
from hmirt_dask._results.report.tables import number

_MOST_CATEGORY_CURVES = 2_000
"""In all. Each takes about 750 bytes."""
_LABEL_WIDTH = 16
"""Of a character. A category whose label would touch its neighbour's has none."""


class Card(NamedTuple):
    """An item's curve, with what a reader needs beside it.

    `curve` and `information` are points, `facts` are (label, value), and `dots` (x, y, radius).
    `home` is the trait whose scale the axis has.
    """

    number: int
    name: str
    about: str
    home: int
    flag: str
    is_faulty: bool
    facts: list[tuple[str, str]]
    curve: str
    information: str
    dots: list[tuple[int, ...]]


def cards_of(contents: Contents, items: ItemListing, chosen: np.ndarray) -> list[Card]:
    curve = contents.items["curve"].values
    information = contents.items["information"].values
    parameters = contents.parameters
    difficulty = contents.scale.of_items(parameters.home, parameters.difficulty)
    measures = [
        (tr("difficulty"), difficulty, contents.scale.digits),
        (tr("discrimination"), parameters.discrimination, 2),
    ]
    if contents.checked:
        classical = contents.checked.classical
        measures[:0] = [
            (tr("proportion correct"), classical.proportion, 2),
            (tr("item-rest"), classical.item_rest, 2),
        ]
        bins = [contents.items[key].values for key in ("count", "bin_theta", "observed")]
    cards = []
    for i in chosen.tolist():
        name = contents.design.items[i]
        facts = [(k, number(x[i], digits)) for k, x, digits in measures if np.isfinite(x[i])]
        if rival := items.rivals.get(name):
            facts += [(tr("key"), items.keys.get(name, "")), (tr("the abler choose"), rival)]
        cards.append(
            Card(
                number=i,
                name=name,
                about=_about(contents, i),
                home=parameters.home[i],
                flag=items.flags[i],
                is_faulty=i in items.faulty,
                facts=facts,
                curve=_points(curve[i]),
                information=_points(information[i] / max(information[i].max(), 1)),
                dots=_dots(*(values[i] for values in bins)) if contents.checked else [],
            )
        )
    return cards


def _about(contents: Contents, item: int) -> str:
    design = contents.design
    trait = contents.exam.titles[design.traits[contents.parameters.home[item]]]
    places = ", ".join(contents.exam.places(design.items[item]))
    return " · ".join(filter(None, [trait if design.n_first > 1 else "", places]))


class CategoryLine(NamedTuple):
    """One category's curve, with any `label` at (`x`, `y`), above its peak. `hue` is in degrees."""

    points: str
    hue: int
    label: str
    x: int
    y: int


class CategoryCard(NamedTuple):
    name: str
    about: str
    home: int
    lines: list[CategoryLine]


def category_cards(contents: Contents, items: ItemListing) -> list[CategoryCard]:
    """The chance of each category of the graded items, at the parameters' posterior means."""
    design = contents.design
    values = contents.parameters.values
    graded = items.detailed[design.graded[items.detailed]]
    graded = graded[design.categories[graded].cumsum() <= _MOST_CATEGORY_CURVES]
    if not len(graded):
        return []
    rows = CategoryRows(design.categories[graded], design.kinds[graded])
    slope = item_variables(design, values)[1][graded]
    chances = rows.probabilities(np.outer(slope, THETA), values.cuts[graded], values.c[graded])
    return [
        CategoryCard(
            design.items[i],
            _about(contents, i),
            contents.parameters.home[i],
            _category_lines(design.codes[i], own),
        )
        for i, own in zip(graded.tolist(), np.split(chances, rows.first[1:]), strict=True)
    ]


def _category_lines(codes: tuple[float, ...], chances: np.ndarray) -> list[CategoryLine]:
    """From blue for the first category to red for the last."""
    hues = np.linspace(220, 0, len(codes)).astype(int).tolist()
    peaks = zip(*_scaled(THETA[chances.argmax(axis=1)], chances.max(axis=1)), strict=True)
    lines: list[CategoryLine] = []
    for code, own, hue, (x, y) in zip(codes, chances, hues, peaks, strict=True):
        label = localized(code, "g")
        half = _LABEL_WIDTH * len(label) // 2
        x = min(max(x, half + 8), 640 - half)
        line = CategoryLine(_points(own, every=1), hue, label, x, y - 8)
        is_crowded = any(_touch(line, other) for other in lines if other.label)
        lines.append(line._replace(label="") if is_crowded else line)
    return lines


def _touch(one: CategoryLine, other: CategoryLine) -> bool:
    width = _LABEL_WIDTH * len(one.label + other.label) / 2
    return abs(one.x - other.x) < width and abs(one.y - other.y) < 1.5 * _LABEL_WIDTH


def axes_of(contents: Contents) -> list[list[tuple[int, str]]]:
    """For each first-level trait, the (x, label) of round numbers on the page's scale."""
    axes = []
    for t in range(contents.design.n_first):
        scale = contents.scale.endless(t)
        low, high = scale(np.array([-4, 4]))
        ticks = MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(low, high)
        ticks = ticks[(low <= ticks) & (ticks <= high)]
        places = _scaled(scale.inverse(ticks), ticks)[0]
        axes.append([(x, localized(tick, "zg")) for x, tick in zip(places, ticks, strict=True)])
    return axes


def _dots(count: np.ndarray, theta: np.ndarray, observed: np.ndarray) -> list[tuple[int, ...]]:
    """Bins that are too thin to show, as in a class, are merged from the left until they can."""
    dots = []
    sums = np.zeros(3)
    for row in np.nan_to_num(np.column_stack([count, count * theta, count * observed])):
        sums = sums + row
        if sums[0] >= LEAST_IN_BIN:
            dots.append(sums)
            sums = np.zeros(3)
    if not dots:
        return []
    members, x, y = np.array(dots).T
    radius = (5 + 7 * np.sqrt(members / members.max())).astype(int).tolist()
    return list(zip(*_scaled(x / members, y / members), radius, strict=True))


def _scaled(theta: np.ndarray, share: np.ndarray) -> tuple[list[int], list[int]]:
    x = 80 * (theta.clip(-4, 4) + 4)
    y = 360 * (1 - share)
    return x.round().astype(int).tolist(), y.round().astype(int).tolist()


def _points(share: np.ndarray, every: int = 2) -> str:
    """Of a curve along `THETA`."""
    points = zip(*_scaled(THETA[::every], share[::every]), strict=True)
    return " ".join(f"{x},{y}" for x, y in points)
