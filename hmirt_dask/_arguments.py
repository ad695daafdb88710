"""Messages for Python's callers. They are written once, with the flags of the commands.

A flag and its argument have the same name, so `--sampler fast` becomes `sampler='fast'`.
"""

import logging
import re
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from hmirt_dask._errors import InputError, log

P = ParamSpec("P")
R = TypeVar("R")

_SWITCHES = {"empty_if_absent", "logistic", "overwrite", "paper", "percentiles", "resume"}
_WORDS = {
    "blanks": "wrong-if-reached|wrong|missing",
    "booklets": "linked|main|all",
    "id": "none",
    "key": "none|first-row",
    "language": "english|spanish",
    "method": "joint|own|wle",
    "recode": "none",
    "repeats": "first|last|highest",
    "sampler": "marginal|fast|paper",
    "scale": "enem",
    "scores": "pass|chain",
}
"""Values that could not be told from the next word of the sentence."""
_FUNCTIONS = {"enem": "import_enem", "import": "import_table", "check": "item_fit"}

_NUMBER = r"-?[0-9]+(?:\.[0-9]+)?(?![,:]?\w)"
_QUOTED = r"'[^']*'"
_NAME = r"\w*[0-9A-Z_*][\w*-]*(?:[,:.][\w*-]+)*"
_ITEM = r"[\w*-]+(?=[.,]| --|$)"
_PAIR = r"(\w+) (\w+)(?=[.,]|$|(?<= RESPONSE))"
_FLAG = re.compile(r"(?<![^\s(])(`?)--([a-z][a-z-]*[a-z])")
_COMMAND = re.compile(r"`hmirt ([a-z]+)`( command)?")


def in_python(message: str) -> str:
    """With arguments for flags, and functions for commands."""
    message = _COMMAND.sub(_function, message).replace(" as DATA", " as `data`")
    # A whole command line stays as it is to be typed.
    parts = re.split(r"(`hmirt [^`]*`)", message)
    return "".join(part if k % 2 else _without_flags(part) for k, part in enumerate(parts))


def _function(command: re.Match[str]) -> str:
    return f"`hm.{_FUNCTIONS.get(command[1], command[1])}`{' call' if command[2] else ''}"


def _without_flags(text: str) -> str:
    done = ""
    while flag := _FLAG.search(text):
        argument, rest = _argument(flag[2].replace("-", "_"), text[flag.end() :])
        before = text[: flag.start()]
        if re.search(r"=\S+$", done) and before == " ":  # Flags in a row.
            before = ", "
        done += before + argument
        text = rest.removeprefix(flag[1])
    return done + text


def _argument(name: str, rest: str) -> tuple[str, str]:
    """The argument with any value that begins the `rest` of the text, and what follows that."""
    if name in _SWITCHES:
        return f"{name}=True", rest
    if name == "long" and (pair := re.match(f" {_PAIR}", rest)):
        return f"long={pair.groups()!r}", rest[pair.end() :]
    if value := re.match(f" ({_NUMBER}|{_QUOTED})", rest):
        return f"{name}={value[1]}", rest[value.end() :]
    if name in _WORDS:
        word = rf"(?:{_WORDS[name]})(?!\w)"
        if choices := re.match(rf" ({word}(?:(?:, | or ){word})*)", rest):
            quoted = re.sub(word, r"'\g<0>'", choices[1])
            return f"{name}={quoted}", rest[choices.end() :]
    elif value := re.match(f" ({_ITEM if name == 'exclude' else _NAME})", rest):
        is_placeholder = value[1] in ("N", "FILE", "SUBJECT")
        return f"{name}={'...' if is_placeholder else repr(value[1])}", rest[value.end() :]
    return f"`{name}`", rest


class _InPython(logging.Filter):
    def filter(self, record: logging.LogRecord) -> bool:
        record.msg = in_python(record.getMessage())
        record.args = ()
        return True


def for_python(function: Callable[P, R]) -> Callable[P, R]:
    """A public function, whose errors, warnings and notes pass through `in_python`."""

    @wraps(function)
    def public(*args: P.args, **options: P.kwargs) -> R:
        log.addFilter(wording := _InPython())
        try:
            return function(*args, **options)
        except InputError as error:
            error.args = (in_python(str(error)),)
            raise
        finally:
            log.removeFilter(wording)

    public.__module__ = "hmirt_dask"  # Where pickle finds it.
    return public
