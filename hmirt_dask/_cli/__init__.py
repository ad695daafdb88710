"""The `hmirt` command. Each subcommand is the `command` of one module here."""

import logging
from importlib import import_module

import click

from hmirt_dask._errors import InputError, ToStderr, log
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
        notes, level = ToStderr(), log.level
        log.addHandler(notes)
        log.setLevel(logging.INFO)
        try:
            return super().invoke(ctx)
        except InputError as error:
            raise _Mistake(str(error)) from None
        except BrokenPipeError:
            raise
        except OSError as error:
            raise click.ClickException(str(error)) from None
        finally:
            log.removeHandler(notes)
            log.setLevel(level)


@click.group(cls=_Commands)
@click.version_option(__version__, prog_name="hmirt-dask")
def main() -> None:
    """Hierarchical multidimensional IRT for very large exams."""
