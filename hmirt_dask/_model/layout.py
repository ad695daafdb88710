"""The parameters as one flat vector: each item's slopes, cuts and c, λ, correlations and shapes.

`Parameters` pads every item to all traits and to the most categories, which is convenient and, for
a bank, mostly zeros. Samplers, kernels and sequences of draws hold this vector instead. Fixed
values are in it too, and so is a c of 0, so that a place does not depend on what is free.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from hmirt_dask._model import labels
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.graph import StructuralValues, TraitStructure
from hmirt_dask._model.items.curve import ItemArrays
from hmirt_dask._model.shapes import ENTRY_KINDS


class ParameterLayout:
    """The places of a design's parameters. The items' part of the vector is called *values*.

    slope_at, cut_at, c_at   Places: of the slopes and cuts that exist, item by item, and of each c.
    slope_item, cut_item     Whose those are, and `slope_rank` and `cut_rank` which of its own.
    slope_trait              The trait of each slope.
    owner                    (value,) the item.
    lam, rho, shapes         The slices that follow the values.
    items                    The same, as kernels take it.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        width = design.loads.sum(axis=1)
        sizes = width + design.categories
        self.c_at = np.cumsum(sizes) - 1
        offset = self.c_at + 1 - sizes
        self.owner = np.repeat(np.arange(len(sizes)), sizes)
        self.slope_item, self.slope_trait = np.nonzero(design.loads)
        self.slope_rank = (np.cumsum(design.loads, axis=1) - 1)[design.loads]
        self.slope_at = offset[self.slope_item] + self.slope_rank
        self.cut_item, self.cut_rank = np.nonzero(design.has_cut)
        self.cut_at = (offset + width)[self.cut_item] + self.cut_rank
        self.lam = slice(len(self.owner), len(self.owner) + len(design.parent))
        self.rho = slice(self.lam.stop, self.lam.stop + len(design.pairs))
        self.shapes = slice(self.rho.stop, self.rho.stop + len(design.shaped) * len(ENTRY_KINDS))

        traits = np.zeros((len(width), width.max()), np.int64)
        traits[self.slope_item, self.slope_rank] = self.slope_trait
        categories = design.categories.astype(np.int64)
        self.items = ItemArrays(offset, width, traits, categories, design.kinds)

    @cached_property
    def is_free(self) -> np.ndarray:
        """(value,) bool: it is a parameter of an item that is not fixed."""
        free = ~self.design.fixed_item[self.owner]
        free[self.c_at] &= self.design.guessing
        return free

    @cached_property
    def rising(self) -> np.ndarray:
        """(value,) bool: it is a slope that is held above 0."""
        rising = np.zeros(len(self.owner), bool)
        rising[self.slope_at] = self.design.rising_slope[self.design.loads]
        return rising

    @cached_property
    def shared(self) -> dict[int, np.ndarray]:
        """By trait that has a free slope which items share: its places among the values."""
        shared = self.design.shared_slope[self.design.loads]
        traits = np.unique(self.slope_trait[shared]).tolist()
        return {t: self.slope_at[shared & (self.slope_trait == t)] for t in traits}

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """(..., item, first-level trait)."""
        a = np.zeros((*values.shape[:-1], *self.design.loads.shape))
        a[..., self.slope_item, self.slope_trait] = values[..., self.slope_at]
        return a

    def to_values(self, parameters: Parameters) -> np.ndarray:
        """(..., value)."""
        values = np.empty((*parameters.c.shape[:-1], len(self.owner)))
        values[..., self.slope_at] = parameters.a[..., self.slope_item, self.slope_trait]
        values[..., self.cut_at] = parameters.cuts[..., self.cut_item, self.cut_rank]
        values[..., self.c_at] = parameters.c
        return values

    def to_parameters(self, values: np.ndarray, structure: TraitStructure) -> Parameters:
        return self._parameters(values, structure.lam, structure.rho)

    def pack(self, parameters: Parameters) -> np.ndarray:
        """(..., place) whole vectors, which hold nothing of a population or of learnt priors."""
        structure = parameters.lam, parameters.rho, parameters.shapes
        return np.concatenate([self.to_values(parameters), *structure], axis=-1)

    def unpack(self, rows: np.ndarray) -> Parameters:
        rows = np.asarray(rows, float)
        found = self._parameters(rows, rows[..., self.lam], rows[..., self.rho])
        found.shapes = rows[..., self.shapes].copy()
        return found

    def _parameters(self, values: np.ndarray, lam: np.ndarray, rho: np.ndarray) -> Parameters:
        cuts = np.full((*values.shape[:-1], *self.design.has_cut.shape), np.inf)
        cuts[..., self.cut_item, self.cut_rank] = values[..., self.cut_at]
        c = values.take(self.c_at, axis=-1)
        return Parameters(self.slopes(values), cuts, c, lam.copy(), rho.copy())

    def parts(self, rows: np.ndarray) -> list[np.ndarray]:
        """The slopes, cuts, c, λ and correlations of whole vectors."""
        return [rows[..., at] for at in self._part_places]

    def _joined(self, *parts: np.ndarray) -> np.ndarray:
        rows = np.empty((len(parts[0]), self.rho.stop))
        for at, part in zip(self._part_places, parts, strict=True):
            rows[:, at] = part
        return rows

    @property
    def _part_places(self) -> tuple[np.ndarray | slice, ...]:
        return self.slope_at, self.cut_at, self.c_at, self.lam, self.rho

    def from_labelled(self, free: Mapping[str, np.ndarray], chosen: np.ndarray) -> np.ndarray:
        """(chosen, place) from some of the (draw, label) arrays that `labels.pack` gives."""
        rows = np.tile(self._fixed, (len(chosen), 1))
        for kind, places in self._labelled_places.items():
            rows[:, places] = free[kind][chosen] / labels.unit_of(self.design, kind)
        return rows

    @cached_property
    def _fixed(self) -> np.ndarray:
        return self.pack(self.design.blank())

    @cached_property
    def _labelled_places(self) -> dict[str, np.ndarray]:
        numbered = self.unpack(np.arange(self.shapes.stop))
        return {
            kind: getattr(numbered, field)[mask].astype(int)
            for kind, (field, mask) in labels.places(self.design, fixed=False).items()
            if field != "population" and mask.any()
        }

    def to_unconstrained(self, rows: np.ndarray) -> np.ndarray:
        """(draw, place) coordinates in which draws can be averaged, and any step is valid.

        They are asinh(a), or its root for a rising slope; the first cut and the roots of the gaps
        (or each cut, if they are not ordered), on the scale of the item's marginal quantiles; √c;
        and the arcsine of the partials of the free λ and of the correlations. Shapes stay.
        """
        a, cuts, c, lam, rho = self.parts(rows)
        cuts = cuts / self._marginal_sd(a)
        cuts = np.where(self._gap_rank > 0, np.sqrt(np.abs(np.diff(cuts, prepend=0))), cuts)
        slopes = np.arcsinh(a)
        rising = self.rising[self.slope_at]
        slopes[:, rising] = np.sqrt(np.abs(slopes[:, rising]))
        x = self._joined(slopes, cuts, np.sqrt(c), np.zeros_like(lam), np.zeros_like(rho))
        x[:, self._partial_at] = np.arcsin(self.design.graph.partials(StructuralValues(lam, rho)))
        return np.hstack([x, rows[:, self.shapes]])

    def from_unconstrained(self, x: np.ndarray) -> np.ndarray:
        slopes, cuts, root_c, _, _ = self.parts(x)
        for rank in range(1, self._gap_rank.max() + 1):
            at = np.flatnonzero(self._gap_rank == rank)
            cuts[:, at] = cuts[:, at - 1] + cuts[:, at] ** 2
        a = np.sinh(np.where(self.rising[self.slope_at], slopes * slopes, slopes))
        c = np.minimum(root_c**2, 1 - 1e-6)
        lam, rho = self.design.graph.values(np.sin(x[:, self._partial_at]))
        rows = self._joined(a, cuts * self._marginal_sd(a), c, lam, rho)
        return np.hstack([rows, x[:, self.shapes]])

    @cached_property
    def _partial_at(self) -> np.ndarray:
        return np.r_[self.lam.start + np.flatnonzero(self.design.free_lam), self.rho]

    @cached_property
    def _gap_rank(self) -> np.ndarray:
        """(cut,) its rank if it must lie above the one before, and otherwise 0."""
        return np.where(self.design.ordered[self.cut_item], self.cut_rank, 0)

    def _marginal_sd(self, a: np.ndarray) -> np.ndarray:
        """(draw, cut) √(1 + Σ a²) of each cut's item."""
        squares = [np.bincount(self.slope_item, row, len(self.c_at)) for row in a * a]
        return np.sqrt(1 + np.array(squares))[:, self.cut_item]


layout_of = lru_cache(maxsize=4)(ParameterLayout)
"""For those who hold only the design, so that a layout need not travel to the workers."""


@dataclass(frozen=True)
class ParameterDraws:
    """A sequence of `Parameters`, held as `rows` (draw, place)."""

    design: Design
    rows: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, k: int) -> Parameters:
        return layout_of(self.design).unpack(self.rows[k])

    def __iter__(self) -> Iterator[Parameters]:
        return (self[k] for k in range(len(self)))

    def stacked(self) -> Parameters:
        """With the draw as first axis."""
        return layout_of(self.design).unpack(self.rows)

    @property
    def lam(self) -> np.ndarray:
        """(draw, edge)."""
        return self.rows[:, layout_of(self.design).lam]

    @property
    def rho(self) -> np.ndarray:
        """(draw, pair)."""
        return self.rows[:, layout_of(self.design).rho]
