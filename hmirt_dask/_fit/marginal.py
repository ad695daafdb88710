"""The driver's loop for the marginal sampler. Workers hold no state, so none is saved or lost."""

import time
from dataclasses import dataclass
from typing import Any
from uuid import uuid4

import numpy as np

from hmirt_dask._engine import Engine
from hmirt_dask._errors import InputError, log
from hmirt_dask._fit.ledger import Ledger, commit
from hmirt_dask._fit.signals import Signals
from hmirt_dask._model import labels
from hmirt_dask._model.regression import Background
from hmirt_dask._progress import Progress, progress
from hmirt_dask._samplers.conditional import subsample
from hmirt_dask._samplers.conditional.saved import UnreadableState
from hmirt_dask._samplers.marginal.chains import MarginalChains
from hmirt_dask._samplers.marginal.passes import Source
from hmirt_dask._samplers.marginal.unknowns import Unknowns
from hmirt_dask._samplers.protocol import Setup
from hmirt_dask._store import checkpoint
from hmirt_dask._store.background import Backgrounds
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.fit import FitWriter
from hmirt_dask._store.location import WORK

_SECONDS_BETWEEN_CLAIM_CHECKS = 2.0

_USUAL_ROUNDS = 24
"""The search ends when it has converged, so its time left is judged by how many rounds on everyone
it usually takes. One that takes more shows only the time spent."""

_SHORTEST_STAGE = 0.5
"""Seconds. A stop does not wait for a stage of the search, so all but the shortest are saved."""


@dataclass(frozen=True)
class Sheets:
    """Reads part of a subsample. That may happen in any round, so it checks the store each time."""

    setup: Setup
    cohort: Cohort

    def __call__(
        self, subjects: int, start: int, stop: int
    ) -> tuple[np.ndarray, Background | None]:
        design, cohort = self.setup.design, self.cohort
        # Subsamples on the way are taken from the whole cohort, even under --sample.
        rows = subsample.rows(self.setup, subjects, start, stop)
        responses = cohort.reader(design.items, design.codes)(rows)
        who = Backgrounds(cohort, design.regression)(rows) if self.setup.census else None
        cohort.check_unchanged()
        return responses, who


class MarginalSampling:
    """Call `begin`, and then `run_to` any number of times."""

    def __init__(
        self,
        setup: Setup,
        cohort: Cohort,
        writer: FitWriter,
        engine: Engine,
        signals: Signals,
        *,
        checkpoint_every: float,
    ) -> None:
        self._setup, self._writer, self._signals = setup, writer, signals
        self._checkpoint_every, unknowns = checkpoint_every, Unknowns(setup.design, setup.census)
        sheets = Sheets(setup, cohort)
        source = Source(unknowns, sheets, engine, self._count_round)
        self._chains = MarginalChains(setup, source, self._note)
        self._ledger = Ledger(**writer.attrs["work"])
        self._saved = self._checked = time.monotonic()
        self._stage = Progress("", None)
        self._searched: int | None = None

    def begin(self, *, insist: bool, show: bool) -> None:
        """Load any checkpoint, and find the posterior if need be, which may raise `Unsuited`."""
        chains = self._chains
        if self._ledger.checkpoint:
            saved = f"{self._writer.url}/{WORK}/{self._ledger.checkpoint}/chains.npz"
            try:
                chains.load(checkpoint.read(saved))
            except UnreadableState as cause:
                raise InputError(f"{saved} cannot be resumed: {cause}.") from None
        if chains.started:
            return
        with progress("Preparing the sampler", _USUAL_ROUNDS, show=show) as self._stage:
            self._searched = 0
            while not chains.started:
                chains.advance(insist=insist)
                if chains.started:
                    self._ledger.undecided = None
                due = self._saved + min(self._checkpoint_every, _SHORTEST_STAGE)
                if chains.started or time.monotonic() >= due:
                    self._signals.defer = True
                    self._checkpoint()
                    self._signals.defer = False
                    self._signals.check()
            self._stage.end()
        self._searched = None
        plan = self._chains.plan
        log.info(
            "The traits are integrated out on %s points within ±%.1f. A finer grid moves no "
            "parameter by more than %.3f posterior SD.",
            plan.grid.size,
            plan.grid.half,
            plan.grid_error,
        )

    def run_to(self, draws: int, label: str | None) -> None:
        """Sample until `draws` are committed, and show the progress if it has a label."""
        chains, last = self._chains, self._setup.warmup + draws
        self._saved = time.monotonic()
        with progress(label or "", last, show=bool(label)) as self._stage:
            self._stage(chains.iteration)
            while chains.iteration < last:
                self._signals.check()
                self._signals.defer = True
                draw = chains.step(last - chains.iteration)
                if chains.iteration > self._setup.warmup:
                    stored = labels.to_store(self._setup.design, draw.parameters)
                    self._writer.append(stored, draw.stats)
                self._check_claim()
                due = time.monotonic() >= self._saved + self._checkpoint_every
                if due or self._signals.received or chains.iteration == last:
                    self._checkpoint()
                self._stage.doing = ""
                self._stage(chains.iteration)
        self._signals.defer = False
        self._signals.check()

    def _note(self, doing: str) -> None:
        self._check_claim()
        self._stage.doing = doing

    def _count_round(self, subjects: int) -> None:
        """The search's rounds on subsamples are too short to tell its pace."""
        if self._searched is not None and subjects == self._setup.subjects:
            self._searched += 1
            if self._searched == _USUAL_ROUNDS:
                self._stage.total = None
            self._stage(self._searched)

    def _check_claim(self) -> None:
        if time.monotonic() > self._checked + _SECONDS_BETWEEN_CLAIM_CHECKS:
            self._writer.claim.check()
            self._checked = time.monotonic()

    def _checkpoint(self) -> None:
        chains, writer = self._chains, self._writer
        self._ledger.checkpoint = name = f"checkpoint-{chains.iteration}-{uuid4().hex[:12]}"
        checkpoint.write(f"{writer.claim.folder(name)}/chains.npz", chains.state())
        found: dict[str, Any] = {}
        if chains.started:
            plan = chains.plan
            grid = {
                "points": plan.grid.size,
                "half_width": plan.grid.half,
                "error": plan.grid_error,
            }
            found = {"grid": grid, "steps": "guided" if plan.guided else "flow"}
        seconds = round(writer.attrs["seconds"] + time.monotonic() - self._saved, 3)
        commit(writer, self._ledger, iterations=chains.iteration, seconds=seconds, **found)
        self._saved = time.monotonic()
