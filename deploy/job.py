"""The job that every template runs. After a stop at any point, the same command carries on."""

import hashlib
import json
import re
import signal
import sys
from collections.abc import Sequence
from typing import Any

import click

from hmirt_dask import InputError, _files
from hmirt_dask._cli import main as hmirt
from hmirt_dask._errors import exit_status, message_of, time_limit
from hmirt_dask._store import location

SOURCES = ("enem", "import", "simulate")
COMMAND = {"ignore_unknown_options": True, "allow_interspersed_args": False}
_OURS = ("--out", "--overwrite", "--resume", "--run-summary")
_OUTPUTS = ("cohort.zarr", "fit.zarr", "run.json", "parameters.csv", "scores.csv", "scores.parquet")
_DATA = re.compile(r"\.(csv|tsv|txt|zip|parquet|pq)\b", re.IGNORECASE)
"""The files of a folder that count as input. Logs beside them may change."""


class Job:
    """`words` are a command that makes a cohort, then `--fit` and `--export` with their options."""

    def __init__(self, folder: str, words: Sequence[str], *, parquet: bool = False) -> None:
        self.folder = _files.to_url(folder)
        self.cohort, fit = f"{self.folder}/cohort.zarr", f"{self.folder}/fit.zarr"
        scores = f"{self.folder}/scores.{'parquet' if parquet else 'csv'}"
        self.source, for_fit, for_export = _split(words)
        run, parameters = f"{self.folder}/run.json", f"{self.folder}/parameters.csv"
        self._import = [*self.source, "--out", self.cohort]
        self._fit = ["fit", self.cohort, "--out", fit, "--resume", "--run-summary", run, *for_fit]
        self._summary = ["summary", fit, "--csv", parameters, "--overwrite"]
        self._export = ["export", fit, "--out", scores, "--overwrite", *for_export]
        # A misspelt option must not wait for the end of the fit to show.
        _parse(self._import)
        _parse(self._export)
        chosen = _parse(self._fit)
        self._has_engine = any(chosen[name] for name in ("threads", "workers", "scheduler"))

    def check_for_cluster(self) -> None:
        if self._has_engine:
            raise click.UsageError(
                "This job runs on a cluster: leave out --threads, --workers and --scheduler."
            )

    def make_cohort(self) -> None:
        """Import, unless an earlier attempt did so from the same command and files."""
        fs, inner = _files.filesystem(self.folder)
        sizes, hashes = self._files()
        record = {"source": self.source, "files": hashes}
        if not fs.exists(f"{inner}/job.json"):
            for name in _OUTPUTS:
                if fs.exists(f"{inner}/{name}"):
                    raise InputError(f"{self.folder}/{name} is not a job's. Choose another folder.")
        elif location.kind_of(self.cohort) == "cohort":
            before = json.loads(fs.cat_file(f"{inner}/job.json"))
            # Earlier releases recorded only the size of a large file.
            sized = {name: sizes.get(name) for name, x in before["files"].items() if type(x) is int}
            if before != record | {"files": hashes | sized}:
                what = "command" if before["source"] != self.source else "version of its files"
                raise InputError(
                    f"{self.cohort} comes from another {what}: {' '.join(before['source'])}. "
                    "Choose another folder."
                )
            return
        else:
            _files.remove(self.cohort)
            self._remove_drafts("cohort.zarr")
        fs.pipe_file(f"{inner}/job.json", json.dumps(record, indent=2).encode())
        _run(self._import)

    def fit(self, scheduler: str | None = None, workers: int = 1) -> None:
        if scheduler and workers > 1:
            _await_workers(scheduler, workers)
        _run([*self._fit, "--scheduler", scheduler] if scheduler else self._fit)

    def export(self) -> None:
        self._remove_drafts("parameters.csv", "scores.csv", "scores.parquet")
        _run(self._summary)
        _run(self._export)

    def _remove_drafts(self, *outputs: str) -> None:
        """What a killed attempt left of them."""
        fs, inner = _files.filesystem(self.folder)
        starts = tuple(f"{name}.partial-" for name in outputs)
        for name in fs.names_in(inner):
            if name.startswith(starts):
                fs.remove(f"{inner}/{name}")

    def _files(self) -> tuple[dict[str, int], dict[str, str]]:
        """The size and the hash of each file that the source names."""
        given = _parse(self._import)
        sizes: dict[str, int] = {}
        hashes: dict[str, str] = {}
        own = f"{_files.filesystem(self.folder)[1]}/"
        for name in ("table", "microdata", "items", "model", "key"):
            if not given.get(name):
                continue
            fs, inner = _files.filesystem(given[name])
            if fs.isfile(inner):
                files = {inner: fs.info(inner)}
            elif name != "model" and fs.isdir(inner):
                files = {
                    path: info
                    for path, info in fs.find(inner).items()
                    if _DATA.search(path.rpartition("/")[2]) and not path.startswith(own)
                }
            else:
                continue
            for path, info in files.items():
                label = name + path.removeprefix(inner)
                sizes[label] = info["size"]
                with fs.open(path) as file:
                    hashes[label] = hashlib.file_digest(file, "sha256").hexdigest()
        return sizes, hashes


