"""The commands that write a store of results: fit and score."""

import json
import math
import signal
import sys
import time
from typing import TYPE_CHECKING, Any

import click

from hmirt_dask._cli.options import carry_option, engine_options, table_options, wrote
from hmirt_dask._errors import counted

if TYPE_CHECKING:
    from hmirt_dask._fit import Outcome

_NOT_CONVERGED = 3


@click.command("fit")
@click.argument("data", metavar="COHORT.zarr|TABLE")
@click.option(
    "--model",
    metavar="MODEL.toml",
    help="Which items measure which traits.  [default: the model that the cohort carries, or else "
    "one trait for all items]",
)
@click.option(
    "--exclude", multiple=True, metavar="PATTERN", help="Items to leave out. Repeat it for more."
)
@click.option("--out", required=True, metavar="FIT.zarr", help="Where to write the fit.")
@click.option("--chains", type=int, metavar="N", help="Runs of the sampler.  [default: 4]")
@click.option(
    "--warmup", type=int, metavar="N", help="Iterations to drop.  [default: 500; marginal: 5]"
)
@click.option(
    "--draws",
    type=int,
    metavar="N",
    help="Iterations to keep.  [default: 1000; marginal: 250; more if not converged]",
)
@click.option("--seed", type=int, metavar="S", help="Fixes the draws.  [default: a random one]")
@click.option(
    "--sampler",
    type=click.Choice(["marginal", "fast", "paper"]),
    help="[default: marginal or fast, whichever is faster for the data]",
)
@click.option(
    "--target-ess",
    type=float,
    metavar="N",
    help="Go on beyond --draws until every item parameter and lambda has this bulk ESS.",
)
@click.option(
    "--max-draws", type=int, metavar="N", help="The cap on that.  [default: 20 times --draws]"
)
@click.option(
    "--sample", type=int, metavar="N", help="Calibrate on N random subjects, and score everyone."
)
@click.option(
    "--scores",
    type=click.Choice(["pass", "chain"]),
    help="pass scores everyone once the items are sampled. chain takes the chains' own means of "
    "the traits, which are noisier.  [default: pass]",
)
@click.option(
    "--theta-every",
    type=int,
    metavar="N",
    help="Keep the subjects' traits at every Nth draw: 1 for all, 0 for none.  "
    "[default: 200; marginal: 1000]",
)
@click.option(
    "--checkpoint-every", type=float, metavar="SECONDS", help="How often to save.  [default: 60]"
)
@click.option(
    "--resume",
    is_flag=True,
    help="Continue or extend the fit, or start it. Options left out take their stored values.",
)
@click.option("--overwrite", is_flag=True, help="Replace an existing output.")
@engine_options
@table_options
@carry_option
@click.option("--run-summary", metavar="FILE.json", help="Write how the run ended, for programs.")
@click.option(
    "--require-convergence",
    is_flag=True,
    help=f"Exit with status {_NOT_CONVERGED} if the fit has not converged.",
)
def fit_command(
    data: str, run_summary: str | None, require_convergence: bool, **options: Any
) -> None:
    """Fit a model, and score every subject.

    It ends with the verdict, which says whether the sampler has converged, and if not what to do.
    Ctrl-C and SIGTERM stop at a checkpoint, from which --resume gives the same draws as an
    unbroken run.
    """
    began = time.monotonic()
    from hmirt_dask import _files
    from hmirt_dask._fit import run
    from hmirt_dask._readers.table.options import OPTIONS
    from hmirt_dask._store import location

    if run_summary:
        inputs = [path for path in (data, options["model"], options["out"]) if path]
        location.check_output(run_summary, options["resume"] or options["overwrite"], *inputs)
        _check_replaceable(run_summary, options["out"], options["overwrite"])

    def take(*names: str) -> dict[str, Any]:
        return {name: options.pop(name) for name in names}

    where = take("threads", "workers", "scheduler")
    table = take(*OPTIONS)
    options["exclude"] = options["exclude"] or None
    outcome = run(data, where=where, table_options=table, show=True, **options)
    if run_summary:
        text = json.dumps(_run_summary(outcome, time.monotonic() - began), indent=2)
        _files.put(_files.to_url(run_summary), f"{text}\n".encode())
        wrote("how the run ended", run_summary)
    if outcome.stopped_by:
        sys.exit(128 + outcome.stopped_by)
    if require_convergence and outcome.verdict and not outcome.verdict.convergence.converged:
        sys.exit(_NOT_CONVERGED)


def _check_replaceable(path: str, out: str, overwrite: bool) -> None:
    """--resume replaces an earlier attempt's run summary, but no other file."""
    from hmirt_dask import _files
    from hmirt_dask._errors import InputError
    from hmirt_dask._store import location

    fs, inner = _files.filesystem(path)
    if fs.isdir(inner) or _files.to_url(path).startswith(f"{_files.to_url(out)}/"):
        raise InputError(f"--run-summary must name a file outside the fit, and {path} does not.")
    if fs.exists(inner) and b'"stopped_by"' not in fs.cat_file(inner, start=0, end=200):
        location.check_output(path, overwrite)


def _run_summary(outcome: "Outcome", seconds: float) -> dict[str, Any]:
    from hmirt_dask._results.wording import verdict_text

    attrs = outcome.fit.attrs if outcome.fit is not None else {}
    verdict = outcome.verdict

    def finite(value: float) -> float | None:
        return value if math.isfinite(value) else None

    stored = ("url", "subjects", "sampler", "chains", "warmup", "draws", "iterations", "seed")
    return {
        "finished": attrs.get("finished", False),
        "stopped_by": outcome.stopped_by and signal.Signals(outcome.stopped_by).name,
        "converged": verdict and verdict.convergence.converged,
        "least_ess": verdict and finite(verdict.convergence.least_ess),
        "worst_r_hat": verdict and finite(verdict.convergence.worst_r_hat),
        "verdict": verdict and verdict_text(verdict),
        **{name: attrs.get(name) for name in (*stored, "versions")},
        "sampling_seconds": attrs.get("seconds"),
        "seconds": round(seconds, 3),
    }


@click.command("score", short_help="Score any subjects against a fit.")
@click.argument("data", metavar="COHORT.zarr|TABLE")
@click.option("--fit", required=True, metavar="FIT.zarr", help="The fit to score against.")
@click.option("--out", required=True, metavar="SCORES.zarr", help="Where to write the scores.")
@click.option("--seed", type=int, help="Fixes the integration points.  [default: the fit's]")
@click.option("--resume", is_flag=True, help="Keep the chunks that are already in --out.")
@click.option("--overwrite", is_flag=True, help="Replace an existing output.")
@engine_options
@table_options
@carry_option
def score_command(data: str, out: str, **options: Any) -> None:
    """Score any subjects against a fit, carrying its uncertainty in the items and λ.

    Items are matched by name. `hmirt export` turns the result into CSV or Parquet.
    """
    from hmirt_dask._analyses.scores import score

    subjects = score(data, out=out, **options).attrs["subjects"]
    wrote(f"the scores of {counted(subjects, 'subject')}", out)
