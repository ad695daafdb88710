import numba
import numpy as np
import pytest
from scipy import special as exact

from hmirt_dask._simd import special
from hmirt_dask._simd.trace import LANES, lanewise
from hmirt_dask._simd.vectors import load, store

N = 3200 * LANES


def on_vectors(function, x):
    @numba.njit
    def run(x, out):
        for k in range(0, len(x), LANES):
            store(out, k, function(load(x, k)))

    out = np.empty_like(x)
    run(x, out)
    return out


def on_scalars(function, x):
    return numba.njit(lambda x: np.array([function(value) for value in x]))(x)


@lanewise
def inverse_cdf(p):
    return special.quantile(p, 1.0 - p, 0.0)


CASES = {
    "exp2": (np.linspace(-125, 125, N), np.exp2, lambda x, y: 3e-7 * y),
    "exp": (np.linspace(-86, 86, N), np.exp, lambda x, y: (3e-7 + 1e-7 * abs(x)) * y),
    "log": (
        np.r_[np.geomspace(1e-37, 1e38, N // 2), np.linspace(0.5, 2, N // 2)],
        np.log,
        lambda x, y: 3e-7 * abs(y),
    ),
    "tail_ratio": (
        np.linspace(0, 1, N) ** 3 * 300,
        lambda x: exact.erfcx(x / np.sqrt(2)) / 2,
        lambda x, y: 6e-7 * y,
    ),
    "ndtr": (np.linspace(-12.5, 40, N), exact.ndtr, lambda x, y: (1e-6 + 1e-7 * x * x) * y),
    "depth": (
        -np.geomspace(np.log(2), 45000, N),
        lambda x: -exact.ndtri_exp(x),
        lambda x, y: 2e-6 * np.maximum(1, y),
    ),
    "quantile": (
        np.r_[np.geomspace(1e-36, 0.5, N // 2), 1 - np.geomspace(1e-7, 0.5, N // 2)],
        exact.ndtri,
        lambda x, y: 2e-6 * np.maximum(1, abs(y)),
    ),
}


@pytest.mark.parametrize("apply", [on_vectors, on_scalars])
@pytest.mark.parametrize("name", CASES)
def test_error_is_within_the_stated_bound(name, apply):
    points, reference, bound = CASES[name]
    x = points.astype(np.float32)
    found = apply(inverse_cdf if name == "quantile" else getattr(special, name), x)
    assert found.dtype == np.float32
    truth = reference(x.astype(float))
    assert np.all(np.abs(found - truth) <= bound(x.astype(float), truth))
