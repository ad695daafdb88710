"""Φ of a whole array, many times as fast as SciPy's and to float32's precision."""

import numpy as np

from hmirt_dask._simd.jit import kernel
from hmirt_dask._simd.special import ndtr
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import load, store


def normal_below(z: np.ndarray) -> np.ndarray:
    padded = np.zeros(z.size + -z.size % LANES, np.float32)
    chances = padded[: z.size].reshape(z.shape)
    chances[:] = z
    _in_place(padded)
    return chances


@kernel
def _in_place(values: np.ndarray) -> None:
    for k in range(0, len(values), LANES):
        store(values, k, ndtr(load(values, k)))
