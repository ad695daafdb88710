"""What every engine offers, and the one loop by which work outlives its workers."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, TypeVar
from uuid import uuid4

import numpy as np

from hmirt_dask._errors import log

Sums = dict[str, np.ndarray]
T = TypeVar("T")
R = TypeVar("R")

POLL = 0.25
"""Seconds between looks at the workers, while waiting."""

_ATTEMPTS = 6
"""How often a piece of work may lose its worker before the work is taken for the cause. More would
outlast worse luck, and let work that kills its worker take more of them."""


class WorkersLost(Exception):
    """A worker died, hung or left, and the objects that were placed are void."""


class ClusterError(ConnectionError):
    """The cluster cannot carry on."""


class RetryLoop:
    """Runs some work again until it is done, or until one piece of it has cost too many workers.

    work    What messages call it, such as "a task (score)".
    undo    Called after a loss. It gives up what was lost, so that the next attempt does that
            again, and returns the numbers of those pieces and the words for what happens next.
    losses  How often each piece has lost its worker.
    """

    def __init__(
        self,
        work: str,
        undo: Callable[[], tuple[Collection[int], str]],
        attempts: int = _ATTEMPTS,
    ) -> None:
        self._work = work
        self._undo = undo
        self._attempts = attempts
        self.losses = Counter[int]()

    def run(self, attempt: Callable[[], R]) -> R:
        while True:
            try:
                return attempt()
            except WorkersLost as loss:
                pieces, remedy = self._undo()
                self.losses.update(pieces)
                if any(self.losses[piece] >= self._attempts for piece in pieces):
                    raise ClusterError(
                        f"Workers were lost {self._attempts} times with no progress in "
                        f"{self._work}: {loss}. They may be running out of memory."
                    ) from None
                log.warning("%s, because %s.", remedy, loss)


@dataclass(frozen=True, eq=False)
class Chunks:
    """Data that any worker can prepare for itself. Pass the same object to every round.

    prepare  Makes a chunk of a part, always the same one. It typically reads a store.
    parts    Small values, such as ranges of subjects. Neighbours tend to share a worker.
    size     About how many bytes the largest chunk takes.
    """

    prepare: Callable[[Any], Any]
    parts: Sequence[Any]
    size: int
    token: str = field(default_factory=lambda: uuid4().hex, init=False)


class Engine(ABC):
    """Runs independent tasks (`map`), and two kinds of round, whose replies are added up.

    `reduce` is a round over chunks that hold no state, and needs no care from its caller.

    `call` is a round over objects that stay where they were made. Ask for `slots`, `place` one
    object on each, then `call` any number of times. After `WorkersLost`, or to use a cluster that
    has `changed`, begin again at `slots`. `RetryLoop` is the loop for that.
    """

    description: str
    dashboard: str | None = None

    @abstractmethod
    def map(self, function: Callable[[T], R], arguments: Iterable[T], *, name: str) -> Iterator[R]:
        """`function(argument)` for each argument, in any order. A task may run more than once.

        The objects that were placed and the chunks that were kept are dropped, to make room.
        """

    @abstractmethod
    def reduce(self, function: Callable[[Any], Sums], chunks: Chunks, *, name: str) -> Sums:
        """The sum of `function(chunk)` over all chunks, in any order: exact only for integers.

        `function` changes nothing, and may run twice on a chunk or on several at once. A process
        has one copy of it in a round. Chunks stay prepared while they fit in memory, and the rest
        are prepared in every round. Those of a worker that is lost or paused go to the others.
        """

    @abstractmethod
    def forget(self, chunks: Chunks) -> None:
        """Free the prepared chunks."""

    @abstractmethod
    def check_url(self, url: str, *, within: str | None = None) -> None:
        """Refuse to go on if a worker cannot see the file or store at `url`, which exists.

        If `url` is a passing file `within` a store, later workers are asked for the store.
        """

    @abstractmethod
    def reserve(self, size: int) -> None:
        """Refuse to go on unless `size` bytes, spread evenly over the slots, fit in memory."""

    @abstractmethod
    def slots(self) -> int:
        """How many objects can work at once."""

    @abstractmethod
    def place(self, makers: Sequence[Callable[[], Any]], *, name: str) -> None:
        """Drop the objects placed before, and call each of `makers` on a slot of its own."""

    @abstractmethod
    def call(self, function: Callable[[Any], Sums], *, name: str) -> Sums:
        """Apply `function` to every placed object exactly once, and add up the replies."""

    @abstractmethod
    def share(self, jobs: Sequence[Callable[[], None]]) -> None:
        """Do short jobs in this process, on as many threads as it may use between rounds."""

    @abstractmethod
    def close(self) -> None: ...

    def stage(
        self, name: str, share: Callable[[], float] | None = None
    ) -> AbstractContextManager[object]:
        """Names the work in a block, for a dashboard. `share()` is how much of it is done."""
        return nullcontext()

    def changed(self) -> bool:
        """Whether workers have joined since `slots`. Cheap enough to ask at every iteration."""
        return False


def add(*replies: Sums) -> Sums:
    total = dict(replies[0])
    for reply in replies[1:]:
        for key, values in reply.items():
            total[key] = total.get(key, 0) + values
    return total
