"""What passes between the sampler and whatever runs it.

`Chains` (in `chains.py`) lives on the driver and holds the item parameters and λ of all chains.
Each `Shard` (in `shard.py`) holds the responses and θ of a range of subjects. In a round, every
shard gets the same request, and the driver gets the sum of their replies.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hmirt_dask._model.design import Design
from hmirt_dask._model.latent_regression.census import Census
from hmirt_dask._model.regression import Background
from hmirt_dask._model.responses import is_sparse

Arrays = dict[str, np.ndarray]

_A_LISTED_RESPONSE, _AN_ITEM = 4, 400
"""What each costs in a bank, in dense responses."""


class Task(NamedTuple):
    """A shard calls `work(part, **given)` for each chain, where it is a `shard.Part`.

    Each of `given` is an array, or a record of arrays, with the chain as its first axis.
    """

    work: Callable[..., Arrays | None]
    given: dict[str, Any]


@dataclass(frozen=True)
class Request:
    """One round's tasks, in order. `name` says what it is in a word or two, for the dashboard."""

    name: str
    iteration: int
    tasks: tuple[Task, ...]


Round = Callable[[Request], Arrays]
"""Run a request on every shard and add up the replies, which are int64, key by key."""

Share = Callable[[Sequence[Callable[[], None]]], None]
"""Do independent jobs on the driver, in any order or at once."""

Read = Callable[[np.ndarray], Any]
"""Ascending rows of the cohort -> uint8 categories (row, design item), or `MISSING`; or if the
setup is `listed`, their `SparseResponses`."""

Describe = Callable[[np.ndarray], Background]
"""Ascending rows of the cohort -> their background."""


@dataclass(frozen=True, eq=False)
class Setup:
    """All that decides a fit's draws, besides the responses.

    counts    (item, most categories) responses in each category over the whole cohort.
    cohort    Subjects in the cohort.
    subjects  Subjects to fit: all of them, or fewer for a random subsample.
    sampler   "fast" or "paper".
    seed      In [0, 2**63).
    census    Of the whole cohort, if the design has a regression or weights.
    """

    design: Design
    counts: np.ndarray
    cohort: int
    subjects: int
    sampler: str
    chains: int
    warmup: int
    seed: int
    census: Census | None = None

    @cached_property
    def listed(self) -> bool:
        """Whether shards hold lists of responses. The paper's blocks need them dense."""
        items = len(self.design.items)
        return self.sampler == "fast" and is_sparse(int(self.counts.sum()), self.cohort, items)

    def answers(self, subjects: int) -> np.ndarray:
        """(item,) about how many each has in a subsample of `subjects`."""
        return self.counts.sum(axis=1) * (subjects / self.cohort)

    def work(self, subjects: int) -> int:
        """Of an iteration on so many, in dense responses."""
        items = len(self.design.items)
        if not self.listed:
            return subjects * items * self.chains
        listed = self.answers(subjects).sum()
        return int(_A_LISTED_RESPONSE * listed + _AN_ITEM * items) * self.chains


def in_turn(jobs: Sequence[Callable[[], None]]) -> None:
    """The `Share` of one thread."""
    for job in jobs:
        job()


def of_chain(given: Any, chain: int) -> Any:
    """One chain's share of an array, or of a record of arrays."""
    if isinstance(given, tuple):
        return type(given)(*(array[chain] for array in given))
    return given[chain]
