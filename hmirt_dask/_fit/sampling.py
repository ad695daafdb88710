"""The driver's loop: iterations, checkpoints, and the way back to one after a fault."""

import time
from collections.abc import Callable
from functools import partial
from uuid import uuid4

from hmirt_dask._engine import ClusterError, Engine, WorkersLost
from hmirt_dask._errors import InputError, log
from hmirt_dask._fit import resident
from hmirt_dask._fit.ledger import Ledger, commit
from hmirt_dask._fit.signals import Signals
from hmirt_dask._model import labels
from hmirt_dask._progress import progress
from hmirt_dask._samplers.conditional.chains import Chains
from hmirt_dask._samplers.conditional.saved import UnreadableState
from hmirt_dask._samplers.conditional.subsample import stages
from hmirt_dask._samplers.protocol import Arrays, Request, Setup
from hmirt_dask._store import checkpoint
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.fit import FitWriter
from hmirt_dask._store.location import WORK

_LOSSES_IN_A_ROW = 10
_SECONDS_BETWEEN_CLAIM_CHECKS = 2.0


class Sampling:
    """The draws depend on the sampler's state alone, and a checkpoint holds all of that. So a
    resumed run, a recovery and a new split over workers are one operation: `_restore`."""

    _chains: Chains
    _ledger: Ledger

    def __init__(
        self,
        setup: Setup,
        cohort: Cohort,
        writer: FitWriter,
        engine: Engine,
        signals: Signals,
        *,
        checkpoint_every: float,
        theta_every: int,
    ) -> None:
        self._setup, self._cohort, self._writer = setup, cohort, writer
        self._engine, self._signals = engine, signals
        self._checkpoint_every, self._theta_every = checkpoint_every, theta_every
        self._stages = stages(setup)
        self._placed = self._losses = 0
        self._saved = self._checked = 0.0

    def run_to(self, draws: int, label: str | None) -> None:
        """Sample until `draws` are committed, and show the progress if it has a label."""
        last = self._setup.warmup + draws
        with progress(label or "", self._work_until(last), show=bool(label)) as report:
            self._run_to(last, report)
            report(self._work_until(last))

    def _work_until(self, iteration: int) -> int:
        """Warm-up's small subsamples take little of the time."""
        setup = self._setup
        return setup.work(setup.subjects) * max(iteration - setup.warmup, 0) + sum(
            setup.work(stage.subjects) * max(min(iteration, stage.stop) - stage.start, 0)
            for stage in self._stages
        )

    def _run_to(self, last: int, report: Callable[[float], None]) -> None:
        while self._writer.attrs["iterations"] < last:
            try:
                if not self._placed:
                    self._restore()
                report(self._work_until(self._chains.iteration))
                self._iterate(last)
            except WorkersLost as loss:
                self._placed, self._signals.defer = 0, False
                self._signals.check()
                self._losses += 1
                if self._losses == _LOSSES_IN_A_ROW:
                    raise ClusterError(
                        f"Workers were lost {self._losses} times with no progress ({loss}); "
                        "they may be running out of memory."
                    ) from None
                done = self._writer.attrs["iterations"]
                log.warning("Going back to iteration %s, because %s.", f"{done:,}", loss)

    def _restore(self) -> None:
        self._writer.claim.check()
        self._writer.rewind()
        ledger = self._ledger = Ledger(**self._writer.attrs["work"])
        self._chains = Chains(self._setup)
        saved = f"{self._writer.url}/{WORK}/{ledger.checkpoint}"
        if ledger.checkpoint:
            try:
                self._chains.load(checkpoint.read(f"{saved}/chains.npz"))
            except UnreadableState as cause:
                raise InputError(f"{saved}/chains.npz cannot be resumed: {cause}.") from None
        first = self._writer.draws
        ledger.theta_parts = [part for part in ledger.theta_parts if part[1] < first]
        ledger.theta_parts.append([f"theta-{uuid4().hex[:12]}", first])
        self._saved = time.monotonic()
        self._place(saved if ledger.shards else None)

    def _place(self, saved: str | None) -> None:
        self._cohort.check_unchanged()
        subjects = self._chains.subjects
        make = partial(resident.make, self._setup, self._cohort, subjects)
        ranges = resident.split(subjects, self._engine.seats())
        self._engine.place([partial(make, *span, saved) for span in ranges], name="read subjects")
        self._placed = subjects

    def _iterate(self, last: int) -> None:
        self._signals.check()
        values, stats = self._chains.step(self._round, self._engine.share)
        self._signals.defer = True
        draw = self._chains.iteration - self._setup.warmup - 1
        if draw >= 0:
            self._writer.append(labels.to_store(self._setup.design, values), stats)
            if self._theta_every and draw % self._theta_every == 0:
                folder = self._writer.claim.folder(self._ledger.theta_parts[-1][0])
                self._save(f"{folder}/{draw}", ("theta",), "save theta")

        now = time.monotonic()
        if now > self._checked + _SECONDS_BETWEEN_CLAIM_CHECKS:
            self._writer.claim.check()
            self._checked = now
        grows = self._chains.subjects != self._placed
        joined = self._engine.changed()
        # Workers that do not last from one checkpoint to the next get earlier ones.
        due = now >= self._saved + self._checkpoint_every / 4**self._losses
        if due or grows or joined or self._signals.received or self._chains.iteration == last:
            self._checkpoint(shards=not grows)
            self._signals.defer = False
            self._signals.check()
            if joined:
                log.info("More workers have joined, so the subjects are spread anew.")
                self._placed = 0
            elif grows:
                self._place(None)

    def _round(self, request: Request) -> Arrays:
        return self._engine.call(partial(resident.run, request), name=request.name)

    def _save(self, folder: str, names: tuple[str, ...] | None, task: str) -> None:
        self._engine.call(partial(resident.save, folder, names), name=task)

    def _checkpoint(self, *, shards: bool) -> None:
        name = f"checkpoint-{self._chains.iteration}-{uuid4().hex[:12]}"
        folder = self._writer.claim.folder(name)
        if shards:
            self._save(folder, None, "save checkpoint")
        checkpoint.write(f"{folder}/chains.npz", self._chains.state())
        self._ledger.checkpoint, self._ledger.shards = name, shards
        seconds = round(self._writer.attrs["seconds"] + time.monotonic() - self._saved, 3)
        commit(self._writer, self._ledger, iterations=self._chains.iteration, seconds=seconds)
        self._saved, self._losses = time.monotonic(), 0
