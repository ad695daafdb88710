"""The commands that write a store: a cohort, a fit or scores."""

import json
import math
import signal
import sys
import time
from typing import TYPE_CHECKING, Any

import click

from hmirt_dask._cli.options import (
    carry_option,
    enem_items_option,
    engine_options,
    table_options,
    wrote,
)
from hmirt_dask._errors import InputError, counted

if TYPE_CHECKING:
    from hmirt_dask._fit import Outcome

_NOT_CONVERGED = 3


@click.command("simulate")
@click.argument("model", metavar="PRESET")
@click.option("--out", required=True, metavar="COHORT.zarr", help="Where to write the cohort.")
@click.option("--subjects", type=int, help="How many subjects.  [default: the preset's own]")
@click.option("--seed", type=int, help="Fixes the true values and the responses.")
@click.option("--missing", default=0.0, metavar="SHARE", help="Delete this share of responses.")
@click.option("--overwrite", is_flag=True, help="Replace an existing output.")
def simulate_command(model: str, out: str, **options: Any) -> None:
    """Simulate a cohort that carries its model and its true values.

    PRESET is one of paper-1 ... paper-8, enem and enem-simple, or a model file naming each item.
    """
    from hmirt_dask._readers.simulate import simulate

    sizes = simulate(model, out=out, **options).sizes
    _wrote_cohort(sizes["subject"], sizes["item"], out)


@click.command("import")
@click.argument("table")
@click.option("--out", required=True, metavar="COHORT.zarr", help="Where to write the cohort.")
@click.option("--model", metavar="MODEL.toml", help="Names the items; the cohort carries it.")
@table_options
@carry_option
@click.option("--overwrite", is_flag=True, help="Replace an existing output.")
def import_command(table: str, out: str, **options: Any) -> None:
    """Import a table of responses as a cohort.

    TABLE is CSV, TSV, Excel, Parquet, SPSS, Stata, SAS or JSON lines: wide or long, compressed or
    not.
    """
    from hmirt_dask._readers.table import import_table

    sizes = import_table(table, out=out, **options).sizes
    _wrote_cohort(sizes["subject"], sizes["item"], out)


@click.command("enem", short_help="Read a year of Enem microdata into a cohort.")
@click.argument("microdata")
@enem_items_option
@click.option("--out", required=True, metavar="COHORT.zarr", help="Where to write the cohort.")
@click.option(
    "--booklets",
    metavar="LIST",
    help="Any of linked, main, all and CO_PROVA codes, separated by commas.  [default: linked]",
)
@carry_option
@click.option("--paper", is_flag=True, help="The paper's candidates and model, for 2017.")
@click.option("--overwrite", is_flag=True, help="Replace an existing output.")
def enem_command(microdata: str, **options: Any) -> None:
    """Read a year of Enem microdata into a cohort that carries its model.

    MICRODATA is INEP's zip, the folder that it unpacks to, or the candidate file, which may be an
    extract in a workbook.
    """
    from hmirt_dask._readers.enem.importing import import_cohort

    cohort = import_cohort(microdata, progress=True, **options)
    _wrote_cohort(cohort.size, len(cohort.items), options["out"])


def _wrote_cohort(subjects: int, items: int, path: str) -> None:
    wrote(f"{counted(subjects, 'subject')} and {counted(items, 'item')}", path)


@click.command("fit")
@click.argument("data", metavar="COHORT.zarr|TABLE")
@click.option(
    "--model",
    metavar="MODEL.toml",
    help="Which items measure which traits.  [default: the model that the cohort carries, or else "
    "one trait for all items]",
)
@click.option(
    "--link", type=click.Choice(["probit", "logit"]), help="[default: the model's, or probit]"
)
@click.option(
    "--guessing",
    is_flag=True,
    default=None,
    help="Give every item of two categories a lower asymptote. With logit, that is the 3PL.",
)
@click.option(
    "--exclude", multiple=True, metavar="PATTERN", help="Items to leave out. Repeat it for more."
)
@click.option("--out", required=True, metavar="FIT.zarr", help="Where to write the fit.")
@click.option("--chains", type=int, metavar="N", help="Runs of the sampler.  [default: 4]")
@click.option(
    "--warmup", type=int, metavar="N", help="Iterations to drop.  [default: up to 500; marginal: 5]"
)
@click.option(
    "--draws",
    type=int,
    metavar="N",
    help="Iterations to keep.  [default: until converged; with --chains or --warmup, fast keeps "
    "1000]",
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

    where = {name: options.pop(name) for name in ("threads", "workers", "scheduler")}
    table = {name: options.pop(name) for name in OPTIONS}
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
        "stopped_by": signal.Signals(outcome.stopped_by).name if outcome.stopped_by else None,
        "converged": verdict.convergence.converged if verdict else None,
        "least_ess": finite(verdict.convergence.least_ess) if verdict else None,
        "worst_r_hat": finite(verdict.convergence.worst_r_hat) if verdict else None,
        "verdict": verdict_text(verdict) if verdict else None,
        **{name: attrs.get(name) for name in (*stored, "versions")},
        "sampling_seconds": attrs.get("seconds"),
        "seconds": round(seconds, 3),
    }


@click.command("score", short_help="Score any subjects against a fit.")
@click.argument("data", metavar="COHORT.zarr|TABLE")
@click.option("--fit", required=True, metavar="FIT.zarr", help="The fit to score against.")
@click.option("--out", required=True, metavar="SCORES.zarr", help="Where to write the scores.")
@click.option(
    "--method",
    type=click.Choice(["joint", "own", "wle"]),
    default="joint",
    help="joint lets each test inform the others. own rests each trait on its own items. wle is "
    "Warm's estimate, which also has no prior.  [default: joint]",
)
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
