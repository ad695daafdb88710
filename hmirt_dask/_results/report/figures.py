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

from hmirt_dask import plots
from hmirt_dask._model.labels import WORDS
from hmirt_dask._results.report.comparisons import group_name
from hmirt_dask._results.report.findings import Findings
from hmirt_dask._results.report.scores import in_order
from hmirt_dask._results.report.sheets import beside
from hmirt_dask.plots._axes import short
from hmirt_dask.plots._checks import draw_population
from hmirt_dask.plots._parameters import draw_recovery, draw_trace, recoverable
from hmirt_dask.plots._scale import draw_errors, draw_groups, draw_raw, draw_wright_map, groups_size
from hmirt_dask.plots._scores import draw_agreement, draw_scores
from hmirt_dask.plots._traits import correlations_size, draw_correlations, tree_size

MOST_TRAITS = 12
"""Traits with figures of their own."""

_WHOLE_TEST = 0.75
"""The information of all of a trait's items is shown if the mean sheet has this share of them."""
_SMALL, _SQUARE, _WIDE, _TALL = (3.6, 2.2), (3.6, 2.7), (4.4, 2.15), (4.8, 4.4)
_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "svg.fonttype": "none",
    "svg.hashsalt": "hmirt",
}


class Image(NamedTuple):
    source: str
    description: str


class _Plan(NamedTuple):
    section: str
    description: str
    draw: Callable[..., Any]
    size: tuple[float, float] = _SMALL


def figures(found: Findings) -> dict[str, list[Image]]:
    """By section of the page. A first-level trait's are under "map-k" and "scale-k"."""
    images: dict[str, list[Image]] = {}
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        # The browser sets the text, in its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        for part in _of_traits, _of_all:
            for plan in part(found):
                images.setdefault(plan.section, []).append(_image(plan))
    return images


def _of_traits(found: Findings) -> Iterator[_Plan]:
    design, population = found.design, found.population
    for t in in_order(found)[:MOST_TRAITS]:
        title = found.exam.titles[design.traits[t]]
        if binned := found.scores.get(design.traits[t]):
            binned = replace(binned, trait=title)
            if t < design.n_first:
                yield from _of_scale(found, t)
            else:
                yield _Plan("upper", f"Scores on {title}", partial(draw_scores, binned))
            if binned.reference and binned.joint is not None:
                about = f"Scores on {title} against the {binned.reference} ones"
                yield _Plan(binned.reference, about, partial(draw_agreement, binned), _SQUARE)
        if population and len(population.groups) > 1:
            names = [group_name(design.regression, label) for label in population.groups]
            own = population.mean.at((slice(len(names)), t))
            draw = partial(draw_groups, title, names, own.mean, (own.lower, own.upper))
            yield _Plan("groups", f"The groups' means on {title}", draw, groups_size(len(names)))
        tests = found.checked and t < design.n_first and found.checked.tests.isel(trait=t)
        if tests and tests["flag"].item() not in ("", "guessing"):
            yield _Plan("whole", f"The population on {title}", partial(draw_population, tests))


def _of_scale(found: Findings, t: int) -> Iterator[_Plan]:
    design, parameters, trait = found.design, found.parameters, found.design.traits[t]
    binned, title, own = found.scores[trait], found.exam.titles[trait], design.loads[:, t]
    at = np.nonzero(np.isfinite(parameters.steps) & own[:, None])
    names = [
        design.items[i] + f".{k + 1}" * int(design.graded[i]) for i, k in zip(*at, strict=True)
    ]
    draw = partial(draw_wright_map, binned, parameters.steps[at], names, found.exam.people)
    yield _Plan(f"map-{t}", f"Wright map of {title}", draw, _TALL)

    answers = found.checked.classical.answered[own].mean() if found.checked else 0
    test = found.items["theta"].values, found.items["test_information"].values[t]
    whole = answers >= _WHOLE_TEST * binned.alone.counts.sum()
    draw = partial(draw_errors, binned, test if whole else None)
    yield _Plan(f"scale-{t}", f"The standard error along the scale of {title}", draw, _WIDE)
    if pairs := beside(found.sheets, t):
        label = "raw score" if pairs.in_points else "raw score, in % of the items answered"
        draw = partial(draw_raw, pairs.raw, pairs.score, label)
        yield _Plan(f"scale-{t}", f"Raw scores beside ours on {title}", draw, _WIDE)


def _of_all(found: Findings) -> Iterator[_Plan]:
    design, checked = found.design, found.checked
    if len(design.traits) > 1:
        yield _Plan("traits", "The trait tree", partial(plots.tree, found.fit), tree_size(design))
        draw, size = partial(draw_correlations, found.traits), correlations_size(len(design.traits))
        yield _Plan("traits", "Correlations between traits", draw, size)
    if checked and not (found.sheets and found.sheets.ids):
        yield _Plan("persons", "Person fit", partial(plots.person_fit, checked.persons))
    if checked and (table := checked.simulated) is not None:
        for kind in dict.fromkeys(table["parameter"].values[recoverable(table)]):
            about = f"Estimates against the truth: {WORDS.get(kind, kind)}"
            yield _Plan("true", about, partial(draw_recovery, table, kind), _SQUARE)
    for trace in found.traces:
        yield _Plan("traces", f"Trace of the {trace.name}", partial(draw_trace, *trace))


def _image(plan: _Plan) -> Image:
    figure, svg = Figure(plan.size, layout="constrained"), io.BytesIO()
    plan.draw(ax=figure.subplots())
    figure.savefig(svg, format="svg", dpi=144, metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    return Image(source, short(plan.description, 120))
