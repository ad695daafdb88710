"""Scores: each sheet's posterior given a draw of the items and λ, averaged over draws."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hmirt_dask._kernels.score_weights import add_moments
from hmirt_dask._model.design import MISSING, Design, Parameters
from hmirt_dask._scoring.draws import Draws
from hmirt_dask._scoring.likelihood import Layout, Likelihood, imagined_sheets
from hmirt_dask._scoring.points import Points, quasi_random
from hmirt_dask._scoring.posterior import Posteriors, block_size, roots_of

_MOST_DRAWS = 256
_PILOT_SHEETS = 192
_TOLERANCE = 0.02
"""The error allowed for using few draws, in posterior SDs (root mean square, on any trait)."""
_DOUBT = 0.2
"""Sheets above this, by `Posteriors.doubt`, are importance sampled."""
_POINTS = 4096
_MOST_WEIGHED_DRAWS = 8


@dataclass(frozen=True)
class Scorer:
    """All that scoring needs from a fit. It is small, and does not depend on who is scored."""

    layout: Layout
    centre: Parameters
    draws: Parameters
    seed: int

    @classmethod
    def plan(cls, design: Design, draws: Parameters, seed: int) -> "Scorer":
        """Take the fewest draws that score imagined sheets as well as many do."""
        every = Draws(design, draws)
        centre, pool = every.centre(), every.spaced(_MOST_DRAWS)
        layout = Layout(design, centre)
        sheets = imagined_sheets(design, centre, _PILOT_SHEETS, np.random.default_rng(seed))
        start = Posteriors.of(Likelihood(layout, centre), sheets)

        def pilot(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Each draw's means, and its parts of the total variance."""
            found = _under(layout, every.centred(chosen), start)
            mean, within = np.stack([(p.mean, _variance(p.moments)) for p in found], axis=1)
            return mean.mean(axis=0), within + np.square(mean - mean.mean(axis=0))

        mean, parts = pilot(pool)
        sd = np.sqrt(parts.mean(axis=0))
        order = pool[_herd((parts / sd**2 - 1).reshape(len(pool), -1))]
        for count in (1, 2, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, _MOST_DRAWS):
            if count >= len(pool):
                break
            few_mean, few_parts = pilot(order[:count])
            errors = np.stack([few_mean - mean, np.sqrt(few_parts.mean(axis=0)) - sd]) / sd
            if np.square(errors).mean(axis=1).max() <= _TOLERANCE**2:
                break
        return cls(layout, centre, every.centred(order[:count]), seed)

    def __call__(self, sheets: np.ndarray) -> dict[str, np.ndarray]:
        """The stored values of `_store.scores`, for (subject, item) categories."""
        model = Likelihood(self.layout, self.centre)
        weighed = min(len(self.draws.lam), _MOST_WEIGHED_DRAWS)
        count = _POINTS >> (weighed - 1).bit_length()
        points = quasi_random(self.layout.design, weighed, count, self.seed)
        size = block_size(model)
        blocks = [
            self._block(model, np.ascontiguousarray(sheets[start : start + size]), points)
            for start in range(0, len(sheets), size)
        ]
        return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}

    def _block(
        self, model: Likelihood, sheets: np.ndarray, points: Points
    ) -> dict[str, np.ndarray]:
        start = Posteriors.of(model, sheets)
        doubtful = np.flatnonzero(start.doubt() > _DOUBT)
        mixture = _Mixture(start.mean)
        rough, exact = _Mixture(start.mean[doubtful]), _Mixture(start.mean[doubtful])
        noise = np.zeros(len(doubtful))
        every = _under(self.layout, self.draws, start) if len(self.draws.lam) > 1 else [start]
        for k, found in enumerate(every):
            mixture.add(found.moments)
            if k < len(points.z) and len(doubtful):
                part = found[doubtful]
                moments, squares = part.reweighted(points, k)
                rough.add(part.moments)
                exact.add(moments)
                noise += squares / len(points.z) ** 2
        moments = mixture.moments()
        if len(doubtful):
            moments[doubtful] = _corrected(
                moments[doubtful], rough.moments(), exact.moments(), noise
            )
        return _stored(moments, (sheets != MISSING).sum(axis=1, dtype=np.int32))


def _under(layout: Layout, draws: Parameters, start: Posteriors) -> Iterator[Posteriors]:
    for k in range(len(draws.lam)):
        yield Posteriors.of(Likelihood(layout, draws[k]), start.sheets, near=start)


def _variance(moments: np.ndarray) -> np.ndarray:
    return moments.diagonal(axis1=1, axis2=2)


def _herd(errors: np.ndarray) -> list[int]:
    """Order the rows so that the sum of the first few is always small."""
    products = np.einsum("ik,jk->ij", errors, errors)
    cost, order = products.diagonal().copy(), []
    for _ in range(len(errors)):
        order.append(best := int(cost.argmin()))
        cost += 2 * products[best]
        cost[best] = np.inf
    return order


class _Mixture:
    """Moments of an equal mixture, summed about a point near its mean."""

    def __init__(self, origin: np.ndarray) -> None:
        self.origin, self.count = origin, 0
        self.sums = np.zeros((len(origin), origin.shape[1] + 2, origin.shape[1]))

    def add(self, moments: np.ndarray) -> None:
        add_moments(moments, np.ascontiguousarray(self.origin), self.sums)
        self.count += 1

    def moments(self) -> np.ndarray:
        moments = self.sums / self.count
        d = moments[:, -2]
        moments[:, :-2] -= d[:, :, None] * d[:, None, :]
        moments[:, -1] -= d * (3 * _variance(moments) + d * d)
        d += self.origin
        return moments


def _corrected(
    moments: np.ndarray, rough: np.ndarray, exact: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Add what the weights found on some draws, less the part of it that may be their noise."""
    step, variance = exact - rough, _variance(rough)
    found = np.square(step[:, -2]) / variance + np.square(_variance(step) / variance) / 2
    # Quasi-random points leave about a quarter of the variance that random ones would.
    share = (1 - 0.5 * noise / (found.mean(axis=1) + 1e-12)).clip(0, 1)
    result = moments + share[:, None, None] * step
    return np.where((_variance(result) > 0).all(axis=1)[:, None, None], result, exact)


def _stored(moments: np.ndarray, answered: np.ndarray) -> dict[str, np.ndarray]:
    width = moments.shape[2]
    sd = np.sqrt(_variance(moments))
    # Reversing the traits turns the upper triangular root into the lower one.
    factor = roots_of(moments[:, width - 1 :: -1, ::-1].copy())[:, ::-1, ::-1] / sd[:, :, None]
    values = {"mean": moments[:, -2], "sd": sd, "skewness": moments[:, -1] / (sd * sd * sd)}
    blank = (answered == 0)[:, None]
    return {
        name: np.where(blank, name == "sd", value).astype(np.float32)
        for name, value in values.items()
    } | {"factor": factor[:, *np.tril_indices(width)].astype(np.float16), "answered": answered}
