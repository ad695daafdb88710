"""`summary` and `export` on a fit that was really sampled."""

import os
import re
import shutil
import subprocess
import sys

import fsspec
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

from hmirt_dask import InputError, Model, export, fit, item_fit, open_fit, simulate, summary
from hmirt_dask._cli import main
from tests.s3 import bucket, s3_server  # noqa: F401

pytestmark = pytest.mark.slow


MODEL = Model({trait: f"{trait}?" for trait in "xyz"}, traits={"g": ["x", "y", "z"]})
SHORT = {"chains": 2, "warmup": 60, "draws": 40, "seed": 1, "threads": 1}


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    items = {f"{trait}{k}": 2 + (k == 0) for trait in "xyz" for k in range(8)}
    truth = {"items": {"x1": {"a": -1, "b": 0}}}
    cohort = simulate(MODEL, subjects=500, seed=1, items=items, truth=truth)
    out = str(tmp_path_factory.mktemp("fit") / "fit.zarr")
    fit(cohort, out=out, **SHORT)
    return out


def test_summary_leads_with_the_verdict(fitted):
    result = CliRunner().invoke(main, ["summary", fitted])
    assert result.exit_code == 0
    assert result.stdout.startswith("Not converged")
    for part in ("mixing", "Not yet settled", "x1    negative", "Against the truth", "reliability"):
        assert part in result.stdout


@pytest.mark.parametrize(
    "words",
    [
        "summary FIT --csv OUT",
        "export FIT --out OUT",
        "check FIT --threads 1 --pairs-csv OUT",
        "estimate FIT --threads 1 --csv OUT",
    ],
)
def test_a_command_says_what_it_wrote_apart_from_its_table(fitted, tmp_path, words):
    out = str(tmp_path / "out.csv")
    result = CliRunner().invoke(
        main, [{"FIT": fitted, "OUT": out}.get(w, w) for w in words.split()]
    )
    assert re.match(f"Wrote .* to {re.escape(out)}.", result.stderr.splitlines()[-1])
    assert out not in result.stdout
    assert "p-value" not in result.stdout


def test_a_difficulty_is_the_same_place_with_either_kind_of_slope(fitted):
    def row(*options):
        lines = CliRunner().invoke(main, ["summary", fitted, *options]).stdout.splitlines()
        table = lines[[line[:6] for line in lines].index("Items:") + 1 :]
        cells = next(line for line in table if " y2 " in line).split()
        return dict(zip(table[0].split()[2:], map(float, cells[2:]), strict=False))

    own, usual = row(), row("--logistic")
    assert list(own) == ["slope", "intercept", "difficulty", "loading"]
    assert own["difficulty"] == pytest.approx(own["intercept"] / own["slope"], abs=0.03)
    assert usual == {
        "discrimination": pytest.approx(1.7 * own["slope"], abs=0.02),
        "difficulty": own["difficulty"],
        "loading": own["loading"],
    }


def test_export_warns_of_a_fit_that_has_not_converged(fitted, tmp_path):
    result = CliRunner().invoke(main, ["export", fitted, "--out", str(tmp_path / "s.csv")])
    assert "has not converged" in result.stderr
    table = pd.read_csv(tmp_path / "s.csv")
    assert len(table) == 500
    assert table["y_mean"].corr(table["true_y"]) > 0.8


@pytest.mark.parametrize(
    "selection",
    [
        {"item": slice(None, None, -1)},
        {"loading": [0, 1]},
        {"step": 0},
        {"trait": [2, 1, 0]},
        {"trait": [0, 1, 2]},
        {"chain": 0},
        {"chain": []},
        {"draw": 0},
        {"subject": 0},
    ],
    ids=str,
)
def test_a_selection_that_would_be_misread_is_refused(fitted, selection):
    (dim,) = selection
    with pytest.raises(InputError, match=f'changed along "{dim}"'):
        summary(open_fit(fitted).isel(selection))


def test_selected_chains_and_draws_are_summarised_but_have_no_scores_of_their_own(fitted):
    part = open_fit(fitted).isel(chain=[1], draw=slice(-1, None))
    assert "1 chain of 1 draw," in summary(part).attrs["verdict"]
    part = open_fit(fitted).isel(chain=[1])
    table = summary(part)
    assert "1 chain of 40 draws" in table.attrs["verdict"]
    wanted = part["posterior"]["b"].sel(item="y2").mean().item()
    assert table["mean"].sel(label="b[y2]").item() == pytest.approx(wanted)
    with pytest.raises(InputError, match="other chains or draws"):
        export(part)


def test_a_fit_that_xarray_opened_finds_the_cohort_that_it_keeps(tmp_path):
    table = pd.DataFrame({"q1": [0, 1, 1], "q2": [1, 0, 1], "q3": [0, 0, 1]})
    fit(table, Model({"x": "q*"}), out=tmp_path / "first.zarr", **SHORT | {"draws": 2})
    moved = shutil.move(tmp_path / "first.zarr", tmp_path / "moved.zarr")
    assert item_fit(xr.open_datatree(moved), threads=1)["answered"].values.tolist() == [3] * 3


def test_a_command_is_quiet_without_a_home_and_prints_any_name_in_any_encoding(tmp_path):
    table = pd.DataFrame({"数": [0, 1, 1], "q2": [1, 0, 1], "q3": [0, 0, 1]})
    fit(table, Model({"x": "*"}), out=tmp_path / "fit.zarr", **SHORT | {"draws": 2})
    env = {k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "MPL"))}
    env |= {"HOME": os.devnull, "PYTHONIOENCODING": "cp1252"}
    command = [sys.executable, "-m", "hmirt_dask", "summary", tmp_path / "fit.zarr"]
    done = subprocess.run(command, env=env, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    assert b"\\u6570" in done.stdout


def test_a_bucket_without_credentials_gets_a_message(bucket, monkeypatch):  # noqa: F811
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    monkeypatch.setitem(fsspec.config.conf["s3"], "anon", False)  # Not the cached file system.
    result = CliRunner().invoke(main, ["summary", f"{bucket}/fit.zarr"])
    assert result.exit_code == 1
    assert result.stderr.startswith("Error: ")
    assert "credentials" in result.stderr


def test_files_go_to_a_bucket(fitted, bucket):  # noqa: F811
    export(fitted, out=f"{bucket}/s.parquet")
    table = summary(fitted, csv=f"{bucket}/p.csv")
    expected = export(fitted)["g_mean"].values.tolist()
    with fsspec.open(f"{bucket}/s.parquet") as file:
        assert pd.read_parquet(file)["g_mean"].tolist() == expected
    assert len(fsspec.filesystem("s3").ls(bucket, refresh=True)) == 2
    model = Model({trait: f"{trait}?" for trait in "xyz"}, fixed={"summary": f"{bucket}/p.csv"})
    design = model._bind({item: {} for item in ["x1", "y1", "z1"]})
    assert design.fixed.a[0, 0] == table["mean"].sel(label="a[x1, x]")


def test_a_command_outlives_the_reader_of_its_notes(fitted, tmp_path, monkeypatch):
    class Gone:
        def write(self, text):
            raise BrokenPipeError

    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", Gone())
        main(["export", fitted, "--out", str(tmp_path / "s.csv")], standalone_mode=False)
    assert len(pd.read_csv(tmp_path / "s.csv")) == 500
