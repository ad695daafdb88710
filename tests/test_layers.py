"""Imports point one way."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import hmirt_dask

ROOT = Path(hmirt_dask.__file__).parent
PARTS = {path.stem for path in ROOT.iterdir()} - {"__init__", "__pycache__", "py"}


def imported_by(file):
    """The package's parts that a file imports anywhere, in functions and for typing too."""
    package = ["hmirt_dask", *file.relative_to(ROOT).parts[:-1]]
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            level, module = getattr(node, "level", 0), getattr(node, "module", None)
            base = package[: len(package) + 1 - level] if level else []
            for alias in node.names:
                first, *rest = ".".join([*base, *[module] * bool(module), alias.name]).split(".")
                if first == "hmirt_dask" and rest and rest[0] in PARTS:
                    yield rest[0]


@pytest.fixture(scope="module")
def imports():
    def files(part):
        return (ROOT / part).rglob("*.py") if (ROOT / part).is_dir() else [ROOT / f"{part}.py"]

    return {
        part: {other for file in files(part) for other in imported_by(file)} - {part}
        for part in PARTS
    }


def test_no_packages_import_each_other(imports):
    assert "_sampler" in imports["_fitting"]
    order = list(TopologicalSorter(imports).static_order())
    assert order.index("_store") < order.index("_results")


@pytest.mark.parametrize(
    ("part", "allowed"),
    [
        ("_vector", set()),
        ("_kernels", {"_vector", "_model"}),
        ("_population", {"_model"}),
        ("_sampler", {"_vector", "_kernels", "_model", "_population", "_errors"}),
        ("_engine", {"_files", "_errors", "_settings", "_source", "_version"}),
    ],
)
def test_the_statistics_and_the_engine_know_nothing_of_each_other(imports, part, allowed):
    assert imports[part] <= allowed
