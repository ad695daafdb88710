"""Warm-up's stages, on growing subsamples of the cohort.

Among millions the posterior is so narrow that a chain starts thousands of SDs from it. The
posterior of an eighth of the subjects is about three of the next stage's SDs from that one's.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._samplers.protocol import Setup

_GROWTH, _SMALLEST = 8, 2000


class Stage(NamedTuple):
    """Iterations from `start` on use `subjects` subjects, and are warm-up until `stop`."""

    subjects: int
    start: int
    stop: int


def stages(setup: Setup) -> list[Stage]:
    sizes = [setup.subjects]
    while sizes[0] // _GROWTH >= _SMALLEST and setup.warmup >= 10 * (len(sizes) + 1):
        sizes.insert(0, sizes[0] // _GROWTH)
    # The first stage has the furthest to go, and the last must leave no trace of the others.
    shares = np.ones(len(sizes))
    shares[[0, -1]] = 2
    ends = np.rint(setup.warmup * np.r_[0, np.cumsum(shares)] / shares.sum()).astype(int).tolist()
    return [Stage(*stage) for stage in zip(sizes, ends, ends[1:], strict=False)]
