"""The report's figures, as SVG images. Their number and size are bounded for any fit."""

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from matplotlib import style
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from hmirt_dask._analyses.checks.traits import THETA
from hmirt_dask._messages import tr, translatable, with_marks
from hmirt_dask._results import diagram, drawing
from hmirt_dask._results.report.contents import Contents, raw_beside_scores
from hmirt_dask._results.report.tables import group_name
from hmirt_dask._results.summary import recoveries
from hmirt_dask._results.wording import in_words, parameter_word

MOST_TRAITS = 12
"""Traits with figures of their own."""

_WHOLE_TEST = 0.75
"""The information of all of a trait's items is shown if the mean sheet has this share of them."""
_SMALL = (3.6, 2.2)
_SQUARE = (3.6, 2.85)
_WIDE = (4.4, 2.15)
_TALL = (4.8, 4.4)
_AGAINST = {
    "true": translatable("Scores on {trait} against the true ones"),
    "official": translatable("Scores on {trait} against the official ones"),
}
_STYLE = {"font.size": 9, "axes.titlesize": 10, "svg.fonttype": "none", "svg.hashsalt": "hmirt"}


class Image(NamedTuple):
    source: str
    description: str


class _LocalTicks(ScalarFormatter):
    """Matplotlib's own option for this would need the locale installed, and set for the process."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return with_marks(super().__call__(x, pos))

    def get_offset(self) -> str:
        return with_marks(super().get_offset())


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
            for axis in (axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)):
                if isinstance(axis.get_major_formatter(), ScalarFormatter):
                    axis.set_major_formatter(_LocalTicks())
            # `savefig` would lay the figure out and draw it twice.
            figure.set_dpi(144)
            FigureCanvasSVG(figure).print_svg(svg, metadata={"Date": None})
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
        size = diagram.tree_size(design)
        gallery.add("traits", tr("The trait tree"), size, diagram.draw_tree, contents.fit)
        size = drawing.correlations_size(len(design.traits))
        about = tr("Correlations between traits")
        gallery.add("traits", about, size, drawing.draw_correlations, contents.traits)
    if checked and not (contents.subjects and contents.subjects.ids):
        gallery.add("persons", tr("Person fit"), _SMALL, drawing.draw_person_fit, checked.persons)
    if checked and checked.simulated is not None:
        for kind, recovery in recoveries(checked.simulated).items():
            about = tr("Estimates against the truth: {parameter}", parameter=parameter_word(kind))
            gallery.add("true", about, _SQUARE, drawing.draw_recovery, kind, recovery)
    for draws, label in contents.traces:
        name = in_words(label)
        about = tr("Trace of the {parameter}", parameter=name)
        gallery.add("traces", about, _SMALL, drawing.draw_trace, draws, name, label.parameter)
    return gallery


def _of_scores(gallery: Gallery, contents: Contents, t: int) -> None:
    trait = contents.design.traits[t]
    title = contents.exam.titles[trait]
    binned = replace(contents.scores[trait], trait=title)
    if t < contents.design.n_first:
        _of_scale(gallery, contents, t)
    else:
        about = tr("Scores on {trait}", trait=title)
        gallery.add("upper", about, _SMALL, drawing.draw_scores, binned, contents.scale.digits)
    if binned.reference and binned.joint is not None:
        is_linked = contents.scale.is_enem and trait not in contents.scale.unlinked
        about = tr(_AGAINST[binned.reference], trait=title)
        gallery.add(binned.reference, about, _SQUARE, drawing.draw_agreement, binned, is_linked)


def _of_scale(gallery: Gallery, contents: Contents, t: int) -> None:
    design = contents.design
    steps = contents.parameters.steps
    binned = contents.scores[design.traits[t]]
    title = contents.exam.titles[design.traits[t]]
    own = design.loads[:, t]
    at = np.nonzero(np.isfinite(steps) & own[:, None])
    items = [design.items[i] for i in at[0]]
    labels, colour = contents.exam.map_labels(items)
    names = [
        f"{label}.{k + 1}" if design.graded[i] else label
        for label, i, k in zip(labels, *at, strict=True)
    ]
    sides = [tr("{people} (abler above)", people=contents.exam.people), tr("items (harder above)")]
    if colour:
        sides[1] += "\n" + tr("by position in the {colour} booklet", colour=drawing.plain(colour))
    scale = contents.scale.endless(t)
    gallery.add(
        f"map-{t}",
        tr("Wright map of {trait}", trait=title),
        _TALL,
        drawing.draw_wright_map,
        binned,
        scale(steps[at]),
        names,
        sides,
        scale.unit,
    )

    answers = contents.checked.classical.answered[own].mean() if contents.checked else 0
    is_whole = answers >= _WHOLE_TEST * binned.marginal.total
    about = tr("The standard error along the scale of {trait}", trait=title)
    error = contents.items["test_information"].values[t].clip(1e-6) ** -0.5
    expected = np.array([scale(THETA), scale.sd(THETA, error)]) if is_whole else None
    gallery.add(f"scale-{t}", about, _WIDE, drawing.draw_errors, binned, expected)
    if pairs := raw_beside_scores(contents.subjects, t):
        label = tr("raw score") if pairs.in_points else tr("raw score, in % of the items answered")
        gallery.add(
            f"scale-{t}",
            tr("Raw scores beside ours on {trait}", trait=title),
            _WIDE,
            drawing.draw_raw,
            pairs.raw,
            pairs.score,
            label,
        )


def _of_population(gallery: Gallery, contents: Contents, t: int) -> None:
    design = contents.design
    title = contents.exam.titles[design.traits[t]]
    for section, groups in ("groups", contents.modelled), ("by", contents.compared):
        if groups and len(known := np.flatnonzero(np.isfinite(groups.mean.mean[:-1, t]))) > 1:
            gallery.add(
                section,
                tr("The groups' means on {trait}", trait=title),
                drawing.groups_size(len(known)),
                drawing.draw_groups,
                title,
                [group_name(groups.column, groups.labels[g]) for g in known],
                groups.mean.at((known, t)),
            )
    if contents.checked and t < design.n_first and (found := contents.checked.traits[t]).shape:
        about = tr("The population on {trait}", trait=title)
        gallery.add(
            "whole", about, _SMALL, drawing.draw_population, found.trait, THETA, found.density
        )
