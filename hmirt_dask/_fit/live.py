"""A running fit on Dask's dashboard, and in a notebook: its stages, its mixing and its traces.

The driver only hands over each draw. All else happens on the thread that keeps the display fresh,
which changes nothing of the fit's.
"""

import base64
import time
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from html import escape

import numpy as np
import xarray as xr

from hmirt_dask._analyses.convergence import (
    ESS_NEEDED,
    LEAST_DRAWS,
    R_HAT_ALLOWED,
    ess_and_r_hat,
    is_constant,
)
from hmirt_dask._engine import Engine
from hmirt_dask._model.labels import STRUCTURAL_KINDS, labels
from hmirt_dask._progress import Progress, duration, in_notebook, notebook_cell, watched_by
from hmirt_dask._results.wording import name_of, rounded_up
from hmirt_dask._store.fit import DrawStorage, design_of, free_draws, read_fit
from hmirt_dask._text import printable

_MOST_WATCHED = 2_000
_MOST_VALUES = 2**23
"""Parameters, and their values in all. Beyond these the view takes evenly spaced ones."""
_SHARE_OF_TIME = 0.01
"""For computing ESS and R-hat. More would keep them fresher, and slow the fit."""
_MOST_TRACES = 6
_POINTS = 100
_COLOURS = "#1f5fa8", "#d1590f", "#1b7f45", "#8e44ad", "#b7791f", "#6b7280"


class LiveView:
    """Keeps some of the draws, from those that `fit` has already on, and words them as HTML."""

    def __init__(self, fit: xr.DataTree, engine: Engine) -> None:
        self._engine = engine
        self._stages: list[Progress] = []
        self._open: list[Progress] = []
        kinds = labels(design_of(fit))
        self._kinds = list(kinds)
        self._labels = [label for kind in kinds.values() for label in kind]
        count = len(self._labels)
        structural = [k for k, x in enumerate(self._labels) if x.parameter in STRUCTURAL_KINDS]
        self._traced = (structural or list(range(min(count, 3))))[:_MOST_TRACES]
        moving = np.flatnonzero(~is_constant(design_of(fit)))
        spaced = np.linspace(0, len(moving) - 1, min(len(moving), _MOST_WATCHED)).round()
        self._watched = np.union1d(moving[spaced.astype(int)], self._traced).astype(int)
        self._draws: list[tuple[int, np.ndarray]] = []
        self._every = every = DrawStorage.of(fit.attrs).every
        self._mixing = ""
        self._mixing_due = 0.0
        stored = free_draws(fit)
        for k in range(fit["posterior"].sizes["draw"]):
            self.add(k * every, {kind: draws[:, k] for kind, draws in stored.items()})

    def add(self, number: int, draw: Mapping[str, np.ndarray]) -> None:
        """Each chain's free parameters by kind. A `number` below 0 is of warm-up."""
        while self._draws and self._draws[-1][0] >= number:  # Gone back to a checkpoint.
            self._draws.pop()
        if number % self._every or not self._kinds:
            return
        values = np.hstack([draw[kind] for kind in self._kinds])[:, self._watched]
        self._draws.append((number, values))
        if len(self._draws) * values.size > _MOST_VALUES:
            self._every *= 2
            self._draws = [kept for kept in self._draws if kept[0] % self._every == 0]

    @contextmanager
    def stage(self, stage: Progress) -> Iterator[None]:
        self._stages.append(stage)
        self._open.append(stage)
        yield
        self._open.remove(stage)
        stage.end()

    def html(self, *, last: bool = False) -> str:
        """The `last` has the figures of all draws, however long they take."""
        draws = self._draws.copy()
        if last or time.monotonic() >= self._mixing_due:
            began = time.monotonic()
            self._mixing = self._describe_mixing([x for number, x in draws if number >= 0])
            self._mixing_due = time.monotonic() + (time.monotonic() - began) / _SHARE_OF_TIME
        where = f"Running on {escape(self._engine.description)}."
        if link := escape(self._engine.dashboard or ""):
            where += f' Dashboard: <a href="{link}" target="_blank">{link}</a>'
        rows = "".join(self._rows(last))
        # The classes keep MathJax from reading names with dollar signs as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{where}</p>{rows}'
            f"<p>{self._mixing}</p><div>{''.join(self._traces(draws))}</div></div>"
        )

    def _rows(self, last: bool) -> Iterator[str]:
        """Those under way, and the ended ones that had a bar. Rounds of sampling share a row."""
        rounds: dict[str, list[Progress]] = {}
        for stage in self._stages.copy():
            if stage in self._open or stage.seconds >= 1 or stage.is_counted:
                rounds.setdefault(stage.label.partition(" on to ")[0], []).append(stage)
        for label, (*earlier, stage) in rounds.items():
            value = f' value="{stage.share:.3f}"' if stage.total or last else ""
            if stage not in self._open:
                text = f"{label}: {duration(sum(x.seconds for x in (*earlier, stage)))}."
            else:
                text = f"<b>{label}: stopped.</b>" if last else f"<b>{escape(str(stage))}</b>"
            yield f"<div><progress{value}></progress> {text}</div>"

    def _describe_mixing(self, draws: list[np.ndarray]) -> str:
        if not self._labels:
            return "No parameter is free."
        if len(draws) < LEAST_DRAWS:
            return "ESS and R-hat come with the first draws."
        ess, r_hat = ess_and_r_hat(np.stack(draws, axis=1))
        ess = np.nan_to_num(ess)
        slowest = self._labels[self._watched[ess.argmin()]]
        basis = f"{len(draws):,} draws a chain"
        if self._every > 1:
            basis += f", 1 in {self._every} of those made"
        if len(self._watched) < len(self._labels):
            basis += f", of {len(self._watched):,} of the {len(self._labels):,} parameters"
        return (
            f"Least ESS <b>{int(ess.min()):,}</b>, for {escape(name_of(slowest))}; highest R-hat "
            f"<b>{rounded_up(r_hat.max()):.3f}</b>. From {basis}. Convergence takes an ESS of "
            f"{ESS_NEEDED} and an R-hat of at most {R_HAT_ALLOWED}."
        )

    def _traces(self, draws: list[tuple[int, np.ndarray]]) -> Iterator[str]:
        if len(draws) < 2:
            return
        shown = [draws[k] for k in np.unique(np.linspace(0, len(draws) - 1, _POINTS).astype(int))]
        numbers = np.array([number for number, _ in shown])
        for k in self._traced:
            column = np.searchsorted(self._watched, k)
            name = name_of(self._labels[k])
            svg = _trace_svg(name, numbers, np.array([x[:, column] for _, x in shown]))
            # Notebooks that are not trusted drop inline SVG, but keep images.
            source = f"data:image/svg+xml;base64,{base64.b64encode(svg.encode()).decode()}"
            yield f'<img alt="Trace of {escape(name)}" src="{source}" style="display: inline">'


