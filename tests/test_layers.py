"""Imports point one way."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import hmirt_dask

ROOT = Path(hmirt_dask.__file__).parent
# These are finer than the package's top level, and count as parts of their own.
INNER = ["_results.report", "_samplers.conditional", "_samplers.marginal"]
PARTS = {path.stem for path in ROOT.iterdir()} - {"__init__", "__pycache__", "py"} | {*INNER}


def part_of(module):
    """The part that holds a module, which is named from below the package."""
    inner = [part for part in INNER if f"{module}.".startswith(f"{part}.")]
    return inner[0] if inner else module.partition(".")[0]


def imported_by(file):
    """The package's parts that a file imports anywhere, in functions and for typing too."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        else:
            continue
        for name in names:
            package, _, module = name.partition(".")
            if package == "hmirt_dask" and part_of(module) in PARTS:
                yield part_of(module)


@pytest.fixture(scope="module")
def imports():
    found = {part: set() for part in PARTS}
    for file in ROOT.rglob("*.py"):
        part = part_of(".".join(file.relative_to(ROOT).with_suffix("").parts))
        if part in PARTS:
            found[part] |= set(imported_by(file)) - {part}
    return found


def test_no_packages_import_each_other(imports):
    assert "_samplers.marginal" in imports["_fit"]
    order = list(TopologicalSorter(imports).static_order())
    assert "_samplers.conditional" not in imports["_samplers.marginal"]
    assert order.index("_store") < order.index("_results")


@pytest.mark.parametrize(
    ("part", "allowed"),
    [
        ("_simd", set()),
        ("_posterior", {"_simd", "_model", "_errors"}),
        ("_samplers.conditional", {"_simd", "_model", "_samplers", "_errors"}),
        ("_engine", {"_files", "_errors", "_version"}),
    ],
)
def test_the_statistics_and_the_engine_know_nothing_of_each_other(imports, part, allowed):
    assert imports[part] <= allowed
