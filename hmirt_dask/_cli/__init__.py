"""The `hmirt` command. Each subcommand is the `command` of one module here."""

import io
import logging
import sys
from importlib import import_module

import click

from hmirt_dask._errors import InputError, ToStderr, is_failure_outside, log
from hmirt_dask._progress import progress
from hmirt_dask._version import __version__

_MODULES = {
    "simulate": "simulate",
    "import": "import_table",
    "enem": "enem",
    "enem-audit": "enem_audit",
    "fit": "fit",
    "score": "score",
    "summary": "summary",
    "check": "check",
    "compare": "compare",
    "dif": "dif",
    "estimate": "estimate",
    "export": "export",
    "report": "report",
}


class _Mistake(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        return import_module(f"{__name__}.{_MODULES[cmd_name]}").command

    def invoke(self, ctx: click.Context) -> object:
        if isinstance(sys.stdout, io.TextIOWrapper):  # Its encoding may lack an item's name.
            sys.stdout.reconfigure(errors="backslashreplace")
        # ArviZ imports Matplotlib, which warns at length if the home folder is read-only.
        logging.getLogger("matplotlib").setLevel(logging.ERROR)
        notes, level = ToStderr(), log.level
        log.addHandler(notes)
        log.setLevel(logging.INFO)
        try:
            with progress("Working"):
                return super().invoke(ctx)
        except InputError as error:
            raise _Mistake(str(error)) from None
        except BrokenPipeError:
            raise
        except Exception as error:
            if not is_failure_outside(error):
                raise
            raise click.ClickException(str(error) or type(error).__name__) from None
        finally:
            log.removeHandler(notes)
            log.setLevel(level)


@click.group(cls=_Commands)
@click.version_option(__version__, prog_name="hmirt-dask")
def main() -> None:
    """Hierarchical multidimensional IRT for very large exams.

    To score a test: `fit` a table of answers, then `export` the scores and write a `report`.
    """