def _trace_svg(name: str, numbers: np.ndarray, values: np.ndarray) -> str:
    """Of (draw, chain) values, with warm-up shaded. Matplotlib would take 0.1 s each time.

    The axis spans the later three quarters, since the chains start far off.
    """
    values = np.nan_to_num(values)
    later = values[len(values) // 4 :]
    low = later.min()
    height = max(np.ptp(later), 1e-6)
    x = (50 + 200 * (numbers - numbers[0]) / np.ptp(numbers)).round().astype(int)
    y = (84 - 60 * (values - low) / height).clip(18, 90).round().astype(int)
    lines = "".join(
        f'<polyline stroke="{_COLOURS[chain % len(_COLOURS)]}" '
        f'points="{" ".join(map("{},{}".format, x, own))}"/>'
        for chain, own in enumerate(y.T)
    )
    warmup = x[numbers < 0].max(initial=50) - 50
    digits = int(np.clip(1 - np.floor(np.log10(height)), 1, 5))
    return (
        '<svg xmlns="http://www.w3.org/2000/svg" width="260" height="106" fill="#808893" '
        'font-family="sans-serif" font-size="11">'
        f'<rect x="50" y="18" width="{warmup}" height="72" opacity="0.15"/>'
        f'<text x="50" y="12">{escape(printable(name)[:36])}</text>'
        f'<text x="50" y="103">{"warm-up" if warmup else ""}</text><g text-anchor="end">'
        f'<text x="46" y="28">{low + height:z.{digits}f}</text>'
        f'<text x="46" y="88">{low:z.{digits}f}</text>'
        f'<text x="250" y="103">{f"draw {numbers[-1] + 1:,}" if numbers[-1] >= 0 else ""}</text>'
        f'</g><g fill="none" stroke-width="0.8" opacity="0.8">{lines}</g></svg>'
    )


@contextmanager
def watching(url: str, engine: Engine, show: bool) -> Iterator[LiveView | None]:
    """Of the fit at `url`, while the block runs. The view, if there is one, wants every draw."""

    def on_dashboard(stage: Progress) -> AbstractContextManager[object]:
        return engine.stage(stage.label, (lambda: stage.share) if stage.is_counted else None)

    with engine.stage("hmirt fit"), watched_by(on_dashboard):
        if not (show and in_notebook()):
            yield None
            return
        view = LiveView(read_fit(url), engine)
        with notebook_cell(view.html, partial(view.html, last=True)), watched_by(view.stage):
            yield view
