"""The marginal sampler as a `Sampler`. Workers hold no state, so none is saved or lost."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hmirt_dask._engine import Engine
from hmirt_dask._errors import log
from hmirt_dask._model.design import Parameters
from hmirt_dask._model.regression import Background
from hmirt_dask._progress import Progress
from hmirt_dask._samplers.marginal.chains import MarginalChains
from hmirt_dask._samplers.marginal.passes import Source
from hmirt_dask._samplers.marginal.unknowns import Unknowns
from hmirt_dask._samplers.protocol import Arrays, Demands, Sampler, Setup
from hmirt_dask._store.background import Backgrounds
from hmirt_dask._store.cohort import Cohort


@dataclass(frozen=True)
class Sheets:
    """Reads part of a subsample. That may happen in any round, so it checks the store each time."""

    setup: Setup
    cohort: Cohort

    def __call__(
        self, subjects: int, start: int, stop: int
    ) -> tuple[np.ndarray, Background | None]:
        design = self.setup.design
        cohort = self.cohort
        # Subsamples on the way are taken from the whole cohort, even under --sample.
        rows = self.setup.rows(subjects, start, stop)
        responses = cohort.reader(design.items, design.codes)(rows)
        who = Backgrounds(cohort, design.regression)(rows) if self.setup.census else None
        cohort.check_unchanged()
        return responses, who


class MarginalSampler(Sampler):
    """To prepare is to search for the posterior. That ends when it has converged, so its time left
    is judged by how many rounds on everyone it usually takes. One that takes more shows only the
    time spent."""

    holds_traits = False
    independent_draws = True
    usual_preparation = 24

    def __init__(
        self, setup: Setup, cohort: Cohort, engine: Engine, note: Callable[[str], None]
    ) -> None:
        unknowns = Unknowns(setup.design, setup.census)
        source = Source(unknowns, Sheets(setup, cohort), engine, self._count_round)
        self._subjects = setup.subjects
        self._chains = MarginalChains(setup, source, note)
        self._progress = Progress("", None)
        self._rounds = 0

    @staticmethod
    def demands(setup: Setup) -> Demands:
        return Demands(setup.subjects * len(setup.design.items) * setup.chains)

    @property
    def iteration(self) -> int:
        return self._chains.iteration

    @property
    def ready(self) -> bool:
        return self._chains.started

    def prepare(self, progress: Progress, *, insist: bool) -> None:
        self._progress = progress
        self._chains.advance(insist=insist)
        if self.ready:
            plan = self._chains.plan
            log.info(
                "The traits are integrated out on %s points within ±%.1f. A finer grid moves no "
                "parameter by more than %.3f posterior SD.",
                plan.grid.size,
                plan.grid.half,
                plan.grid_error,
            )

    def step(self, remaining: int) -> tuple[Parameters, Arrays]:
        return self._chains.step(remaining)

    def state(self) -> Arrays:
        return self._chains.state()

    def load(self, state: Arrays, subjects: str | None) -> None:
        self._chains.load(state)

    def attrs(self) -> dict[str, Any]:
        if not self.ready:
            return {}
        plan = self._chains.plan
        grid = {"points": plan.grid.size, "half_width": plan.grid.half, "error": plan.grid_error}
        return {"grid": grid, "steps": "guided" if plan.guided else "flow"}

    def _count_round(self, subjects: int) -> None:
        """The search's rounds on subsamples are too short to tell its pace."""
        if not self.ready and subjects == self._subjects:
            self._rounds += 1
            if self._rounds == self.usual_preparation:
                self._progress.total = None
            self._progress(self._rounds)
