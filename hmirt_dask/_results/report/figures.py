"""The report's figures, as SVG images. Their number and size are bounded for any fit."""

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from matplotlib import style
from matplotlib.figure import Figure

from hmirt_dask._analyses.checks.traits import THETA
from hmirt_dask._model.items.families import WORDS
from hmirt_dask._results import drawing
from hmirt_dask._results.report.contents import Contents, raw_beside_scores
from hmirt_dask._results.report.tables import group_name
from hmirt_dask._results.summary import recoveries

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
_STYLE = {"font.size": 9, "axes.titlesize": 10, "svg.fonttype": "none", "svg.hashsalt": "hmirt"}


class Image(NamedTuple):
    source: str
    description: str


class Gallery(dict[str, list[Image]]):
    """By section of the page. A first-level trait's are under "map-k" and "scale-k"."""

    def add(
        self,
        section: str,
        description: str,
        size: tuple[float, float],
        draw: Callable[..., None],
        *data: object,
    ) -> None:
        """`draw(ax, *data)` makes the section's next image."""
        svg = io.BytesIO()
        with style.context(["default", _STYLE]), warnings.catch_warnings():
            # The browser sets the text, in its own fonts.
            warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
            figure = Figure(size, layout="constrained")
            draw(drawing.without_frame(figure.subplots()), *data)
            figure.savefig(svg, format="svg", dpi=144, metadata={"Date": None})
        source = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
        self.setdefault(section, []).append(Image(source, drawing.short(description, 120)))


def draw_figures(contents: Contents) -> Gallery:
    gallery = Gallery()
    design = contents.design
    checked = contents.checked
    for t in contents.trait_order[:MOST_TRAITS]:
        if design.traits[t] in contents.scores:
            _of_scores(gallery, contents, t)
        _of_population(gallery, contents, t)
    if len(design.traits) > 1:
        gallery.add(
            "traits", "The trait tree", drawing.tree_size(design), drawing.draw_tree, contents.fit
        )
        size = drawing.correlations_size(len(design.traits))
        gallery.add(
            "traits",
            "Correlations between traits",
            size,
            drawing.draw_correlations,
            contents.traits,
        )
    if checked and not (contents.subjects and contents.subjects.ids):
        gallery.add("persons", "Person fit", _SMALL, drawing.draw_person_fit, checked.persons)
    if checked and checked.simulated is not None:
        for kind, recovery in recoveries(checked.simulated).items():
            about = f"Estimates against the truth: {WORDS.get(kind, kind)}"
            gallery.add("true", about, _SQUARE, drawing.draw_recovery, kind, recovery)
    for trace in contents.traces:
        gallery.add("traces", f"Trace of the {trace.name}", _SMALL, drawing.draw_trace, *trace)
    return gallery


def _of_scores(gallery: Gallery, contents: Contents, t: int) -> None:
    trait = contents.design.traits[t]
    title = contents.exam.titles[trait]
    binned = replace(contents.scores[trait], trait=title)
    if t < contents.design.n_first:
        _of_scale(gallery, contents, t)
    else:
        gallery.add("upper", f"Scores on {title}", _SMALL, drawing.draw_scores, binned)
    if binned.reference and binned.joint is not None:
        about = _AGAINST[binned.reference].format(trait=title)
        gallery.add(binned.reference, about, _SQUARE, drawing.draw_agreement, binned)


def _of_scale(gallery: Gallery, contents: Contents, t: int) -> None:
    design = contents.design
    steps = contents.parameters.steps
    binned = contents.scores[design.traits[t]]
    title = contents.exam.titles[design.traits[t]]
    own = design.loads[:, t]
    at = np.nonzero(np.isfinite(steps) & own[:, None])
    names = [
        f"{design.items[i]}.{k + 1}" if design.graded[i] else design.items[i]
        for i, k in zip(*at, strict=True)
    ]
    gallery.add(
        f"map-{t}",
        f"Wright map of {title}",
        _TALL,
        drawing.draw_wright_map,
        binned,
        steps[at],
        names,
        contents.exam.people,
    )

    answers = contents.checked.classical.answered[own].mean() if contents.checked else 0
    is_whole = answers >= _WHOLE_TEST * binned.marginal.total
    about = f"The standard error along the scale of {title}"
    information = contents.items["test_information"][t] if is_whole else None
    gallery.add(f"scale-{t}", about, _WIDE, drawing.draw_errors, binned, information)
    if pairs := raw_beside_scores(contents.subjects, t):
        label = "raw score" if pairs.in_points else "raw score, in % of the items answered"
        gallery.add(
            f"scale-{t}",
            f"Raw scores beside ours on {title}",
            _WIDE,
            drawing.draw_raw,
            pairs.raw,
            pairs.score,
            label,
        )


def _of_population(gallery: Gallery, contents: Contents, t: int) -> None:
    design = contents.design
    population = contents.population
    title = contents.exam.titles[design.traits[t]]
    if population and len(population.groups) > 1:
        names = [group_name(design.regression, label) for label in population.groups]
        size = drawing.groups_size(len(names))
        gallery.add(
            "groups",
            f"The groups' means on {title}",
            size,
            drawing.draw_groups,
            title,
            names,
            population.mean.at((slice(len(names)), t)),
        )
    if contents.checked and t < design.n_first and (found := contents.checked.traits[t]).shape:
        about = f"The population on {title}"
        gallery.add(
            "whole", about, _SMALL, drawing.draw_population, found.trait, THETA, found.density
        )
