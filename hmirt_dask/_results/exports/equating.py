"""Rising maps from a trait's θ to a reporting scale."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Protocol

import numpy as np

_KNOTS_AT = [NormalDist().cdf(z) for z in np.arange(-4, 4.1, 0.25)]
"""The ranks between which scores are averaged into a knot. Closer ones would follow noise."""
_FEWEST_IN_A_KNOT = 10
"""More would smooth the tails, and follow them less far."""


class Scale(Protocol):
    def __call__(self, theta: np.ndarray) -> np.ndarray: ...

    def sd(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The SDs on this scale of posteriors with these moments in θ."""
        ...


@dataclass(frozen=True)
class Line:
    centre: float
    unit: float

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        return self.centre + self.unit * theta.astype(float)

    def sd(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return self.unit * sd


@dataclass(frozen=True)
class Curve:
    """Straight between the knots (`theta`, `points`), and with the slope `unit` beyond them."""

    theta: np.ndarray
    points: np.ndarray
    unit: float

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        theta = theta.astype(float)
        beyond = theta - theta.clip(self.theta[0], self.theta[-1])
        return np.interp(theta, self.theta, self.points) + self.unit * beyond

    def sd(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return (self(mean + sd) - self(mean - sd)) / 2

    def moved(self, shift: float) -> "Curve":
        return Curve(self.theta, self.points + shift, self.unit)


def equipercentile(theta: np.ndarray, points: np.ndarray) -> Curve:
    """The strictly rising curve that gives `theta` the distribution of as many `points`.

    Its knots are the two lowest values, the two highest, and the means of runs of equal rank.
    """
    ordered = np.sort([theta, points], axis=1).astype(float)
    size, starts = len(theta), [0]
    for start in (round(rank * size) for rank in _KNOTS_AT):
        if starts[-1] + _FEWEST_IN_A_KNOT <= start <= size - _FEWEST_IN_A_KNOT:
            starts.append(start)
    knots, highest = [ordered[:, 0]], ordered[:, -1]
    for run in np.split(ordered, starts[1:], axis=1):
        # A run of ties must have their very value, which rounding could take from its mean.
        knot = run.mean(axis=1).clip(run[:, 0], run[:, -1])
        if (knots[-1] < knot).all() and (knot < highest).all():
            knots.append(knot)
    at, to = np.transpose([*knots, highest])
    return Curve(at, to, float(ordered[1].std() / ordered[0].std()))
