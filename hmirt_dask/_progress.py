"""Progress on standard error: a bar in a terminal or notebook, and a few plain lines in a log.

A clock writes the lines, and not the work, so that one long step does not look like a hang.
"""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING

from hmirt_dask._errors import log
from hmirt_dask._simd import compiling

if TYPE_CHECKING:
    from rich.progress import Progress as Meter
    from rich.table import Table

_LEAST_GAP = 15.0
_MOST_GAP = 300.0
_GAP_A_SECOND = 0.2
"""Seconds between lines. They grow with the time spent, so that an hour takes about 30 lines."""

_SAMPLE_SECONDS = 2.0
"""Rich is told of the work done at most so often, since work may come in bursts."""

_PACE_SECONDS = 600.0
"""Rich takes the pace over so long. More would be steadier, and slower to follow a change."""

_EARLY_STEPS = 10
_EARLY_SHARE = 0.01
"""The first few of very many steps set no pace, since each may compile a kernel of its own."""

_TICK_SECONDS = 0.5
_CELL_SECONDS = 1.0
_COMPILING_SECONDS = 0.2


class Progress:
    """Some work. Call it with the amount done so far, out of `total`.

    total  It may change on the way. None for work that cannot be counted.
    doing  A few words on the present step, if it has steps.
    """

    def __init__(self, label: str, total: float | None) -> None:
        self.label = label
        self.total = total
        self.is_counted = total is not None
        self.doing = ""
        self.has_bar = False
        self.began = self.said = self._done_at = self._sampled_at = time.monotonic()
        self._done = 0.0
        self._steps = 0
        self._meter: Meter | None = None

    def __call__(self, done: float) -> None:
        if self._meter and done == self._done:
            return
        now = time.monotonic()
        self._steps += 1
        is_early = self._steps <= _EARLY_STEPS and done < _EARLY_SHARE * (self.total or 0)
        if not self._meter or is_early or done < self._done:
            self._meter = _new_meter(done)
            self._sampled_at = -math.inf
        elif now >= self._sampled_at + _SAMPLE_SECONDS:
            self._meter.update(self._meter.task_ids[0], completed=done)
            self._sampled_at = now
        self._done = done
        self._done_at = now

    @property
    def share(self) -> float:
        """Of the work, from 0 to 1. It is 0 while the total is unknown."""
        total = self.total
        return min(self._done / total, 1) if total else 0.0

    @property
    def seconds(self) -> float:
        """Until the last step was done."""
        return self._done_at - self.began

    def end(self) -> None:
        """For work whose total was a guess."""
        self.total = self._done = max(self._done, 1)
        self._done_at = time.monotonic()
        self.doing = ""

    def __str__(self) -> str:
        step = f" ({self.doing})" if self.doing else ""
        return f"{self.label}{step}: {self._state()}."

    def __rich__(self) -> "Table":
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        bar = ProgressBar(self.total, self._done, width=24)
        row = Table.grid(padding=(0, 1))
        row.add_row(Text(self.label), bar, Text(self._state()), Text(self.doing, "dim"))
        return row

    def _state(self) -> str:
        now = time.monotonic()
        spent = duration(now - self.began)
        if compiling.is_set() and self.share < 1:
            return f"compiling, {spent} so far"
        if not self.total:
            return f"{spent} so far"
        if self._done >= self.total:
            return f"100% in {duration(self.seconds)}"
        share = f"{int(100 * self._done / self.total)}%"
        speed = self._meter.tasks[0].speed if self._meter else None
        if not speed:
            return f"{share} after {spent}"
        # Rich's own time left stands still between steps, however long they take.
        left = (self.total - self._done) / speed - (now - self._done_at)
        # Once a piece of work outlasts all that seemed left, the pace says nothing.
        if left < -_SAMPLE_SECONDS:
            return f"{share} after {spent}, slower than expected"
        return f"{share}, about {duration(max(left, 1))} left"


def _new_meter(done: float) -> "Meter":
    """Rich's estimate of the speed. It leaves out the first step, which may include compiling."""
    from rich.progress import Progress as Meter

    meter = Meter(disable=True, speed_estimate_period=_PACE_SECONDS, get_time=time.monotonic)
    meter.add_task("", total=None, completed=done)  # type: ignore[arg-type]
    return meter


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"


_open: list[Progress] = []
"""The stages under way, from the outermost in."""

