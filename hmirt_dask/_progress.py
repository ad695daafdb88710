"""Progress on standard error: a bar in a terminal or notebook, plain lines anywhere else."""

import time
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
    elif console.is_terminal or console.is_jupyter:
        with Progress(console=console, refresh_per_second=4) as bar:
            task = bar.add_task(label, total=total)
            yield lambda done: bar.update(task, completed=done)
    else:
        yield _Lines(label, total)


class _Lines:
    def __init__(self, label: str, total: float) -> None:
        self.label, self.total = label, total
        self.last: tuple[float, float] | None = None

    def __call__(self, done: float) -> None:
        now = time.monotonic()
        if self.last is None:
            self.last = now, done
        then, before = self.last
        if now - then >= _SECONDS_BETWEEN_LINES and done > before:
            left = timedelta(seconds=round((self.total - done) * (now - then) / (done - before)))
            log.info("%s: %.0f%%, about %s left", self.label, 100 * done / self.total, left)
            self.last = now, done
