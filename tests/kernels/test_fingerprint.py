"""A kernel's entry in the cache changes with anything that is compiled into it."""

import importlib
import subprocess
import sys

import pytest

from hmirt_dask._analyses.checks import persons
from hmirt_dask._model.items import probit
from hmirt_dask._samplers.conditional.paper import gibbs_sweep
from hmirt_dask._simd import jit, special
from hmirt_dask._simd.jit import fingerprint

FILES = {
    "far/constants.py": "import numpy as np\nMARK = 3\nTABLE = np.array([5, 6])\nSTEP = 7\n",
    "far/records.py": "from collections import namedtuple\nPair = namedtuple('Pair', 'x y')\n",
    "helper.py": """
from hmirt_dask._simd.jit import routine
from .far import constants
from .far.records import Pair

@routine
def stepped(x, by=11):
    return x + constants.STEP + by + Pair(0, 1).y
""",
    "entry.py": """
from hmirt_dask._simd.jit import kernel
from . import helper
from .far.constants import MARK, TABLE

@kernel
def run(x):
    return helper.stepped(x) * MARK + TABLE[1]
""",
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Writes the package with one edit, and gives its kernel's result and whether it compiled."""
    monkeypatch.setattr(jit, "_candidates", lambda: [tmp_path / "cache"])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "toy" / "far").mkdir(parents=True)

    def edited(old="", new=""):
        for name, text in FILES.items():
            (tmp_path / "toy" / name).write_text(text.replace(old, new))
        importlib.invalidate_caches()
        try:
            kernel = importlib.import_module("toy.entry").run
            return kernel(1), bool(kernel.stats.cache_misses)
        finally:
            for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
                del sys.modules[name]

    return edited


@pytest.mark.parametrize(
    ("old", "new", "result"),
    [
        ("MARK = 3", "MARK = 4", 86),
        ("[5, 6]", "[5, 9]", 69),
        ("STEP = 7", "STEP = 8", 69),
        ("by=11", "by=12", 69),
        ("x + constants", "x - constants", 24),
        ("'x y'", "'y x'", 63),
    ],
)
def test_an_edit_in_another_module_takes_effect(run, old, new, result):
    assert run() == (66, True)
    assert run(old, new) == (result, True)


def test_a_comment_compiles_nothing(run):
    run()
    assert run("@routine", "# A note.\n@routine") == (66, False)


@pytest.mark.parametrize(
    ("kernel", "module", "name"),
    [
        (persons._add_cumulants, persons, "_LEAST_LOG"),
        (gibbs_sweep, special, "_ROUNDER"),
        (gibbs_sweep, probit, "_FAR"),
    ],
)
def test_our_kernels_follow_their_constants(monkeypatch, kernel, module, name):
    before = fingerprint(kernel.py_func)
    monkeypatch.setattr(module, name, getattr(module, name) - 1)
    assert fingerprint(kernel.py_func) != before


def test_the_fingerprint_is_the_same_in_another_process():
    code = (
        f"from {gibbs_sweep.__module__} import gibbs_sweep;"
        f"from {fingerprint.__module__} import fingerprint;"
        "print(fingerprint(gibbs_sweep.py_func))"
    )
    said = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert said.strip() == fingerprint(gibbs_sweep.py_func)
