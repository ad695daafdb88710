"""Carrying out a plan: claim the output, sample, close."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

from threadpoolctl import threadpool_limits

from hmirt_dask import _files
from hmirt_dask._engine import ClusterError, Engine, open_engine
from hmirt_dask._errors import Outage, counted, log
from hmirt_dask._fit import choice, slow
from hmirt_dask._fit.closing import close
from hmirt_dask._fit.inputs import Plan
from hmirt_dask._fit.ledger import Ledger, commit, named_by
from hmirt_dask._fit.marginal import MarginalSampling
from hmirt_dask._fit.options import Options
from hmirt_dask._fit.sampling import Sampling
from hmirt_dask._fit.signals import Signals
from hmirt_dask._model.labels import ITEM_PRIOR, POPULATION
from hmirt_dask._samplers.conditional.shard import bytes_per_subject
from hmirt_dask._samplers.marginal.search import Unsuited
from hmirt_dask._samplers.protocol import Setup
from hmirt_dask._store import claim, location, scores
from hmirt_dask._store.claim import Claim, TakenOver
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.fit import FitWriter, keep_cohort, read_draws, read_fit, root_of
from hmirt_dask._store.location import is_scratch

_LONG = 1800.0
"""Seconds."""

_MOST_BYTES_UNASKED = 1.2e9
"""Once its stored draws take so many, a fit does not go on by itself."""


def drive(
    plan: Plan, signals: Signals, *, where: dict[str, Any], checkpoint_every: float, show: bool
) -> None:
    setup, options, url = plan.setup, plan.options, plan.url
    if plan.stored and _is_complete(plan, plan.stored):
        log.info("%s is finished already, with %s draws a chain.", url, f"{plan.stored['draws']:,}")
        return
    responses = setup.work(setup.subjects)
    with (
        open_engine(
            **where, subjects=setup.subjects, responses=responses, bulky=setup.listed
        ) as engine,
        threadpool_limits(1, "blas"),
    ):
        keep = is_scratch(plan.cohort.url)
        _check_workers(plan, engine, keep)
        if not plan.may_replace:
            location.check_output(url, False)  # Reading the data may have taken long.
        with _claimed(url) as mine:
            writer, cohort = _begin(plan, mine, keep)
            sampling: MarginalSampling | Sampling
            changed = setup.sampler == "marginal"
            if setup.sampler == "marginal":
                sampling = MarginalSampling(
                    setup, cohort, writer, engine, signals, checkpoint_every=checkpoint_every
                )
                plan = _try_marginal(plan, sampling, writer, engine, show)
                setup, options = plan.setup, plan.options
            if setup.sampler == "fast":
                _say_time(plan, engine, writer.draws, always=changed)
            if setup.sampler != "marginal":
                sampling = Sampling(
                    setup,
                    cohort,
                    writer,
                    engine,
                    signals,
                    checkpoint_every=checkpoint_every,
                    theta_every=options.theta_every,
                )
            goal, label = options.next_stop(writer.draws), "Sampling"
            while True:
                sampling.run_to(goal, label if show else None)
                if _has_enough(url, options, goal):
                    break
                goal = options.next_stop(goal + 1)
                label = f"Sampling on to {goal:,} draws"
            close(setup, options, cohort, writer, engine, show)
    if not is_scratch(url):
        log.info("Wrote the fit and the scores of %s to %s.", counted(cohort.size, "subject"), url)


def _try_marginal(
    plan: Plan, sampling: MarginalSampling, writer: FitWriter, engine: Engine, show: bool
) -> Plan:
    """The plan to go on with, once the start has shown whether the marginal sampler suits."""
    try:
        sampling.begin(insist=not plan.undecided, show=show)
        return plan
    except Unsuited as reason:
        if not plan.undecided:
            suspects = slow.suspects(plan.setup.design, plan.cohort)
            raise choice.refused(str(reason), suspects) from None
        cause = f"Changing to the fast sampler. The marginal one does not suit: {reason}."
    log.warning("%s", " ".join([cause, *slow.suspects(plan.setup.design, plan.cohort)]))
    plan = plan.with_fast()
    _reserve(plan.setup, engine)
    changes = {"sampler": plan.setup.sampler, "warmup": plan.setup.warmup}
    commit(writer, Ledger(plan.id), options=asdict(plan.options), **changes)
    return plan


def _say_time(plan: Plan, engine: Engine, done: int, *, always: bool) -> None:
    """Before `fast` starts, if that will take long."""
    threads = engine.seats()
    seconds = slow.fast_seconds(plan.setup, plan.options.draws, threads)
    if not done and (always or seconds > _LONG):
        log.warning("%s", slow.time_to_expect(seconds, threads))


def _is_complete(plan: Plan, stored: dict[str, Any]) -> bool:
    same = stored["finished"] and stored["options"]["scores"] == plan.options.scores
    return (
        same and _has_cohort(plan, stored) and _has_enough(plan.url, plan.options, stored["draws"])
    )


def _has_cohort(plan: Plan, stored: dict[str, Any]) -> bool:
    """Whether a finished fit has the cohort's present columns. If not, it is scored again."""
    cohort = plan.cohort
    if not scores.is_complete(plan.url):
        return False
    copied = location.open_group(f"{plan.url}/{scores.GROUP}").attrs["columns"]
    if copied != cohort.columns or stored.get("cohort_checksum") not in (None, cohort.checksum):
        return False
    return not scores.changed_columns(stored | {"url": plan.url}, cohort, cohort.columns)


