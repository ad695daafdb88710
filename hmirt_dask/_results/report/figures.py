"""The report's figures, as SVG images. Their number and size are bounded for any fit."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib import style
from matplotlib.figure import Figure

from hmirt_dask._model.labels import WORDS
from hmirt_dask._results.drawing import (
    correlations_size,
    draw_agreement,
    draw_correlations,
    draw_errors,
    draw_groups,
    draw_person_fit,
    draw_population,
    draw_raw,
    draw_recovery,
    draw_scores,
    draw_trace,
    draw_tree,
    draw_wright_map,
    groups_size,
    recoverable,
    short,
    tree_size,
)
from hmirt_dask._results.report.contents import Contents, beside
from hmirt_dask._results.report.tables import group_name

MOST_TRAITS = 12
"""Traits with figures of their own."""

_WHOLE_TEST = 0.75
"""The information of all of a trait's items is shown if the mean sheet has this share of them."""
_SMALL = (3.6, 2.2)
_SQUARE = (3.6, 2.7)
_WIDE = (4.4, 2.15)
_TALL = (4.8, 4.4)
_AGAINST = {
    "true": "Scores on {trait} against the true ones",
    "official": "Scores on {trait} against the official ones",
}
_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "svg.fonttype": "none",
    "svg.hashsalt": "hmirt",
}


class Image(NamedTuple):
    source: str
    description: str


class _FigurePlan(NamedTuple):
    section: str
    description: str
    draw: Callable[..., Any]
    size: tuple[float, float] = _SMALL


def draw_figures(found: Contents) -> dict[str, list[Image]]:
    """By section of the page. A first-level trait's are under "map-k" and "scale-k"."""
    images: dict[str, list[Image]] = {}
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        # The browser sets the text, in its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        for part in _of_traits, _of_all:
            for plan in part(found):
                images.setdefault(plan.section, []).append(_image(plan))
    return images


def _of_traits(found: Contents) -> Iterator[_FigurePlan]:
    design, population = found.design, found.population
    for t in found.trait_order[:MOST_TRAITS]:
        title = found.exam.titles[design.traits[t]]
        if binned := found.scores.get(design.traits[t]):
            binned = replace(binned, trait=title)
            if t < design.n_first:
                yield from _of_scale(found, t)
            else:
                yield _FigurePlan("upper", f"Scores on {title}", partial(draw_scores, binned))
            if binned.reference and binned.joint is not None:
                about = _AGAINST[binned.reference].format(trait=title)
                yield _FigurePlan(binned.reference, about, partial(draw_agreement, binned), _SQUARE)
        if population and len(population.groups) > 1:
            names = [group_name(design.regression, label) for label in population.groups]
            own = population.mean.at((slice(len(names)), t))
            draw = partial(draw_groups, title, names, own.mean, (own.lower, own.upper))
            yield _FigurePlan(
                "groups", f"The groups' means on {title}", draw, groups_size(len(names))
            )
        tests = found.checked and t < design.n_first and found.checked.tests.isel(trait=t)
        if tests and tests["flag"].item() not in ("", "guessing"):
            yield _FigurePlan(
                "whole", f"The population on {title}", partial(draw_population, tests)
            )


def _of_scale(found: Contents, t: int) -> Iterator[_FigurePlan]:
    design = found.design
    parameters = found.parameters
    trait = found.design.traits[t]
    binned = found.scores[trait]
    title = found.exam.titles[trait]
    own = design.loads[:, t]
    at = np.nonzero(np.isfinite(parameters.steps) & own[:, None])
    names = [
        f"{design.items[i]}.{k + 1}" if design.graded[i] else design.items[i]
        for i, k in zip(*at, strict=True)
    ]
    draw = partial(draw_wright_map, binned, parameters.steps[at], names, found.exam.people)
    yield _FigurePlan(f"map-{t}", f"Wright map of {title}", draw, _TALL)

    answers = found.checked.classical.answered[own].mean() if found.checked else 0
    test = found.items["theta"].values, found.items["test_information"].values[t]
    whole = answers >= _WHOLE_TEST * binned.marginal.total
    draw = partial(draw_errors, binned, test if whole else None)
    yield _FigurePlan(f"scale-{t}", f"The standard error along the scale of {title}", draw, _WIDE)
    if pairs := beside(found.sheets, t):
        label = "raw score" if pairs.in_points else "raw score, in % of the items answered"
        draw = partial(draw_raw, pairs.raw, pairs.score, label)
        yield _FigurePlan(f"scale-{t}", f"Raw scores beside ours on {title}", draw, _WIDE)


def _of_all(found: Contents) -> Iterator[_FigurePlan]:
    design, checked = found.design, found.checked
    if len(design.traits) > 1:
        yield _FigurePlan(
            "traits", "The trait tree", partial(draw_tree, found.fit), tree_size(design)
        )
        draw = partial(draw_correlations, found.traits)
        size = correlations_size(len(design.traits))
        yield _FigurePlan("traits", "Correlations between traits", draw, size)
    if checked and not (found.sheets and found.sheets.ids):
        yield _FigurePlan("persons", "Person fit", partial(draw_person_fit, checked.persons))
    if checked and (table := checked.simulated) is not None:
        for kind in dict.fromkeys(table["parameter"].values[recoverable(table)]):
            about = f"Estimates against the truth: {WORDS.get(kind, kind)}"
            yield _FigurePlan("true", about, partial(draw_recovery, table, kind), _SQUARE)
    for trace in found.traces:
        yield _FigurePlan("traces", f"Trace of the {trace.name}", partial(draw_trace, *trace))


def _image(plan: _FigurePlan) -> Image:
    figure = Figure(plan.size, layout="constrained")
    svg = io.BytesIO()
    plan.draw(ax=figure.subplots())
    figure.savefig(svg, format="svg", dpi=144, metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    return Image(source, short(plan.description, 120))
