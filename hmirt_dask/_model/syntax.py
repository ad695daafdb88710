"""Parsing TOML, with advice on the slips that people make in it."""

import re
import tomllib
from typing import Any

from hmirt_dask._errors import InputError
from hmirt_dask._model import values


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(f"{text}\n")
    except RecursionError:
        raise InputError("the brackets are nested too deeply for a model file.") from None
    except ValueError as error:
        lines, at = f"{text}\n".split("\n"), re.search(r"at line (\d+)", str(error))
        line = lines[int(at[1]) - 1] if at else text.strip().rpartition("\n")[2]
        advice = 'Names in a list go in quotes, as in verbal = ["v*", "n12"].'
        if line.startswith("```"):
            advice = "Remove the lines of backticks around the text."
        elif re.search("[“”‘’]", line):
            advice = "Replace the curly quotes with straight ones."
        elif odd := re.search(r"[^\S \t]|[\u200b\ufeff]", line):
            advice = f"Remove the invisible character U+{ord(odd[0]):04X}."
        elif "overwrite" in str(error) or "twice" in str(error):
            advice = "A key or table may appear only once."
        elif re.search(r"=\s*(True|False|TRUE|FALSE)", line):
            advice = "Write true and false in lower case."
        elif not re.fullmatch(r"""[\w\s"'\[\].-]*""", line.partition("=")[0], re.ASCII) or (
            " " in line.partition("=")[0].strip()
        ):
            advice = 'A trait whose name has spaces or accents goes in quotes: "my trait" = [...].'
        raise InputError(f"not valid TOML: {error}, in {values.shown(line)}. {advice}") from None