def _has_enough(url: str, options: Options, draws: int) -> bool:
    if draws < options.draws or not (options.target_ess or options.until_converged):
        return draws >= options.draws
    from hmirt_dask._analyses.convergence import ESS_NEEDED, has_converged, least_ess

    if not options.target_ess:
        if draws >= options.cap:
            return True
        fit = read_fit(url)
        return fit["posterior"].nbytes >= _MOST_BYTES_UNASKED or has_converged(fit)
    free = {
        path.removeprefix("posterior/"): values
        for path, values in read_draws(url).items()
        if path.startswith("posterior/")
        and path.removeprefix("posterior/") not in (ITEM_PRIOR, POPULATION)
    }
    ess = least_ess(free)
    # With draws this close to independent, R-hat is what falls short last.
    strict = options.sampler == "marginal" and ess >= options.target_ess >= ESS_NEEDED
    if strict and draws < options.cap and not has_converged(read_fit(url)):
        log.info("After %s draws a chain the ESS is enough, but not yet R-hat.", f"{draws:,}")
        return False
    found = f"After {draws:,} draws a chain the least ESS is {ess:,.0f}"
    if ess >= options.target_ess or draws < options.cap:
        log.info("%s; the target is %g.", found, options.target_ess)
        return ess >= options.target_ess
    log.warning(
        "%s, short of the target of %g. To go on, use --resume with a higher --max-draws.",
        found,
        options.target_ess,
    )
    return True


def _reserve(setup: Setup, engine: Engine) -> None:
    engine.reserve(setup.subjects * bytes_per_subject(setup))


def _check_workers(plan: Plan, engine: Engine, keep: bool) -> None:
    if plan.setup.sampler != "marginal":
        _reserve(plan.setup, engine)
    if not keep:
        engine.url_check(plan.cohort.url)
    if _files.filesystem(plan.url)[0].isfile(plan.url):
        _files.remove(plan.url)
    with claim.probe(plan.url) as name:
        engine.url_check(name, within=plan.url)


def _begin(plan: Plan, mine: Claim, keep: bool) -> tuple[FitWriter, Cohort]:
    setup, url, cohort = plan.setup, plan.url, plan.cohort
    writer = FitWriter(mine, setup.design, None if plan.stored else plan.first_attrs())
    if writer.attrs["work"]["id"] != plan.id:
        raise TakenOver(url)
    if keep:
        cohort = keep_cohort(cohort, url)
    ledger = replace(Ledger(**writer.attrs["work"]), undecided=plan.undecided)
    commit(writer, ledger, options=asdict(plan.options), **cohort.record)
    mine.delete(lambda name: name == scores.GROUP)
    if plan.stored:
        log.info("Resuming %s at iteration %s.", url, f"{writer.attrs['iterations']:,}")
    log.info(
        "Fitting %s subjects and %s items, with %s chain%s and seed %s.",
        f"{setup.subjects:,}" + f" of {cohort.size:,}" * (setup.subjects < cohort.size),
        f"{len(setup.design.items):,}",
        setup.chains,
        "s" * (setup.chains > 1),
        setup.seed,
    )
    if not plan.stored and plan.parts.total > 1:
        log.info("No subject connects the %s parts that the items fall into.", plan.parts.total)
    return writer, cohort


@contextmanager
def _claimed(url: str) -> Iterator[Claim]:
    """Own the output. A failure leaves nothing uncommitted behind, and says how to go on."""
    try:
        with claim.holding(url, lambda: named_by(root_of(url)["attributes"])) as mine:
            yield mine
    except TakenOver:
        raise
    except (OSError, Outage) as error:
        cause = getattr(error, "strerror", None) or str(error)
        raise (ClusterError if isinstance(error, ClusterError) else OSError)(
            f"The fit at {url} has stopped: {cause.rstrip('.')}. Its last checkpoint is intact. "
            "Mend the cause, and continue with --resume."
        ) from error