_saying = threading.Lock()

Watcher = Callable[[Progress], AbstractContextManager[object]]
_watchers = ContextVar[tuple[Watcher, ...]]("watchers", default=())


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    """Each stage that begins in the block, shown or not, runs within `watcher(stage)`."""
    token = _watchers.set((*_watchers.get(), watcher))
    try:
        yield
    finally:
        _watchers.reset(token)


@contextmanager
def progress(label: str, total: float | None = None, *, show: bool = True) -> Iterator[Progress]:
    """A stage that is shown while the block runs. With no `total`, only if it takes long."""
    stage = Progress(label, total)
    with ExitStack() as stack:
        for watcher in _watchers.get():
            stack.enter_context(watcher(stage))
        if show:
            _open.append(stage)
            stack.callback(_open.remove, stage)
            _repeat(_say_if_due if total is None else _shown(stage, stack), stack)
        yield stage


def in_notebook() -> bool:
    if "IPython" not in sys.modules:
        return False
    from rich.console import Console

    return Console(stderr=True).is_jupyter


@contextmanager
def notebook_cell(html: Callable[[], str], last: Callable[[], str]) -> Iterator[None]:
    """Keep `html()` on display, in the place of the bars of all stages. The `last()` stays."""
    from IPython.display import HTML, display

    output = display(HTML(html()), display_id=True)
    cell = Progress("", None)
    cell.has_bar = True
    with ExitStack() as stack:
        _open.append(cell)
        stack.callback(_open.remove, cell)
        stack.callback(lambda: output.update(HTML(last())))
        _repeat(lambda: output.update(HTML(html())), stack, _CELL_SECONDS)
        yield


def _shown(stage: Progress, stack: ExitStack) -> Callable[[], None]:
    """Give `stage` a bar, where one can be drawn. Returns what keeps the reader up to date."""
    from rich.console import Console
    from rich.live import Live

    if any(outer.has_bar for outer in _open):
        return _say_if_due
    console = Console(stderr=True)
    if console.is_jupyter:  # Rich's own display needs ipywidgets, and can hang a run by nbclient.
        from IPython.display import display

        output = display(stage.__rich__(), display_id=True)
        stage.has_bar = True
        stack.callback(lambda: output.update(stage.__rich__()))
        return lambda: output.update(stage.__rich__())
    if console.is_interactive and sys.stderr.isatty():  # Rich takes FORCE_COLOR for a terminal.
        stage.has_bar = True
        return stack.enter_context(Live(stage, console=console, auto_refresh=False)).refresh
    return _say_if_due


def _repeat(tick: Callable[[], None], stack: ExitStack, seconds: float = _TICK_SECONDS) -> None:
    """On a thread, until `stack` closes. No tick comes after that, to overwrite a last display."""
    closed = threading.Event()

    def run() -> None:
        while not closed.wait(seconds):
            with suppress(OSError, ValueError):  # The work outlives the reader of its progress.
                tick()

    def stop() -> None:
        closed.set()
        if thread is not threading.current_thread():  # Garbage collection may end a stage anywhere.
            thread.join(_CELL_SECONDS)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    stack.callback(stop)


def _say_if_due() -> None:
    """A line on the innermost stage. The outermost keeps the time, so short ones add up."""
    with _saying:
        if not (stages := _open.copy()):
            return
        outer = stages[0]
        now = time.monotonic()
        gap = min(max(_LEAST_GAP, _GAP_A_SECOND * (now - outer.began)), _MOST_GAP)
        if any(stage.has_bar for stage in stages):
            outer.said = now
        elif now >= outer.said + gap:
            outer.said = now
            _say(str(stages[-1]))


def _say(line: str) -> None:
    if log.level:
        log.info("%s", line)
    else:  # Nobody has asked for the notes, but the progress was asked for.
        print(line, file=sys.stderr, flush=True)


@contextmanager
def compiling_told(show: bool) -> Iterator[None]:
    """Say so, once, if the block compiles. Bars and lines of progress say it only meanwhile."""
    is_told = False

    def tell() -> None:
        nonlocal is_told
        if compiling.is_set() and not is_told:
            is_told = True
            _say("Compiling for this machine, which takes up to a minute. Later fits reuse it.")

    with ExitStack() as stack:
        if show:
            _repeat(tell, stack, _COMPILING_SECONDS)
        yield
