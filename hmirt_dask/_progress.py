"""Progress on standard error: a bar in a terminal or notebook, and a few plain lines in a log.

A clock writes the lines, and not the work, so that one long step does not look like a hang.
"""

import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, NamedTuple

from hmirt_dask._errors import log

if TYPE_CHECKING:
    from rich.table import Table

_LEAST_GAP, _GAP_A_SECOND, _MOST_GAP = 15.0, 0.2, 300.0
"""Seconds between lines. They grow with the time spent, so that an hour takes about 30 lines."""

_MARK_SECONDS, _MARKS = 2.0, 90
"""The pace is taken over so many marks, so far apart. More would be steadier, and slower to follow
a change."""

_EARLY_STEPS, _EARLY_SHARE = 10, 0.01
"""The first few of very many steps set no pace, since each may compile a kernel of its own."""

_TICK_SECONDS = 0.5


class _Mark(NamedTuple):
    time: float
    done: float


class Progress:
    """Some work. Call it with the amount done so far, out of `total`.

    total  It may change on the way. None for work that cannot be counted.
    doing  A few words on the present step, if it has steps.
    """

    def __init__(self, label: str, total: float | None) -> None:
        self.label, self.total, self.doing = label, total, ""
        self.began = self.said = time.monotonic()
        self.has_bar = False
        self._last = _Mark(self.began, 0.0)
        self._marks: deque[_Mark] = deque(maxlen=_MARKS)
        self._steps = 0

    def __call__(self, done: float) -> None:
        if self._marks and done == self._last.done:
            return
        mark, self._steps = _Mark(time.monotonic(), done), self._steps + 1
        # The first piece of work may include compiling, so the second sets the pace without it.
        if self._steps == 3:
            self._marks.append(self._last)
            self._marks.popleft()
        early = self._steps <= _EARLY_STEPS and done < _EARLY_SHARE * (self.total or 0)
        if early or not self._marks or done < self._last.done:
            self._marks = deque([mark], _MARKS)
        elif self._steps > 2 and mark.time >= self._marks[-1].time + _MARK_SECONDS:
            self._marks.append(mark)
        self._last = mark

    def end(self) -> None:
        """For work whose total was a guess."""
        self.total, self.doing = max(self._last.done, 1), ""
        self._last = _Mark(time.monotonic(), self.total)

    def __str__(self) -> str:
        return f"{self.label}{f' ({self.doing})' * bool(self.doing)}: {self._state()}."

    def __rich__(self) -> "Table":
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        row, bar = Table.grid(padding=(0, 1)), ProgressBar(self.total, self._last.done, width=24)
        row.add_row(Text(self.label), bar, Text(self._state()), Text(self.doing, "dim"))
        return row

    def _state(self) -> str:
        now, last = time.monotonic(), self._last
        spent = duration(now - self.began)
        if not self.total:
            return f"{spent} so far"
        if last.done >= self.total:
            return f"100% in {duration(last.time - self.began)}"
        share, first = f"{int(100 * last.done / self.total)}%", (self._marks or [last])[0]
        if last.time < first.time + _MARK_SECONDS:  # Work may come in bursts.
            return f"{share} after {spent}"
        pace = (last.time - first.time) / (last.done - first.done)
        left = (self.total - last.done) * pace
        # Once a piece of work outlasts all that seemed left, the pace says nothing.
        if now - last.time > left + _MARK_SECONDS:
            return f"{share} after {spent}, slower than expected"
        return f"{share}, about {duration(max(left - (now - last.time), 1))} left"


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"


_open: list[Progress] = []
"""The stages under way, from the outermost in."""

_saying = threading.Lock()


@contextmanager
def progress(label: str, total: float | None = None, *, show: bool = True) -> Iterator[Progress]:
    """A stage that is shown while the block runs. With no `total`, only if it takes long."""
    stage = Progress(label, total)
    with ExitStack() as stack:
        if show:
            _open.append(stage)
            stack.callback(_open.remove, stage)
            tick = _say_if_due if total is None else _shown(stage, stack)
            closed = threading.Event()
            stack.callback(closed.set)
            threading.Thread(target=_repeat, args=(tick, closed), daemon=True).start()
        yield stage


def _shown(stage: Progress, stack: ExitStack) -> Callable[[], None]:
    """Give `stage` a bar, where one can be drawn. Returns what keeps the reader up to date."""
    from rich.console import Console
    from rich.live import Live

    if any(outer.has_bar for outer in _open):
        return _say_if_due
    console = Console(stderr=True)
    if console.is_jupyter:  # Rich's own display needs ipywidgets, and can hang a run by nbclient.
        from IPython.display import display

        output, stage.has_bar = display(stage.__rich__(), display_id=True), True
        stack.callback(lambda: output.update(stage.__rich__()))
        return lambda: output.update(stage.__rich__())
    if console.is_interactive and sys.stderr.isatty():  # Rich takes FORCE_COLOR for a terminal.
        stage.has_bar = True
        return stack.enter_context(Live(stage, console=console, auto_refresh=False)).refresh
    return _say_if_due


def _repeat(tick: Callable[[], None], closed: threading.Event) -> None:
    while not closed.wait(_TICK_SECONDS):
        with suppress(OSError, ValueError):  # The work outlives the reader of its progress.
            tick()


def _say_if_due() -> None:
    """A line on the innermost stage. The outermost keeps the time, so short ones add up."""
    with _saying:
        if not (stages := _open.copy()):
            return
        outer, now = stages[0], time.monotonic()
        gap = min(max(_LEAST_GAP, _GAP_A_SECOND * (now - outer.began)), _MOST_GAP)
        if any(stage.has_bar for stage in stages):
            outer.said = now
        elif now >= outer.said + gap:
            outer.said = now
            if log.level:
                log.info("%s", stages[-1])
            else:  # Nobody has asked for the notes, but the progress was asked for.
                print(stages[-1], file=sys.stderr, flush=True)
