"""What every move has in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from hmirt_dask._model.census import Census
from hmirt_dask._model.design import Design
from hmirt_dask._samplers.conditional.layout import Layout
from hmirt_dask._samplers.conditional.state import Iteration, State
from hmirt_dask._samplers.protocol import Setup


@dataclass
class NoTuning:
    pass


class Move(ABC):
    """One update of all chains that leaves the posterior unchanged once warm-up is over.

    name    Its tuning is saved as `<name>.<field>`, so a change of either needs a migration.
    stream  Which of the driver's random streams it draws from. Moves that name the same one take
            turns at it; a new move takes a new one, so that the others' numbers stay as they are.
    listed  True if it is only for listed responses, and False if only for dense ones.
    tuning  A dataclass of the arrays that warm-up adapts. Their first values must make a sound
            move, since a checkpoint that lacks them resumes from those.
    """

    name: ClassVar[str]
    stream: ClassVar[int] = 0
    listed: ClassVar[bool | None] = None
    tuning: Any

    def __init__(self, setup: Setup, layout: Layout, start: State, subjects: int) -> None:
        """`start` is the chains' first state, on a subsample of `subjects`."""
        self.setup, self.layout = setup, layout
        self.tuning = self.first_tuning(start, subjects)

    @property
    def census(self) -> Census:
        """For the moves of a design with a regression."""
        assert self.setup.census is not None
        return self.setup.census

    def first_tuning(self, start: State, subjects: int) -> Any:
        return NoTuning()

    @classmethod
    def suits(cls, design: Design) -> bool:
        """Whether its sampler makes this move for such a model."""
        return True

    @classmethod
    def fields(cls, design: Design) -> dict[str, tuple[int, ...]]:
        """The shape of each float32 array that it keeps on the shards, for a subject and chain."""
        return {}

    def settle(self, state: State, it: Iteration) -> None:  # noqa: B027
        """Prepare new shards, before the first iteration on them."""

    @abstractmethod
    def apply(self, state: State, it: Iteration) -> None:
        """Update `state` in place, and the shards through `it`."""

    def narrow(self, factor: float) -> None:  # noqa: B027
        """The subsample grows, and the posterior's SDs will be about `factor` times as large."""
