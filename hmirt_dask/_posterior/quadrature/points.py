"""The points that every trait is put on."""

import math
from dataclasses import dataclass

import numpy as np

from hmirt_dask._simd.vectors import SPAN

_DENSER = 1.15
"""A step of the spacing. The error falls like exp(-2π²σ²/spacing²), so about tenfold a step."""

_WIDER = 0.4
"""A step of the range, which leaves out about a tenth as much of the population."""


@dataclass(frozen=True)
class Grid:
    """`size` equally spaced points from `-half` to `half`."""

    size: int
    half: float

    @classmethod
    def spaced(cls, spacing: float, half: float) -> "Grid":
        """The smallest grid of this spacing that reaches `half`."""
        steps = math.ceil(2 * half / spacing - 1e-9)
        return cls(steps + 1, steps * spacing / 2)

    @property
    def spacing(self) -> float:
        return 2 * self.half / (self.size - 1)

    @property
    def points(self) -> np.ndarray:
        return (np.arange(self.size) - (self.size - 1) / 2) * self.spacing

    @property
    def padded(self) -> int:
        """The length of a row in which a span may start at any point.

        It is an odd number of spans, so that rows do not crowd into a few cache sets.
        """
        return ((-(-(self.size - 1) // SPAN) + 1) | 1) * SPAN

    def denser(self) -> "Grid":
        return Grid.spaced(self.spacing / _DENSER, self.half)

    def wider(self) -> "Grid":
        """With the same points, and more at both ends."""
        more = math.ceil(_WIDER / self.spacing)
        return Grid(self.size + 2 * more, self.half + more * self.spacing)

    def finer(self) -> "Grid":
        return self.denser().wider()
