"""Exact draws from a walk that never waits for a verdict.

The walk's law is the posterior over a weight w = exp(ℓ - ℓ̃). Let a clock stay at each of the
walk's points for a time w, and read off the point at every tick. A point x with the time r that it
has left then has the density π̃(x) on 0 < r ≤ w(x), which a tick leaves unchanged, and whose margin
is the posterior itself. This is a Markov chain form of importance resampling.

The walk does not depend on the weights, so one round judges as many points as is convenient, and
the draws do not depend on how many that was.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

_LONGEST_STAY, _MOST_PASSED = 200.0, 500
"""A point that would last so many draws, or so many points that last less than one between them,
show a region that the surrogate has badly wrong. A shorter stay only calls for more draws, which
cost less than guided steps."""


class Place(NamedTuple):
    """A chain's state at one point.

    number          Of the steps that led here. It addresses the random numbers of the next.
    pooled          The parameters of the items' priors.
    log_likelihood  The exact one, or the surrogate's until the point has been judged.
    """

    number: int
    x: np.ndarray
    pooled: np.ndarray
    log_likelihood: float


class Judged(NamedTuple):
    place: Place
    log_weight: float


class Stalled(Exception):
    """The weights are too uneven for this way of drawing."""


@dataclass
class Flow:
    """One chain. `place` and `left` are its state, and the rest can be worked out again.

    left     The time that `place` has left, in draws.
    judged   The walk's next points.
    waiting  Those after them, which have yet to be judged.
    """

    place: Place
    left: float
    judged: deque[Judged] = field(default_factory=deque)
    waiting: list[Place] = field(default_factory=list)

    @property
    def tip(self) -> Place:
        """The walk's last point so far."""
        if self.waiting:
            return self.waiting[-1]
        return self.judged[-1].place if self.judged else self.place

    def next_draw(self, level: float) -> tuple[int, float] | None:
        """How many points the next tick uses up, and the time then left; None if it needs more.

        A point lasts exp(log weight - `level`) draws.
        """
        used, left = 0, self.left - 1
        while left <= 0:
            if used == _MOST_PASSED:
                raise Stalled
            if used == len(self.judged):
                return None
            log_stay = self.judged[used].log_weight - level
            if log_stay > math.log(_LONGEST_STAY):
                raise Stalled
            used, left = used + 1, left + math.exp(log_stay)
        return used, left

    def lasts(self, level: float) -> float:
        """For how many draws the judged points suffice, about."""
        stays = (min(one.log_weight - level, 50.0) for one in self.judged)
        return self.left + sum(map(math.exp, stays))

    def advance(self, used: int, left: float) -> None:
        for _ in range(used):
            self.place = self.judged.popleft().place
        self.left = left
