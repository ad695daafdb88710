"""Scores from a sparse bank: each listed sheet's posterior, averaged over draws of the items.

Items differ widely in how well they are known, so no smooth function could add their uncertainty
back as `scorer.py` does. Each sheet gets the spread between the draws of its own items instead.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hmirt_dask._analyses.scores.bank import Bank, Mesh
from hmirt_dask._analyses.scores.draws import Draws
from hmirt_dask._analyses.scores.mixture import Mixture
from hmirt_dask._analyses.scores.posterior import roots_of, variance_of
from hmirt_dask._model.layout import ParameterDraws
from hmirt_dask._model.responses import SparseResponses

_TRIAL_SHEETS, _TRIAL_LENGTHS, _TRIAL_DRAWS = 128, (5, 200), 16
_FEWEST_DRAWS, _MOST_DRAWS, _TOLERANCE = 2, 64, 0.015
"""The error allowed for using few draws, in posterior SDs, and the limits on their number."""


class Mixed(NamedTuple):
    """`moments` as in `Found`, and (subject, trait) the variance of the means between draws."""

    moments: np.ndarray
    between: np.ndarray


@dataclass(frozen=True)
class BankScorer:
    """All that scoring needs from a fit. It does not depend on who is scored."""

    bank: Bank

    @property
    def draws(self) -> ParameterDraws:
        return self.bank.draws

    @classmethod
    def plan(cls, every: Draws, seed: int) -> "BankScorer":
        """With a share s of a score's variance between draws, k draws err by about s / √(k - 1)."""
        trial = cls(Bank(every.centred(every.spaced(_TRIAL_DRAWS))))
        moments, between = trial.mixed(_imagined(trial.bank, np.random.default_rng(seed)))
        square = np.square(between / variance_of(moments)).mean(axis=0).max()
        count = int(np.clip(np.ceil(1 + square / _TOLERANCE**2), _FEWEST_DRAWS, _MOST_DRAWS))
        return cls(Bank(every.centred(every.spaced(count))))

    def __call__(self, sheets: SparseResponses) -> dict[str, np.ndarray]:
        """The stored values of `_store.scores`."""
        width = len(self.bank.design.traits)
        step = max(2**22 // width**2, 1)
        parts = [
            _stored(self.mixed(sheets.between(k, k + step)).moments)
            for k in range(0, len(sheets), step)
        ]
        found = {name: np.vstack([part[name] for part in parts]) for name in parts[0]}
        return found | {"answered": sheets.lengths.astype(np.int32)}

    def mixed(self, sheets: SparseResponses) -> Mixed:
        width, count = len(self.bank.design.traits), len(self.bank.draws)
        moments, between = np.empty((len(sheets), width + 2, width)), np.empty((len(sheets), width))
        for rows, under in self.bank.posteriors(sheets):
            mixture, within = None, np.zeros((len(rows), width, width))
            for found in under:
                mixture = mixture or Mixture(found.moments[:, -2])
                mixture.add(found.moments)
                within += found.moments[:, :width]
            assert mixture
            own = mixture.moments()
            # The draws were moved onto the mean of all, which took 1 / count of their spread.
            spread = (own[:, :width] - within / count) * count / max(count - 1, 1)
            own[:, :width] = within / count + spread
            moments[rows], between[rows] = own, variance_of(spread)
        return Mixed(moments, between)


def _stored(moments: np.ndarray) -> dict[str, np.ndarray]:
    width, sd = moments.shape[2], np.sqrt(variance_of(moments))
    # Reversing the traits turns the upper triangular root into the lower one.
    factor = roots_of(moments[:, width - 1 :: -1, ::-1].copy())[:, ::-1, ::-1] / sd[:, :, None]
    values = {"mean": moments[:, -2], "sd": sd, "skewness": moments[:, -1] / sd**3}
    return {name: value.astype(np.float32) for name, value in values.items()} | {
        "factor": factor[:, *np.tril_indices(width)].astype(np.float16)
    }


def _imagined(bank: Bank, random: np.random.Generator) -> SparseResponses:
    """Sheets from the model, short and long, with items at random."""
    design, values, nodes = bank.design, bank.draws[0], Mesh().nodes
    lengths = np.geomspace(*_TRIAL_LENGTHS, _TRIAL_SHEETS).astype(int).clip(max=len(design.items))
    items = np.concatenate(
        [np.sort(random.choice(len(design.items), n, replace=False)) for n in lengths]
    )
    theta = design.traits_from(values, random.standard_normal((len(design.traits), len(lengths))))
    axes = bank.variables(values).axes[bank.axis[items]]
    variable = (axes * theta[: design.n_first].T.repeat(lengths, axis=0)).sum(axis=1)
    node = np.abs(variable[:, None] - nodes).argmin(axis=1)
    used, place = np.unique(items, return_inverse=True)
    first = (np.cumsum(design.categories[used]) - design.categories[used])[place]
    chances = np.exp(bank.table(values, used, nodes))
    left, answers = random.random(len(items)), np.zeros(len(items), np.uint8)
    for category in range(design.categories[used].max() - 1):
        left -= chances[np.minimum(first + category, len(chances) - 1), node]
        answers += (left > 0) & (category + 1 < design.categories[items])
    return SparseResponses.of_lengths(lengths, items, answers, len(design.items))
