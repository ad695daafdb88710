"""Draws without the zeros of `Parameters`, which are most of it when there are many traits."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hmirt_dask._model.design import Design, Parameters


@dataclass(frozen=True)
class Packed:
    """A sequence of `Parameters`, held as rows (draw, value) from `pack`."""

    design: Design
    rows: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, k: int) -> Parameters:
        design = self.design
        a, cuts, c, lam, rho = fields(design, self.rows[k].astype(float))
        values = Parameters(
            np.zeros(design.loads.shape), np.full(design.has_cut.shape, np.inf), c, lam, rho
        )
        values.a[design.loads], values.cuts[design.has_cut] = a, cuts
        return values

    def __iter__(self) -> Iterator[Parameters]:
        return (self[k] for k in range(len(self)))

    def stacked(self) -> Parameters:
        """With the draw as first axis."""
        each = [vars(values).values() for values in self]
        return Parameters(*map(np.array, zip(*each, strict=True)))

    @property
    def lam(self) -> np.ndarray:
        """(draw, trait)."""
        return fields(self.design, self.rows)[3]

    @property
    def rho(self) -> np.ndarray:
        """(draw, pair)."""
        return fields(self.design, self.rows)[4]


def pack(design: Design, values: Parameters) -> np.ndarray:
    """One draw's loadings and cuts that exist, item by item, then every c, λ and correlation."""
    items = values.a[design.loads], values.cuts[design.has_cut], values.c
    return np.hstack([*items, values.lam, values.rho])


def fields(design: Design, rows: np.ndarray) -> list[np.ndarray]:
    """Views of the five parts of packed rows."""
    ends = np.cumsum(
        [design.loads.sum(), design.has_cut.sum(), len(design.items), len(design.traits)]
    )
    return np.split(rows, ends, axis=-1)
