"""Progress on standard error: a bar in a terminal or notebook, plain lines anywhere else."""

import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from hmirt_dask._errors import log

_SECONDS_BETWEEN_LINES = 15.0


@contextmanager
def progress(label: str, total: float, *, show: bool = True) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the amount of work done so far, out of `total`."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    if not show:
        yield lambda done: None
    elif console.is_jupyter:
        cell = _Cell(label, total)
        yield cell
        cell.flush()
    elif console.is_interactive and sys.stderr.isatty():  # Rich takes FORCE_COLOR for a terminal.
        with Progress(console=console, refresh_per_second=4) as bar:
            task = bar.add_task(label, total=total)
            yield lambda done: bar.update(task, completed=done)
    else:
        yield _Lines(label, total)


class _Cell:
    """A bar in a notebook. Rich's own needs ipywidgets, and can hang a run by nbclient."""

    def __init__(self, label: str, total: float) -> None:
        from IPython.display import display
        from rich.progress import Progress

        self.bar, self.shown = Progress(), time.monotonic()
        self.task = self.bar.add_task(label, total=total)
        self.output = display(self.bar.make_tasks_table(self.bar.tasks), display_id=True)

    def __call__(self, done: float) -> None:
        self.bar.update(self.task, completed=done)
        if time.monotonic() > self.shown + 0.5:
            self.flush()

    def flush(self) -> None:
        self.output.update(self.bar.make_tasks_table(self.bar.tasks))
        self.shown = time.monotonic()


class _Lines:
    def __init__(self, label: str, total: float) -> None:
        self.label, self.total = label, total
        self.marks: deque[tuple[float, float]] = deque(maxlen=8)

    def __call__(self, done: float) -> None:
        now = time.monotonic()
        if not self.marks:
            # The first piece of work includes compiling, so the pace is taken from its end.
            if done:
                self.marks.append((now, done))
            return
        then, before = self.marks[0]
        if now - self.marks[-1][0] >= _SECONDS_BETWEEN_LINES and done > before:
            left = timedelta(seconds=round((self.total - done) * (now - then) / (done - before)))
            log.info("%s: %.0f%%, about %s left", self.label, 100 * done / self.total, left)
            self.marks.append((now, done))
