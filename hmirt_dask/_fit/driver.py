"""Carrying out a plan: claim the output, run the sampler until it has enough draws, and close."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from typing import Any
from uuid import uuid4

from threadpoolctl import threadpool_limits

from hmirt_dask import _files
from hmirt_dask._engine import ClusterError, Engine, RetryLoop, open_engine
from hmirt_dask._errors import InputError, Outage, counted, log
from hmirt_dask._fit import choice
from hmirt_dask._fit.choice import sampler_for
from hmirt_dask._fit.closing import close
from hmirt_dask._fit.ledger import Ledger, commit, named_by
from hmirt_dask._fit.live import LiveView, watching
from hmirt_dask._fit.plan import FitPlan
from hmirt_dask._fit.signals import Signals
from hmirt_dask._fit.stopping import has_enough, next_look
from hmirt_dask._model import labels
from hmirt_dask._progress import Progress, progress
from hmirt_dask._samplers.protocol import Sampler, UnreadableState, Unsuited
from hmirt_dask._store import checkpoint, claim, location, scores
from hmirt_dask._store.claim import Claim, TakenOver
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.fit import keep_cohort
from hmirt_dask._store.fit_writer import FitWriter, root_of
from hmirt_dask._store.location import WORK, is_scratch

_LOSSES_IN_A_ROW = 10
"""After so many losses of workers with no checkpoint between, the work is taken for their cause."""

_SECONDS_BETWEEN_CLAIM_CHECKS = 2.0
"""A driver that has been superseded works in vain for so long. Each check reads the store."""

_SHORTEST_STAGE = 0.5
"""Seconds. A stop does not wait for a stage of preparation, so all but the shortest are saved."""


def drive(
    plan: FitPlan, signals: Signals, *, where: dict[str, Any], checkpoint_every: float, show: bool
) -> None:
    url = plan.url
    if plan.stored and _is_complete(plan, plan.stored):
        log.info("%s is finished already, with %s draws a chain.", url, f"{plan.stored['draws']:,}")
        return
    needs = sampler_for(plan.options).demands(plan.setup)
    with (
        open_engine(
            **where, subjects=plan.setup.subjects, responses=needs.responses, bulky=needs.bulky
        ) as engine,
        threadpool_limits(1, "blas"),
    ):
        copies_cohort = is_scratch(plan.cohort.url)
        _check_workers(plan, engine, copies_cohort)
        if not plan.may_replace:
            location.check_output(url, False)  # Reading the data may have taken long.
        with _claimed(url) as held:
            writer, cohort = _begin(plan, held, copies_cohort)
            with watching(url, engine, show) as view:
                driver = Driver(plan, cohort, writer, engine, signals, checkpoint_every, show, view)
                driver.run()
                close(driver.plan.setup, driver.plan.options, cohort, writer, engine, show)
    if not is_scratch(url):
        log.info("Wrote the fit and the scores of %s to %s.", counted(cohort.size, "subject"), url)


class Driver:
    """Runs any `Sampler`: stores its draws, takes checkpoints, and goes back to one after a fault.

    `plan` changes if a sampler that was on trial gives way.
    """

    _sampler: Sampler
    _ledger: Ledger

    def __init__(
        self,
        plan: FitPlan,
        cohort: Cohort,
        writer: FitWriter,
        engine: Engine,
        signals: Signals,
        checkpoint_every: float,
        show: bool,
        view: LiveView | None,
    ) -> None:
        self.plan = plan
        self._cohort = cohort
        self._writer = writer
        self._engine = engine
        self._signals = signals
        self._checkpoint_every = checkpoint_every
        self._show = show
        self._view = view
        self._progress = Progress("", None)
        self._retries = RetryLoop("the sampling", self._go_back, _LOSSES_IN_A_ROW)
        self._saved_at = self._checked_at = time.monotonic()

    def run(self) -> None:
        """Sample until the stopping rule is met. All draws are then committed."""
        gave_way = False
        try:
            self._prepare()
        except Unsuited as reason:
            self._give_way(str(reason))
            self._prepare()
            gave_way = True
        options = self.plan.options
        if not self._writer.draws:
            choice.warn_of_time(self.plan.setup, options, self._engine, always=gave_way)
        goal = next_look(options, self._writer.draws)
        self._run_to(goal, "Sampling")
        while not has_enough(options, self.plan.url, goal):
            goal = next_look(options, goal + 1)
            self._run_to(goal, f"Sampling on to {goal:,} draws")

    def _prepare(self) -> None:
        self._restore()
        sampler = self._sampler
        if sampler.ready:
            return
        total = sampler.usual_preparation
        with progress("Preparing the sampler", total, show=self._show) as self._progress:
            while not sampler.ready:
                sampler.prepare(self._progress, insist=not self.plan.undecided)
                if sampler.ready:
                    self._ledger.undecided = None
                if sampler.ready or self._is_due(min(self._checkpoint_every, _SHORTEST_STAGE)):
                    self._checkpoint()
            self._progress.end()

    def _give_way(self, reason: str) -> None:
        """Start again with `fast`, unless the user chose the sampler."""
        suspects = choice.suspects(self.plan.setup.design, self.plan.cohort)
        if not self.plan.undecided:
            raise choice.refused(self.plan.setup.design, reason, suspects) from None
        cause = f"Changing to the fast sampler. The marginal one does not suit: {reason}."
        log.warning("%s", " ".join([cause, *suspects]))
        self.plan = plan = self.plan.with_fast()
        _reserve(plan, self._engine)
        changes = {"sampler": plan.setup.sampler, "warmup": plan.setup.warmup}
        commit(self._writer, Ledger(plan.id), options=asdict(plan.options), **changes)

    def _run_to(self, draws: int, label: str) -> None:
        last = self.plan.setup.warmup + draws
        total = self._sampler.work_until(last)
        self._saved_at = time.monotonic()
        with progress(label, total, show=self._show) as self._progress:
            while self._writer.attrs["iterations"] < last:
                self._progress(self._sampler.work_until(self._sampler.iteration))
                self._retries.run(partial(self._iterate, last))
            self._progress(total)

    def _iterate(self, last: int) -> None:
        sampler = self._sampler
        setup = self.plan.setup
        self._signals.check()
        parameters, stats = sampler.step(last - sampler.iteration)
        # From here there is work to lose, so a signal waits for the next checkpoint.
        self._signals.defer = True
        draw = sampler.iteration - setup.warmup - 1
        if self._view:
            self._view.add(draw, labels.pack(setup.design, parameters))
        if draw >= 0:
            self._writer.append(labels.to_store(setup.design, parameters), stats)
            every = self.plan.options.theta_every
            if sampler.holds_traits and every and draw % every == 0:
                folder = self._writer.claim.folder(self._ledger.theta_parts[-1][0])
                sampler.save_traits(f"{folder}/{draw}")
        self._note("")
        reload = sampler.must_reload()
        # Workers that do not last from one checkpoint to the next get earlier ones.
        losses = self._retries.losses[self._writer.attrs["iterations"]]
        due = self._is_due(self._checkpoint_every / 4**losses)
        if due or reload or self._signals.received or sampler.iteration == last:
            self._checkpoint()
        if reload:
            self._restore()

    def _go_back(self) -> tuple[list[int], str]:
        """After a loss of workers, which is put down to the last checkpoint's iteration."""
        self._signals.defer = False
        self._signals.check()
        self._restore()
        done = self._writer.attrs["iterations"]
        return [done], f"Going back to iteration {done:,}"

    def _restore(self) -> None:
        """Make a new sampler from the last checkpoint, and forget the draws since."""
        writer = self._writer
        setup = self.plan.setup
        writer.claim.check()
        writer.rewind()
        self._ledger = ledger = Ledger(**writer.attrs["work"])
        kind = sampler_for(self.plan.options)
        self._sampler = kind(setup, self._cohort, self._engine, self._note)
        if ledger.checkpoint:
            folder = f"{writer.url}/{WORK}/{ledger.checkpoint}"
            state = checkpoint.read(f"{folder}/chains.npz")
            try:
                self._sampler.load(state, folder if ledger.shards else None)
            except UnreadableState as cause:
                raise InputError(f"{folder}/chains.npz cannot be resumed: {cause}.") from None
        if self._sampler.holds_traits:
            ledger.theta_parts = [part for part in ledger.theta_parts if part[1] < writer.draws]
            ledger.theta_parts.append([f"theta-{uuid4().hex[:12]}", writer.draws])
        self._saved_at = time.monotonic()

    def _checkpoint(self) -> None:
        """Commit the sampler's state and the draws so far, and then obey any signal."""
        sampler = self._sampler
        writer = self._writer
        self._signals.defer = True
        name = f"checkpoint-{sampler.iteration}-{uuid4().hex[:12]}"
        folder = writer.claim.folder(name)
        self._ledger.shards = sampler.save_subjects(folder)
        checkpoint.write(f"{folder}/chains.npz", sampler.state())
        self._ledger.checkpoint = name
        seconds = round(writer.attrs["seconds"] + time.monotonic() - self._saved_at, 3)
        commit(
            writer, self._ledger, iterations=sampler.iteration, seconds=seconds, **sampler.attrs()
        )
        self._saved_at = time.monotonic()
        self._signals.defer = False
        self._signals.check()

    def _is_due(self, seconds: float) -> bool:
        return time.monotonic() >= self._saved_at + seconds

    def _note(self, doing: str) -> None:
        """Show what the sampler is doing, and stop if a newer run has taken over the output."""
        self._progress.doing = doing
        if time.monotonic() > self._checked_at + _SECONDS_BETWEEN_CLAIM_CHECKS:
            self._writer.claim.check()
            self._checked_at = time.monotonic()


