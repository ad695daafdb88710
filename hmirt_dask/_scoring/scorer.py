"""Scores: each sheet's posterior given a draw of the items and λ, averaged over draws."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from hmirt_dask._model.design import MISSING, Parameters
from hmirt_dask._scoring.draws import Draws
from hmirt_dask._scoring.likelihood import Layout, Likelihood, imagined_sheets
from hmirt_dask._scoring.mixture import Mixture, Refiner
from hmirt_dask._scoring.packed import Packed
from hmirt_dask._scoring.posterior import Posteriors, block_size, roots_of, variance_of

_MOST_DRAWS = 256
_PILOT_SHEETS = 192
_ROOM = 2**25
"""Bytes for the draws' tables that are kept from one block of sheets to the next."""
_TOLERANCE, _TOLERANCE_A_DRAW = 0.028, 0.003
"""The error allowed for using few draws, in posterior SDs (root mean square, on any trait).

The first few draws cost little, so they are spared only where the error is far smaller.
"""


@dataclass(frozen=True)
class Scorer:
    """All that scoring needs from a fit. It is small, and does not depend on who is scored."""

    layout: Layout
    centre: Parameters
    draws: Packed
    seed: int

    @classmethod
    def plan(cls, every: Draws, seed: int) -> "Scorer":
        """Take the fewest draws that score imagined sheets as well as many do."""
        design, centre, pool = every.design, every.centre(), every.spaced(_MOST_DRAWS)
        layout = Layout(design, centre)
        sheets = imagined_sheets(design, centre, _PILOT_SHEETS, np.random.default_rng(seed))
        start = Posteriors.of(Likelihood(layout, centre), sheets)

        def pilot(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Each draw's means, and its parts of the total variance."""
            models = (Likelihood(layout, values) for values in every.centred(chosen))
            found = (Posteriors.of(model, sheets, near=start) for model in models)
            mean, within = np.stack([(p.mean, variance_of(p.moments)) for p in found], axis=1)
            return mean.mean(axis=0), within + np.square(mean - mean.mean(axis=0))

        mean, parts = pilot(pool)
        sd = np.sqrt(parts.mean(axis=0))
        order = pool[_herd((parts / sd**2 - 1).reshape(len(pool), -1))]
        for count in (1, 2, 4, 6, 8, 12, 16, 20, 24, 32, 48, 64, 96, 128, _MOST_DRAWS):
            if count >= len(pool):
                break
            few_mean, few_parts = pilot(order[:count])
            errors = np.stack([few_mean - mean, np.sqrt(few_parts.mean(axis=0)) - sd]) / sd
            if (
                np.square(errors).mean(axis=1).max()
                <= min(_TOLERANCE, count * _TOLERANCE_A_DRAW) ** 2
            ):
                break
        return cls(layout, centre, every.centred(order[:count]), seed)

    def __call__(self, sheets: np.ndarray) -> dict[str, np.ndarray]:
        """The stored values of `_store.scores`, for (subject, item) categories."""
        model = Likelihood(self.layout, self.centre)
        refiner = Refiner(self.layout.design, len(self.draws), self.seed)
        size = block_size(model)
        kept = [Likelihood(self.layout, v) for v in islice(self.draws, _ROOM // model.bytes)]
        blocks = [
            self._block(model, kept, np.ascontiguousarray(sheets[start : start + size]), refiner)
            for start in range(0, len(sheets), size)
        ]
        return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}

    def _block(
        self, model: Likelihood, kept: list[Likelihood], sheets: np.ndarray, refiner: Refiner
    ) -> dict[str, np.ndarray]:
        start = Posteriors.of(model, sheets)
        doubts = start.doubts()
        rows = np.flatnonzero(doubts)
        mixture, parts = Mixture(start.mean), list[Posteriors]()
        for found in self._under(kept, start) if len(self.draws) > 1 else [start]:
            mixture.add(found.moments)
            if len(parts) < refiner.draws:
                parts.append(found[rows])
        moments = mixture.moments()
        if len(rows):
            moments[rows] = refiner(moments[rows], parts, doubts[rows])
        return _stored(moments, (sheets != MISSING).sum(axis=1, dtype=np.int32))

    def _under(self, kept: list[Likelihood], start: Posteriors) -> Iterator[Posteriors]:
        for k in range(len(self.draws)):
            model = kept[k] if k < len(kept) else Likelihood(self.layout, self.draws[k])
            yield Posteriors.of(model, start.sheets, near=start)


def _herd(errors: np.ndarray) -> list[int]:
    """Order the rows so that the sum of the first few is always small."""
    products = np.einsum("ik,jk->ij", errors, errors)
    cost, order = products.diagonal().copy(), []
    for _ in range(len(errors)):
        order.append(best := int(cost.argmin()))
        cost += 2 * products[best]
        cost[best] = np.inf
    return order


def _stored(moments: np.ndarray, answered: np.ndarray) -> dict[str, np.ndarray]:
    width = moments.shape[2]
    sd = np.sqrt(variance_of(moments))
    # Reversing the traits turns the upper triangular root into the lower one.
    factor = roots_of(moments[:, width - 1 :: -1, ::-1].copy())[:, ::-1, ::-1] / sd[:, :, None]
    values = {"mean": moments[:, -2], "sd": sd, "skewness": moments[:, -1] / (sd * sd * sd)}
    blank = (answered == 0)[:, None]
    return {
        name: np.where(blank, name == "sd", value).astype(np.float32)
        for name, value in values.items()
    } | {"factor": factor[:, *np.tril_indices(width)].astype(np.float16), "answered": answered}
