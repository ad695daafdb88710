"""What the driver asks of a sampler, and what all samplers share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from hmirt_dask._model.census import Census
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._progress import Progress

Arrays = dict[str, np.ndarray]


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

    def rows(self, subjects: int, start: int, stop: int) -> np.ndarray:
        """The cohort's rows at positions [start, stop) of a subsample of `subjects`, ascending.

        The cohort is cut into as many strata of consecutive rows, and one row is drawn from each.
        So the subsample spreads over the whole file however that is sorted, and any part of it is
        found by itself.
        """
        edges = np.arange(start, stop + 1) * self.cohort // subjects
        if subjects == self.cohort:
            return edges[:-1]
        bits = np.random.Philox(key=[self.seed, subjects]).advance(start // 4)
        words = bits.random_raw(start % 4 + stop - start)[start % 4 :]
        return edges[:-1] + (words >> np.uint64(1)).astype(np.int64) % np.diff(edges)

    def counts_among(self, subjects: int) -> np.ndarray:
        """About what `counts` are in a subsample of `subjects`."""
        return self.counts * (subjects / self.cohort)

    def answers(self, subjects: int) -> np.ndarray:
        """(item,) about how many answers each has in a subsample of `subjects`."""
        return self.counts.sum(axis=1) * (subjects / self.cohort)


class Demands(NamedTuple):
    """What a sampler needs of an engine.

    responses  The work of one pass over the subjects, in dense responses.
    held       The bytes that must stay in the workers' memory.
    bulky      Whether tasks and replies are too large to copy between processes.
    """

    responses: int
    held: int = 0
    bulky: bool = False


class Unsuited(Exception):
    """A sampler cannot do this fit well. The message is a clause that says why."""


class Sampler(ABC):
    """All chains of one fit.

    The driver makes one from a `Setup`, the cohort, an engine and a function that takes notes on
    progress. It `load`s any checkpoint, calls `prepare` until the sampler is `ready`, and then
    `step`. Between two calls it may save the `state`. The draws depend on that alone, so resuming,
    recovering from lost workers and spreading over new ones all come to loading a checkpoint.

    holds_traits       Whether θ is part of the Markov state. If not, it is integrated out, and is
                       drawn given the parameters once the sampling is over.
    independent_draws  Whether successive draws are nearly independent.
    usual_preparation  The total that `prepare` expects to count up to.
    """

    holds_traits: ClassVar[bool]
    independent_draws: ClassVar[bool]
    usual_preparation: ClassVar[int] = 0

    @staticmethod
    @abstractmethod
    def demands(setup: Setup) -> Demands: ...

    @property
    @abstractmethod
    def iteration(self) -> int:
        """How many are done, with those of warm-up."""

    @abstractmethod
    def step(self, remaining: int) -> tuple[Parameters, Arrays]:
        """A draw of each chain and its statistics. `remaining` counts this iteration too."""

    @abstractmethod
    def state(self) -> Arrays:
        """All that the driver's process holds of the chains."""

    @abstractmethod
    def load(self, state: Arrays, subjects: str | None) -> None:
        """Continue from a `state` of this release or an earlier one, or raise `UnreadableState`.

        `subjects` is the folder that `save_subjects` filled, if it did.
        """

    @property
    def ready(self) -> bool:
        return True

    def prepare(self, progress: Progress, *, insist: bool) -> None:  # noqa: B027
        """One more stage of the work before the first iteration. It may raise `Unsuited`, and
        unless told to `insist` does so wherever it would be slow."""

    def save_subjects(self, folder: str) -> bool:
        """Have the workers save their share of the state. Returns whether there was any."""
        return False

    def save_traits(self, folder: str) -> None:  # noqa: B027
        """If it `holds_traits`, have the workers save the last draw's θ."""

    def must_reload(self) -> bool:
        """Whether the next step needs a new sampler, from a checkpoint of this one."""
        return False

    def work_until(self, iteration: int) -> float:
        """In any unit that is proportional to time."""
        return iteration

    def attrs(self) -> dict[str, Any]:
        """What it adds to the stored fit's attributes."""
        return {}


class UnreadableState(ValueError):
    """Says what is wrong with a checkpoint. Whoever read it adds where it is."""


def upgraded(
    state: Arrays, latest: int, migrations: dict[int, Callable[[Arrays], Arrays]]
) -> Arrays:
    """A saved state in its sampler's `latest` version. Each migration leads on to the next."""
    version = int(state.get("version", 1))
    if not 1 <= version <= latest:
        raise UnreadableState(
            f"its version is {version}, and this release reads up to {latest}. "
            "Upgrade hmirt-dask to resume it"
        )
    for step in range(version, latest):
        state = migrations[step](state)
    return state


def take(state: Arrays, name: str, like: np.ndarray) -> np.ndarray:
    """A copy of one array, which must have the shape of `like`."""
    if name not in state:
        raise unusable(name, "is absent")
    if state[name].shape != like.shape:
        raise unusable(name, f"has the shape {state[name].shape}, not {like.shape}")
    return state[name].copy()


def unusable(name: str, cause: str) -> UnreadableState:
    return UnreadableState(
        f'its array "{name}" {cause}. Copy the fit again, or start it anew with --overwrite'
    )
