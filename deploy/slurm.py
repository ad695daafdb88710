"""The job on SLURM. Its workers are SLURM jobs of their own, submitted again when they end."""

import os
import re
import shlex
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import click
from job import COMMAND, Job, job_arguments, start

from hmirt_dask import InputError

_SECONDS_BETWEEN_REFILLS = 5.0


def _plain(ctx: click.Context, option: click.Parameter, text: str | None) -> str | None:
    """dask-jobqueue pastes these values into a shell script."""
    if text is not None and not re.fullmatch(r"\w[\w.,:@-]*", text):
        raise click.BadParameter("use only letters, digits and . , : @ _ -")
    return text


@click.command(context_settings=COMMAND)
@click.option("--interface", required=True, callback=_plain, help="The private network, as ib0.")
@click.option("--jobs", default=4, type=click.IntRange(1), help="Workers, a SLURM job each.")
@click.option("--cores", default=16, type=click.IntRange(1), help="Threads of a worker.")
@click.option("--memory", default="8GB", callback=_plain, help="Memory of a worker.")
@click.option("--walltime", default="01:00:00", callback=_plain, help="Time limit of a worker.")
@click.option("--queue", callback=_plain, help="The workers' partition.")
@click.option("--account", callback=_plain, help="The account to charge.")
@click.option("--wait-for", default=1, metavar="N", help="Begin when N workers run.")
@job_arguments
def main(folder: str, words: list[str], parquet: bool, wait_for: int, **workers: Any) -> None:
    """Import, fit and export into FOLDER, which every node must see."""
    job = Job(folder, words, parquet=parquet)
    job.check_for_cluster()
    if wait_for > workers["jobs"]:
        raise click.UsageError("--wait-for cannot be more than --jobs.")
    try:
        from dask_jobqueue import SLURMCluster
    except ImportError:
        raise InputError("To use SLURM, install the `slurm` extra, hmirt-dask[slurm].") from None
    job.make_cohort()
    with _cluster(SLURMCluster, **workers) as address:
        job.fit(address, wait_for)
    job.export()


@contextmanager
def _cluster(kind: Any, *, jobs: int, **options: Any) -> Iterator[str]:
    """A scheduler's address. TLS is always on: other users can reach a cluster's ports."""
    import dask

    with ExitStack() as stack:
        if not os.environ.get("HMIRT_TLS"):
            private = stack.enter_context(tempfile.TemporaryDirectory(prefix=".hmirt-", dir="."))
            os.environ["HMIRT_TLS"] = os.path.abspath(f"{private}/keys")
            script = Path(__file__).with_name("keys.sh")
            subprocess.run(["sh", script, os.environ["HMIRT_TLS"]], check=True)
        keys = Path(os.environ["HMIRT_TLS"]).absolute()
        ca, cert, key = (f"{keys}/{name}.pem" for name in ("ca", "cert", "key"))
        # Given as `security=`, these paths would go into the workers' script unquoted.
        tls = {"ca-file": ca, "scheduler.cert": cert, "scheduler.key": key}
        tls |= {"client.cert": cert, "client.key": key}
        stack.enter_context(
            dask.config.set({f"distributed.comm.tls.{name}": path for name, path in tls.items()})
        )
        flags = ["--tls-ca-file", ca, "--tls-cert", cert, "--tls-key", key]
        flags += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        try:
            cluster = kind(
                **options,
                processes=1,
                protocol="tls",
                job_name="hmirt-worker",
                python=shlex.quote(sys.executable),
                worker_extra_args=[shlex.quote(flag) for flag in flags],
                scheduler_options={"dashboard_address": "127.0.0.1:8787"},
            )
        except (ValueError, RuntimeError) as error:
            raise InputError(f"The cluster cannot start: {error}") from None
        stack.callback(_close, cluster)
        _check_accepted(cluster.job_script())
        cluster.scale(jobs)
        done = threading.Event()

        def refill() -> None:
            while not done.wait(_SECONDS_BETWEEN_REFILLS):
                cluster.scale(jobs)

        keeper = threading.Thread(target=refill)
        keeper.start()
        stack.callback(keeper.join)
        stack.callback(done.set)
        yield cluster.scheduler_address


def _check_accepted(script: str) -> None:
    """dask-jobqueue submits in the background, where a refusal would leave the fit waiting."""
    trial = subprocess.run(["sbatch", "--test-only"], input=script, capture_output=True, text=True)
    if trial.returncode:
        raise InputError(f"SLURM refuses the workers' jobs: {' '.join(trial.stderr.split())}")


def _close(cluster: Any) -> None:
    with suppress(AssertionError):  # Dask's, after closing, if any submission ever failed.
        cluster.close()


if __name__ == "__main__":
    start(main)
