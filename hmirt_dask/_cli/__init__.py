"""The `hmirt` command.

A subcommand imports what does its work only when it runs, so that the help starts at once.
"""

import io
import logging
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import click

from hmirt_dask._cli import groups, results, stores, tables
from hmirt_dask._errors import ToStderr, exit_status, log, message_of
from hmirt_dask._progress import progress
from hmirt_dask._version import __version__

_COMMANDS = [
    stores.simulate_command,
    stores.import_command,
    stores.enem_command,
    results.enem_audit_command,
    tables.enem_score_command,
    stores.fit_command,
    stores.score_command,
    results.summary_command,
    results.check_command,
    results.compare_command,
    groups.dif_command,
    groups.estimate_command,
    groups.skills_command,
    results.export_command,
    tables.explain_command,
    tables.conversion_command,
    tables.item_map_command,
    results.report_command,
]
"""In the order of the help."""


class _Mistake(click.ClickException):
    exit_code = 2


@contextmanager
def _stopping_tidily() -> Iterator[None]:
    """SIGTERM unwinds the stack as Ctrl-C does, so that unfinished outputs are removed."""
    is_main_thread = threading.current_thread() is threading.main_thread()
    ours = is_main_thread and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    if ours:
        signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        yield
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    finally:
        if ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> object:
        if isinstance(sys.stdout, io.TextIOWrapper):  # Its encoding may lack an item's name.
            sys.stdout.reconfigure(errors="backslashreplace")
        # ArviZ imports Matplotlib, which warns at length if the home folder is read-only.
        logging.getLogger("matplotlib").setLevel(logging.ERROR)
        logging.getLogger("gcsfs").setLevel(logging.CRITICAL)  # It logs a traceback as it raises.
        notes = ToStderr()
        level = log.level
        log.addHandler(notes)
        log.setLevel(logging.INFO)
        try:
            with _stopping_tidily(), progress("Working"):
                return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except Exception as error:
            if not (status := exit_status(error)):
                raise
            failure = _Mistake if status == 2 else click.ClickException
            raise failure(message_of(error)) from None
        finally:
            log.removeHandler(notes)
            log.setLevel(level)


@click.group(cls=_Commands, commands=_COMMANDS)
@click.version_option(__version__, prog_name="hmirt-dask")
def main() -> None:
    """Hierarchical multidimensional IRT for very large exams.

    To score a test: `fit` a table of answers, then `export` the scores and write a `report`.
    """
