"""The kernels are vector code, are right on older CPUs, and are cached wherever they can be."""

import gc
import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import llvmlite
import numba
import numpy as np
import pytest
from llvmlite import binding
from numba.core.codegen import JITCPUCodegen

from hmirt_dask._model.items.curve import ItemArrays
from hmirt_dask._samplers.conditional.gaussian import new_gaussian
from hmirt_dask._samplers.conditional.item_likelihood import dense_by_item
from hmirt_dask._samplers.conditional.paper import GibbsWorkspace, gibbs_sweep
from hmirt_dask._samplers.conditional.subjects import MeasurementModel, SubjectStream
from hmirt_dask._samplers.layout import TraitTree
from hmirt_dask._simd import jit, tiles
from tests.kernels.plain import subjects_of

pytestmark = pytest.mark.slow


x86 = pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="needs x86-64")
ROOT = Path(__file__).parents[2]


@x86
def test_the_hot_loops_use_the_widest_vectors_and_no_float64_vectors_of_special_functions():
    features = binding.get_host_cpu_features()
    register = "zmm" if features["avx512f"] else "ymm" if features["avx2"] else "xmm"
    items = ItemArrays(*(np.array(v) for v in ([0], [1], [[0]], [2], [0])))
    tree = TraitTree(np.array([-1]), np.array([[0, 0]]), np.ones((1, 1), bool))
    values, responses = np.ones(3, np.float32) / 2, np.ones((1, 1, tiles.TILE), np.uint8)
    eps, key = np.zeros((1, 1, tiles.TILE), np.float32), np.zeros(4, np.uint32)
    exam, subjects = MeasurementModel(items, tree, values), subjects_of(tiles.TILE, responses, eps)
    stream = SubjectStream(key, 0, np.zeros((4, tiles.TILE), np.uint32))
    work = GibbsWorkspace(tiles.rows(1), tiles.rows(1), new_gaussian(tree))
    sums = np.zeros((1, 3, 3), np.int64)
    calls = {
        gibbs_sweep: (exam, np.eye(1, dtype="f4"), subjects, stream, work, sums),
        dense_by_item: (items, np.array([0]), values[None], subjects, eps, sums[0]),
    }
    for kernel, arguments in calls.items():
        fresh = numba.njit(error_model="numpy")(kernel.py_func)
        fresh(*arguments)
        code = fresh.inspect_asm(fresh.signatures[0])
        assert re.search(rf"divps\s.*%{register}", code)
        assert len(re.findall(rf"(fmadd\d+|mul)ps\s.*%{register}", code)) > 50
        assert not re.search(r"divpd|sqrtpd|\b(expf?|logf?|erfcf?)\b", code)


@x86
@pytest.mark.parametrize(
    ("cpu", "features"), [("haswell", "+avx2,+fma,+avx,+sse4.2"), ("x86-64", "+sse2")]
)
def test_the_arithmetic_is_right_without_avx512(cpu, features):
    if cpu == "haswell" and not binding.get_host_cpu_features()["avx2"]:
        pytest.skip("needs AVX2")
    tests = ["tests/kernels/test_special.py", "tests/kernels/test_random.py"]
    if cpu == "haswell":
        tests += ["tests/kernels/test_response.py", "tests/sampler/test_warmup.py"]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-x", "-p", "no:cacheprovider", *tests],
        cwd=ROOT,
        env=os.environ | {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout


def double(x):
    return 2 * x


def compiled_anew():
    kernel = jit.kernel(double)
    assert kernel(21) == 42
    return bool(kernel.stats.cache_misses)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "_candidates", lambda: [tmp_path / "cache"])
    return tmp_path / "cache"


def test_a_kernel_is_compiled_once_and_again_if_its_entry_is_damaged(cache):
    assert [compiled_anew(), compiled_anew()] == [True, False]
    (entry,) = cache.iterdir()
    entry.write_bytes(entry.read_bytes()[:-10])
    assert [compiled_anew(), compiled_anew()] == [True, False]


def test_a_cache_that_others_can_write_is_not_read(cache):
    compiled_anew()
    cache.chmod(0o777)
    assert compiled_anew()


def test_kernels_run_with_nowhere_to_cache(cache):
    cache.write_text("a file is in the way")
    assert [compiled_anew(), compiled_anew()] == [True, True]


def test_another_llvmlite_compiles_anew(cache, monkeypatch):
    compiled_anew()
    monkeypatch.setattr(llvmlite, "__version__", "0.0.1")
    assert compiled_anew()


def test_a_helper_gets_machine_code_only_within_its_caller(cache):
    helper = jit.routine(double)
    assert jit.kernel(lambda x: helper(x) + 1)(20) == 41
    (compiled,) = helper.overloads.values()
    assert compiled.library.get_pointer_to_function(compiled.fndesc.mangled_name) == 0


@pytest.mark.parametrize("collecting", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was(cache, collecting):
    (gc.enable if collecting else gc.disable)()
    try:
        compiled_anew()
        with pytest.raises(numba.TypingError):
            jit.kernel(double)(None)
        assert gc.isenabled() == collecting
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("features", "expected"),
    [("+avx2,-avx512f", ["false", "true"]), ("+avx2,+avx512f", []), ("+neon", [])],
)
def test_llvms_scheduler_is_off_only_while_compiling_for_avx2(
    cache, monkeypatch, features, expected
):
    said = []
    monkeypatch.setattr(binding, "set_option", lambda _, option: said.append(option))
    monkeypatch.setattr(JITCPUCodegen, "magic_tuple", lambda _: ("", "", features))
    compiled_anew()
    assert said == [f"-enable-misched={value}" for value in expected]