def _split(words: Sequence[str]) -> list[list[str]]:
    parts: dict[str, list[str]] = {"source": [], "--fit": [], "--export": []}
    part = parts["source"]
    for word in words:
        if word.partition("=")[0] in _OURS:
            raise click.UsageError(f"Leave out {word}: the job names and replaces its own outputs.")
        if word in ("--fit", "--export"):
            part = parts[word]
        else:
            part.append(word)
    if not parts["source"] or parts["source"][0] not in SOURCES:
        raise click.UsageError(f"After the folder must come one of {', '.join(SOURCES)}.")
    return list(parts.values())


def _parse(words: list[str]) -> dict[str, Any]:
    command: Any = hmirt.get_command(click.Context(hmirt), words[0])
    return command.make_context(f"hmirt {words[0]}", words[1:]).params


def _run(words: list[str]) -> None:
    try:
        hmirt(words, prog_name="hmirt")
    except SystemExit as end:
        if end.code:
            raise


def _await_workers(scheduler: str, workers: int) -> None:
    """A fit that began with the first worker could find too little memory."""
    from hmirt_dask._engine.clusters import join

    click.echo(f"Waiting for {workers} workers. An adaptive cluster needs that minimum.", err=True)
    with join(scheduler) as client:
        client.wait_for_workers(workers, timeout=time_limit("wait-for-workers", 1800))


def start(command: click.Command) -> None:
    """Run `command` with the exit statuses of `hmirt fit`."""
    # A container's first process ignores the signals that it has no handler for.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, frame: sys.exit(128 + number))
    try:
        command()
    except Exception as error:
        if not (status := exit_status(error)):
            raise
        click.echo(f"Error: {message_of(error)}", err=True)
        sys.exit(status)


def job_arguments(command: Any) -> Any:
    """Give a command the arguments of `Job`."""
    steps = f"{'|'.join(SOURCES)} ... [--fit ...] [--export ...]"
    command = click.argument("words", nargs=-1, type=click.UNPROCESSED, metavar=steps)(command)
    command = click.argument("folder")(command)
    return click.option("--parquet", is_flag=True, help="Export Parquet, not CSV.")(command)


@click.command(context_settings=COMMAND)
@click.option("--cluster", metavar="ADDRESS", help="Fit on this Dask scheduler.")
@click.option("--wait-for", default=1, metavar="N", help="Begin when it has N workers.")
@job_arguments
def main(cluster: str | None, wait_for: int, **arguments: Any) -> None:
    """Import, fit and export into FOLDER, a path or URL."""
    job = Job(**arguments)
    if cluster:
        job.check_for_cluster()
    job.make_cohort()
    job.fit(cluster, wait_for)
    job.export()


if __name__ == "__main__":
    start(main)