def _is_complete(plan: FitPlan, stored: dict[str, Any]) -> bool:
    return (
        stored["finished"]
        and stored["options"]["scores"] == plan.options.scores
        and _has_cohort(plan, stored)
        and has_enough(plan.options, plan.url, stored["draws"])
    )


def _has_cohort(plan: FitPlan, stored: dict[str, Any]) -> bool:
    """Whether a finished fit has the cohort's present columns. If not, it is scored again."""
    cohort = plan.cohort
    if not scores.is_complete(plan.url):
        return False
    copied = location.open_group(f"{plan.url}/{scores.GROUP}").attrs["columns"]
    if copied != cohort.columns or stored.get("cohort_checksum") not in (None, cohort.checksum):
        return False
    return not scores.changed_columns(stored | {"url": plan.url}, cohort, cohort.columns)


def _reserve(plan: FitPlan, engine: Engine) -> None:
    if held := sampler_for(plan.options).demands(plan.setup).held:
        engine.reserve(held)


def _check_workers(plan: FitPlan, engine: Engine, copies_cohort: bool) -> None:
    _reserve(plan, engine)
    if not copies_cohort:
        engine.check_url(plan.cohort.url)
    if _files.filesystem(plan.url)[0].isfile(plan.url):
        _files.remove(plan.url)
    with claim.probe(plan.url) as name:
        engine.check_url(name, within=plan.url)


