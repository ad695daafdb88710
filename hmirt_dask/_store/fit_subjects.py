"""The `subjects` group of a fit: what the chains themselves say of the fitted subjects.

mean, variance  (chain, subject, trait) float32, over all of a chain's draws.
theta           (chain, draw, subject, trait) float32, at the draws that `draw` names.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hmirt_dask._store import location
from hmirt_dask._store.cohort import CHUNK
from hmirt_dask._store.cohort_layout import create_array

GROUP = "subjects"


def prepare(url: str, chains: int, draws: range, subjects: int, traits: Sequence[str]) -> None:
    group = location.open_group(f"{url}/{GROUP}", "w")
    width = len(traits)
    for name, values in {"chain": range(chains), "draw": draws}.items():
        create_array(group, name, [name], [len(values)], int)[:] = np.array(values, int)
    create_array(group, "trait", ["trait"], [width], str)[:] = np.array(traits)
    create_array(group, "subject", ["subject"], [subjects], str)
    for name in ("mean", "variance"):
        create_array(group, name, ["chain", "subject", "trait"], [chains, subjects, width], "f4")
    group.create_array(
        "theta",
        shape=(chains, len(draws), subjects, width),
        chunks=(chains, 1, CHUNK, width),
        dtype="f4",
        fill_value=np.nan,
        dimension_names=("chain", "draw", "subject", "trait"),
    )


class Span:
    """Writes the subjects from `start` to `stop`, which are whole chunks.

    Arrays are given as the sampler holds them: (chain, trait, subject).
    """

    def __init__(self, url: str, start: int, stop: int) -> None:
        self._group: Any = location.open_group(f"{url}/{GROUP}", "r+")
        self._theta: Any = self._group["theta"]
        self._rows = slice(start, stop)

    def moments(self, ids: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> None:
        self._group["subject"][self._rows] = ids
        self._group["mean"][:, self._rows] = mean.swapaxes(1, 2)
        self._group["variance"][:, self._rows] = variance.swapaxes(1, 2)

    def theta(self, index: int, values: np.ndarray) -> None:
        self._theta[:, index, self._rows] = values.swapaxes(1, 2)
