"""Sheets in blocks and in vector lanes."""

from collections.abc import Iterator

import numpy as np

from hmirt_dask._simd.trace import LANES


def blocks(sheets: np.ndarray, size: int) -> Iterator[np.ndarray]:
    for start in range(0, len(sheets), size):
        yield np.ascontiguousarray(sheets[start : start + size])


def in_lanes(values: np.ndarray, fill: int) -> np.ndarray:
    """(subject, k) as (k, subject), filled up to whole vectors."""
    out = np.full((values.shape[1], len(values) + -len(values) % LANES), fill, values.dtype)
    out[:, : len(values)] = values.T
    return out


def combined(weights: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """(item, subject) float32 from weights (item, first-level trait) and θ (subject, trait).

    Not a matrix product: workers would each start BLAS's threads, for a mostly empty matrix.
    """
    rows = in_lanes(theta.astype(np.float32), 0)
    out = np.zeros((len(weights), rows.shape[1]), np.float32)
    for i, t in np.argwhere(weights).tolist():
        out[i] += np.float32(weights[i, t]) * rows[t]
    return out