def _begin(plan: FitPlan, held: Claim, copies_cohort: bool) -> tuple[FitWriter, Cohort]:
    setup = plan.setup
    url = plan.url
    cohort = plan.cohort
    writer = FitWriter(held, setup.design, None if plan.stored else plan.first_attrs())
    if writer.attrs["work"]["id"] != plan.id:
        raise TakenOver(url)
    if copies_cohort:
        cohort = keep_cohort(cohort, url)
    ledger = replace(Ledger(**writer.attrs["work"]), undecided=plan.undecided)
    commit(writer, ledger, options=asdict(plan.options), **cohort.record)
    held.delete(lambda name: name == scores.GROUP)
    if plan.stored:
        log.info("Resuming %s at iteration %s.", url, f"{writer.attrs['iterations']:,}")
    of_all = f" of {cohort.size:,}" if setup.subjects < cohort.size else ""
    log.info(
        "Fitting %s subjects and %s items, with %s and seed %s.",
        f"{setup.subjects:,}{of_all}",
        f"{len(setup.design.items):,}",
        counted(setup.chains, "chain"),
        setup.seed,
    )
    if not plan.stored and plan.parts.total > 1:
        log.info("No subject connects the %s parts that the items fall into.", plan.parts.total)
    return writer, cohort


@contextmanager
def _claimed(url: str) -> Iterator[Claim]:
    """Own the output. A failure leaves nothing uncommitted behind, and says how to go on."""
    try:
        with claim.holding(url, lambda: named_by(root_of(url)["attributes"])) as held:
            yield held
    except TakenOver:
        raise
    except (OSError, Outage) as error:
        cause = getattr(error, "strerror", None) or str(error)
        raise (ClusterError if isinstance(error, ClusterError) else OSError)(
            f"The fit at {url} has stopped: {cause.rstrip('.')}. Its last checkpoint is intact. "
            "Mend the cause, and continue with --resume."
        ) from error
