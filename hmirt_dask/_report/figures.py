"""The report's figures, as SVG images. Their number and size are bounded for any fit."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import style
from matplotlib.figure import Figure

from hmirt_dask import plots
from hmirt_dask._report.findings import Findings
from hmirt_dask._results.histograms import binned_scores
from hmirt_dask._results.source import has_scores
from hmirt_dask.plots._axes import short
from hmirt_dask.plots._checks import draw_population
from hmirt_dask.plots._parameters import draw_recovery, recoverable
from hmirt_dask.plots._scores import draw_agreement, draw_scores
from hmirt_dask.plots._traits import correlations_size, draw_correlations, tree_size

MOST_TRAITS = 24
"""Traits with figures of their own."""

_WORST, _MOST_LAMBDAS = 3, 6
_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "svg.fonttype": "none",
    "svg.hashsalt": "hmirt",
}


class Image(NamedTuple):
    source: str
    description: str


def figures(found: Findings) -> dict[str, list[Image]]:
    """By section of the page."""
    images: dict[str, list[Image]] = {}
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        # The browser sets the text, in its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        for section, image in _all(found):
            images.setdefault(section, []).append(image)
    return images


def _all(found: Findings) -> Iterator[tuple[str, Image]]:
    fit, design, table = found.fit, found.design, found.parameters
    yield "tree", _image("The trait tree", partial(plots.tree, fit), tree_size(design))
    if found.traits is None or found.items is None:
        return
    if len(design.traits) > 1:
        draw, size = partial(draw_correlations, found.traits), correlations_size(len(design.traits))
        yield "correlations", _image("Correlations between traits", draw, size)
    for name in _traced(table):
        yield "traces", _image(f"Trace of {name}", partial(plots.trace, fit, name), (3.6, 2.0))
    if has_scores(fit):
        upper, first = design.traits[design.n_first :][::-1], design.traits[: design.n_first]
        for binned in binned_scores(fit, (upper + first)[:MOST_TRAITS]):
            yield "scores", _image(f"Scores on {binned.trait}", partial(draw_scores, binned))
            if binned.reference and binned.joint is not None:
                about = f"Scores on {binned.trait} against the {binned.reference} ones"
                yield binned.reference, _image(about, partial(draw_agreement, binned), (3.6, 2.9))
    for kind in dict.fromkeys(table["parameter"].values[recoverable(table)]):
        draw = partial(draw_recovery, table, kind)
        yield "recovery", _image(f"Estimates of {kind} against the truth", draw, (3.6, 2.9))
    for trait in design.traits[: min(design.n_first, MOST_TRAITS)]:
        inform = partial(plots.information, found.items, trait=trait)
        yield "information", _image(f"Test information on {trait}", inform)
    if found.tests is not None:
        shaped = np.flatnonzero(~np.isin(found.tests["flag"], ["", "guessing"]))
        for t in shaped[:MOST_TRAITS]:
            draw = partial(draw_population, found.tests.isel(trait=t))
            yield "population", _image(f"The population on {design.traits[t]}", draw)
    if found.persons is not None:
        yield "persons", _image("Person fit", partial(plots.person_fit, found.persons), (5, 2.6))


def _traced(table: xr.Dataset) -> list[str]:
    """The parameters with the least ESS, the one with the highest R-hat, and the slowest λ."""
    rows = table.isel(label=~table["fixed"].values).to_dataframe().sort_values("ess_bulk")
    highest = rows.index[np.argsort(-rows["r_hat"].values)[:1]]
    lambdas = rows.index[rows["parameter"].isin(["lambda", "correlation"])][:_MOST_LAMBDAS]
    return list(dict.fromkeys([*rows.index[:_WORST], *highest, *lambdas]))


def _image(about: str, draw: Callable[..., Any], size: tuple[float, float] = (3.6, 2.2)) -> Image:
    figure, svg = Figure(size, layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots())
    figure.savefig(svg, format="svg", dpi=144, metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    return Image(source, short(about, 120))
