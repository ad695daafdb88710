"""Fitting: all that lies between the sampler and the user."""

import logging
import signal
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from hmirt_dask import _files
from hmirt_dask._engine import check_choice
from hmirt_dask._errors import InputError, log, notes_shown
from hmirt_dask._files import PathLike
from hmirt_dask._fit.options import checked
from hmirt_dask._fit.signals import Signals
from hmirt_dask._progress import compiling_told
from hmirt_dask._progress import progress as show_progress
from hmirt_dask._results.opened import Fit, with_log_likelihood
from hmirt_dask._store.claim import TakenOver
from hmirt_dask._store.fit import read_fit
from hmirt_dask._store.location import scratch_path

if TYPE_CHECKING:
    from hmirt_dask._model.model import Model
    from hmirt_dask._results.verdict import Verdict


def fit(
    data: Any,
    model: "Model | PathLike | None" = None,
    *,
    link: Literal["probit", "logit"] | None = None,
    guessing: bool | str | Iterable[str] | None = None,
    out: PathLike | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int | None = None,
    sampler: Literal["marginal", "fast", "paper"] | None = None,
    target_ess: float | None = None,
    max_draws: int | None = None,
    sample: int | None = None,
    scores: Literal["pass", "chain"] | None = None,
    theta_every: int | None = None,
    exclude: str | Iterable[str] | None = None,
    checkpoint_every: float = 60,
    resume: bool = False,
    overwrite: bool = False,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: bool = True,
    **table_options: Any,
) -> xr.DataTree:
    """Sample the posterior of items, λ and θ, and score every subject.

    An option left at None takes its stored value in a resumed fit, and otherwise its default.
    An interrupt ends the fit at a checkpoint, and the draws so far are returned.

    Parameters
    ----------
    data : cohort or table
        A cohort or its path, a table's path, or pandas, NumPy, xarray or Dask data.
    model : Model or path, optional
        By default the model that the cohort carries; with none, one trait named theta for all the
        items.
    link, guessing : optional
        As for `Model`, and in place of the model's own. A test of one trait then needs no model.
    out : path or URL, optional
        Where to store the fit. By default a folder that lasts while Python runs.
    chains : int, optional
        4 by default.
    warmup, draws : int, optional
        Iterations a chain that are dropped (500) and kept (1,000). The marginal sampler drops 5,
        and keeps 250 or as many more as it needs to converge. With no option on chains or length,
        "fast" drops 30 to 500, as the model needs, and keeps 130 to 3,000, until it has converged.
    seed : int, optional
        Gives the same draws on any threads or workers. By default a random one.
    sampler : {"marginal", "fast", "paper"}, optional
        By default whichever of the first two is the faster for the data: "marginal" for most large
        cohorts, and for a class.
    target_ess : float, optional
        Go on beyond `draws` until every item parameter and λ has this bulk ESS.
    max_draws : int, optional
        The most draws a chain under `target_ess`. By default 20 times `draws`.
    sample : int, optional
        Calibrate on this many random subjects. Everyone is still scored.
    scores : {"pass", "chain"}, optional
        "pass", the default, scores everyone against the draws, once all are made. "chain" takes the
        chains' own moments of θ, with their Monte Carlo noise.
    theta_every : int, optional
        Keep θ at every so many draws (200; marginal: 1,000). 1 keeps all, and 0 none.
    exclude : str or list of str, optional
        Patterns of items to leave out, besides those that the model excludes.
    checkpoint_every : float
        Seconds between checkpoints.
    resume : bool
        Continue or extend the fit at `out`, or start it if there is none.
    overwrite : bool
        Replace the fit at `out`.
    threads, workers, scheduler, client : optional
        Where to compute: on threads of this process, on a new local Dask cluster, or on a running
        one, by its address or its client. By default the active client, or what suits the size.
    progress : bool
        Show progress and notes on standard error.
    **table_options
        How to read a table, as for `import_table`.

    Returns
    -------
    xarray.DataTree
        The stored fit, which ArviZ reads as it is. Its groups are `posterior` and `sample_stats`,
        and once it is finished `scores` and `subjects`. `summary` and `export` make tables of them.

    Examples
    --------
    >>> options = {"out": "fit.zarr", "chains": 2, "warmup": 50, "seed": 1, "progress": False}
    >>> short = hm.fit(cohort, draws=20, **options)
    >>> short["posterior"]["a"].shape, short["scores"].sizes["subject"]
    ((2, 20, 12), 600)

    A fit can be extended, with the draws that it would have had in one run.

    >>> hm.fit(cohort, draws=40, resume=True, **options)["posterior"].sizes["draw"]
    40
    """
    if isinstance(table_options.get("fixed"), xr.DataTree):
        raise InputError(
            "Here `fixed` describes a text of fixed columns. To keep an earlier fit's items, give "
            "it to the model, as in Model(items, fixed=earlier)."
        )
    outcome = run(
        data,
        model,
        link=link,
        guessing=guessing,
        out=scratch_path("fit.zarr") if out is None else out,
        chains=chains,
        warmup=warmup,
        draws=draws,
        seed=seed,
        sampler=sampler,
        target_ess=target_ess,
        max_draws=max_draws,
        sample=sample,
        scores=scores,
        theta_every=theta_every,
        exclude=exclude,
        checkpoint_every=checkpoint_every,
        resume=resume,
        overwrite=overwrite,
        where={"threads": threads, "workers": workers, "scheduler": scheduler, "client": client},
        show=progress,
        table_options=table_options,
    )
    if outcome.stopped_by == signal.SIGTERM:
        raise SystemExit(128 + signal.SIGTERM)
    if outcome.fit is None:
        raise KeyboardInterrupt
    return with_log_likelihood(outcome.fit)


@dataclass
class Outcome:
    """`fit` is None if a signal came before it began, and `verdict` unless it is finished."""

    fit: xr.DataTree | None
    verdict: "Verdict | None"
    stopped_by: int | None


def run(
    data: Any,
    model: Any,
    *,
    out: PathLike,
    resume: bool,
    overwrite: bool,
    where: dict[str, Any],
    show: bool,
    table_options: dict[str, Any],
    link: str | None = None,
    guessing: Any = None,
    **options: Any,
) -> Outcome:
    check_choice(**where)
    given = checked(options)
    url = _files.to_url(out)
    every = given.pop("checkpoint_every", 60.0)
    with notes_shown(show), compiling_told(show), show_progress("Fitting", show=show):
        plan = None
        with Signals() as signals:
            from hmirt_dask._fit import driver
            from hmirt_dask._fit.plan import make_plan

            plan = make_plan(
                data,
                model,
                url,
                given,
                link=link,
                guessing=guessing,
                resume=resume,
                overwrite=overwrite,
                table_options=table_options | {"progress": show},
            )
            driver.drive(plan, signals, where=where, checkpoint_every=every, show=show)
        result = read_fit(url, Fit) if plan and plan.is_stored() else None
        if signals.received:
            if result is not None:
                log.warning("Stopped. %s is %s", url, result.attrs["status"])
            return Outcome(result, None, signals.received)
        if result is None or not result.attrs["finished"]:
            raise TakenOver(url)
        from hmirt_dask._results.verdict import verdict
        from hmirt_dask._results.wording import verdict_text

        judged = verdict(result)
        sound = judged.convergence.converged and not judged.findings
        log.log(logging.INFO if sound else logging.WARNING, "%s", verdict_text(judged, brief=True))
        return Outcome(result, judged, None)
