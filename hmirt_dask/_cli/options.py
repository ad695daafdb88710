"""Options that several commands share."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])


def engine_options(command: F) -> F:
    """Give a command the arguments `threads`, `workers` and `scheduler`."""
    positive = click.IntRange(min=1)
    options = [
        click.option("--threads", type=positive, metavar="N", help="Stay in this process."),
        click.option(
            "--workers",
            type=positive,
            metavar="N",
            help="Start a local Dask cluster of N one-thread workers.",
        ),
        click.option(
            "--scheduler",
            metavar="ADDRESS",
            help="Join a Dask cluster. With none of these three, the cohort's size decides.",
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command
