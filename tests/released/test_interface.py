"""Every name, argument, command and flag of a release is still there. More may be added."""

import json
from pathlib import Path

import click
import pytest

from tests.released.interface import breaks, describe, of_command, of_function

RELEASES = sorted(Path(__file__).parent.glob("*.json"))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_nothing_released_is_gone_or_changed(release):
    then, now = json.loads(release.read_text()), describe()
    assert [name for name in then if name not in now] == []
    assert [f"{name}: {fault}" for name in then for fault in breaks(then[name], now[name])] == []


@pytest.mark.parametrize(
    ("later", "broken"),
    [
        (lambda data, model=None, *, seed=1, new=2: ..., False),
        (lambda data=None, model=None, seed=1: ..., False),
        (lambda data, model=None: ..., True),
        (lambda table, model=None, *, seed=1: ..., True),
        (lambda data, new=0, model=None, *, seed=1: ..., True),
        (lambda data, *, model=None, seed=1: ..., True),
        (lambda data, /, model=None, *, seed=1: ..., True),
        (lambda data, model, *, seed=1: ..., True),
        (lambda data, model=None, *, seed=2: ..., True),
        (lambda data, model=None, *, seed=1, new: ..., True),
    ],
)
def test_a_changed_function_is_told_from_an_extended_one(later, broken):
    first = of_function(lambda data, model=None, *, seed=1: ...)
    assert bool(breaks(first, of_function(later))) == broken


@pytest.mark.parametrize(
    ("flag", "change", "broken"),
    [
        ("--how", {"type": click.Choice("abc"), "multiple": True}, False),
        ("--way", {}, True),
        ("--how", {"type": click.Choice("a")}, True),
        ("--how", {"default": "b"}, True),
        ("--how", {"required": True}, True),
        ("--how", {"nargs": 2}, True),
    ],
)
def test_a_changed_flag_is_told_from_an_extended_one(flag, change, broken):
    def command(flag, **settings):
        option = click.Option([flag], **{"type": click.Choice("ab")} | settings)
        return of_command(click.Command("any", params=[option]))

    assert bool(breaks(command("--how"), command(flag, **change))) == broken
