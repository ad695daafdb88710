import hashlib
import json
import os
import runpy
import signal
import subprocess
import sys

import fsspec
import pandas as pd
import pytest

import hmirt_dask as hm
from tests.deploy import jobs
from tests.deploy.jobs import DEPLOY, FIT
from tests.s3 import bucket, s3_server  # noqa: F401
from tests.tiny import MODEL

pytestmark = pytest.mark.slow


SHORT = [*FIT, "--draws", "8", "--threads", "1"]


@pytest.fixture
def run(monkeypatch, capsys):
    """Run a script of deploy/ in this process, and return its exit status and messages."""
    monkeypatch.syspath_prepend(DEPLOY)
    monkeypatch.setattr(signal, "signal", lambda number, handler: None)

    def run(*words, script="job.py"):
        monkeypatch.setattr(sys, "argv", [script, *map(str, words)])
        with pytest.raises(SystemExit) as end:
            runpy.run_path(str(DEPLOY / script), run_name="__main__")
        return end.value.code, capsys.readouterr().err

    return run


def test_a_job_in_a_bucket_survives_sigterm(bucket, source, tmp_path):  # noqa: F811
    for name in ("table.csv", "model.toml"):
        fsspec.filesystem("s3").put_file(tmp_path / name, f"{bucket}/{name}")
    remote = [word.replace(str(tmp_path), bucket) for word in source]
    folder = f"{bucket}/results"
    command = jobs.job(folder, *remote, *FIT, "--threads", 1, "--draws")
    log = tmp_path / "first.log"
    with log.open("w") as file, jobs.running([*command, jobs.ENDLESS], stderr=file) as first:
        jobs.until(lambda: jobs.draws_in(folder), "the first draws", first)
        first.terminate()
        assert first.wait(600) == 143, log.read_text()
    assert "Wrote 900 subjects" in log.read_text()
    stopped = json.loads(jobs.read(f"{folder}/run.json"))
    assert (stopped["finished"], stopped["stopped_by"]) == (False, "SIGTERM")

    draws = stopped["draws"] + 10
    coloured = os.environ | {"FORCE_COLOR": "1", "TERM": "xterm"}  # As CI services set them.
    again = subprocess.run([*command, str(draws)], env=coloured, capture_output=True, text=True)
    assert again.returncode == 0, again.stderr
    assert "Wrote 900 subjects" not in again.stderr
    assert "\x1b" not in again.stderr
    assert json.loads(jobs.read(f"{folder}/run.json"))["finished"]
    jobs.assert_as_undisturbed(folder, source, draws, tmp_path / "undisturbed")


def test_a_job_carries_on_from_a_killed_import_or_export(run, source, tmp_path):
    folder = tmp_path / "a b;$(c)"
    assert run(folder, *source, *SHORT)[0] == 0
    scores = (folder / "scores.csv").read_bytes()
    (folder / "scores.csv").unlink()
    (folder / "cohort.zarr/zarr.json").unlink()
    (folder / "cohort.zarr.partial-0a1b2c3d").mkdir()
    (folder / "scores.csv.partial-0a1b2c3d").write_text("subject")
    assert run(folder, *source, *SHORT)[0] == 0
    assert (folder / "scores.csv").read_bytes() == scores
    assert not list(folder.glob("*partial*"))
    assert run("--parquet", folder, *source, *SHORT, "--export", "--scale", "500/100")[0] == 0
    assert 450 < pd.read_parquet(folder / "scores.parquet")["general_mean"].mean() < 550


def test_a_folder_is_not_reused_for_other_input(run, source, tmp_path):
    folder = tmp_path / "results"
    assert run(folder, *source, "--id", "nothing", *SHORT)[0] == 2
    assert run(folder, *source, *SHORT, "--require-convergence")[0] == 3
    assert not (folder / "scores.csv").exists()

    status, said = run(folder, *source, "--missing", "9", *SHORT)
    assert (status, "another command" in said) == (2, True)
    (tmp_path / "model.toml").write_text(MODEL.replace('["a*"]\n[', '["b*"]\n['))
    status, said = run(folder, *source, *SHORT)
    assert (status, "another version of its files" in said) == (2, True)


def test_enem_files_in_a_folder_are_watched_but_logs_are_not(run, tmp_path):
    hm.simulate_enem_files(out=tmp_path, subjects=400, seed=1)
    words = [tmp_path / "results", "enem", tmp_path, "--fit", "--chains", "0"]
    assert "Wrote" in run(*words)[1]
    (tmp_path / "slurm-1.out").write_text("a log")
    assert "--chains" in run(*words)[1]
    with next(tmp_path.glob("ITENS*")).open("a") as items:
        items.write("\n")
    assert "another version of its files" in run(*words)[1]


def test_a_change_that_keeps_a_files_size_is_seen_and_an_old_record_still_serves(tmp_path):
    def make_cohort():
        job = runpy.run_path(str(DEPLOY / "job.py"))["Job"]
        job(str(tmp_path / "job"), ["import", str(table)]).make_cohort()

    (table := tmp_path / "table.csv").write_text("id,q1,q2\na,0,1\nb,1,0\n")
    make_cohort()
    with table.open("ab") as file:
        file.truncate(2**26 + 1)
    record = {"source": ["import", str(table)], "files": {"table": 2**26 + 1}}
    (tmp_path / "job/job.json").write_text(json.dumps(record))
    make_cohort()
    record["files"]["table"] = hashlib.sha256(table.read_bytes()).hexdigest()
    (tmp_path / "job/job.json").write_text(json.dumps(record))
    make_cohort()
    with table.open("r+b") as file:
        file.write(b"ID")
    with pytest.raises(hm.InputError, match="another version of its files"):
        make_cohort()


def test_files_that_no_job_wrote_are_kept(run, tmp_path):
    (tmp_path / "scores.csv").write_text("mine")
    status, said = run(tmp_path, "simulate", "paper-1")
    assert (status, "scores.csv is not a job's" in said) == (2, True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("before", "words", "message"),
    [
        ([], [], "one of enem, import, simulate"),
        ([], ["report", "x"], "one of enem, import, simulate"),
        ([], ["simulate", "enem", "--fit", "--drows", "5"], "--drows"),
        ([], ["simulate", "enem", "--export", "--scale", "500"], "500/100"),
        ([], ["simulate", "enem", "--export", "--out=x.csv"], "Leave out --out"),
        (["--cluster", "127.0.0.1:1"], ["simulate", "enem", "--fit", "--threads", "2"], "cluster"),
    ],
)
def test_mistakes_show_before_any_work(run, tmp_path, before, words, message):
    status, said = run(*before, tmp_path, *words)
    assert status == 2
    assert message in said
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("option", ["interface", "queue", "account", "walltime", "memory"])
@pytest.mark.parametrize("text", ["a;b", "a\nb", "$(a)", "a b", "a\n"])
def test_slurm_options_cannot_become_shell_code(run, tmp_path, option, text):
    words = ["--interface", "lo", f"--{option}", text, tmp_path, "simulate", "enem"]
    status, said = run(*words, script="slurm.py")
    assert (status, "only letters" in said) == (2, True)


def test_slurm_names_its_missing_extra(run, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "dask_jobqueue", None)
    status, said = run("--interface", "lo", tmp_path, "simulate", "enem", script="slurm.py")
    assert (status, "hmirt-dask[slurm]" in said) == (2, True)
