import csv
import os

import fsspec
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

from hmirt_dask import InputError, export
from hmirt_dask._cli import main
from hmirt_dask._results import export as export_module
from hmirt_dask._store import table_files as files
from hmirt_dask._store.cohort import CHUNK
from hmirt_dask._store.scores import open_scores
from hmirt_dask._text import guard

MEAN = np.random.default_rng(0).normal(size=(CHUNK + 100, 2)).round(2).astype("f4")
TEXT = ["00123", "123456789012345678", "=1+1", "-5", "-a", "'@b", 'a,"b"', "x;=1", "é\n", "NA"]


@pytest.fixture(scope="module")
def store(make_scores):
    columns = {"state": np.array(["SC", "SP"] * (len(MEAN) // 2)), "official": MEAN[:, 0] * 2.0}
    return make_scores(MEAN, 0.5, ["x", "g"], columns=columns)


@pytest.mark.parametrize(
    "name", ["s.csv", "s[1].PARQUET", "memory://export/s.csv", "memory://pattern/s[1].csv"]
)
def test_scores_come_in_order_with_the_cohorts_columns(store, tmp_path, name):
    out = name if "://" in name else str(tmp_path / name)
    export(store, out=out, overwrite=True)
    fs, path = fsspec.url_to_fs(out)
    with fs.open(path) as file:
        table = pd.read_csv(file) if name.endswith("csv") else pd.read_parquet(file)
    assert list(table) == [
        *("subject", "x_mean", "x_sd", "g_mean", "g_sd"),
        *("state", "official", "x_answered", "g_answered"),
    ]
    assert table["subject"].astype(int).tolist() == list(range(len(MEAN)))
    assert np.array_equal(table[["x_mean", "g_mean"]].astype("f4"), MEAN)
    assert (table["g_sd"] == 0.5).all()
    assert table["state"].iloc[-2:].tolist() == ["SC", "SP"]
    assert fs.ls(os.path.dirname(path), detail=False) == [path]


def test_scale_intervals_percentiles_and_plausible_values(store):
    options = {"interval": 0.9, "percentiles": True, "plausible_values": 2, "scale": (500, 100)}
    table = export(open_scores(store), **options)
    mean = 500 + 100 * MEAN[:, 1].astype(float)
    np.testing.assert_allclose(table["g_mean"], mean, atol=1e-3)
    np.testing.assert_allclose(table["g_sd"], 50)
    np.testing.assert_allclose(table["g_lower"], mean - 50 * stats.norm.ppf(0.95), atol=1e-3)
    np.testing.assert_allclose(table["g_upper"], mean + 50 * stats.norm.ppf(0.95), atol=1e-3)
    ranks = 100 * (stats.rankdata(mean) - 0.5) / len(mean)
    np.testing.assert_allclose(table["g_percentile"], ranks, rtol=1e-6)
    z = (np.array([table["g_pv1"], table["g_pv2"]]) - mean) / 50
    assert np.abs(z @ z.T / len(mean) - np.eye(2)).max() < 4.5 * np.sqrt(2 / len(mean))


def test_plausible_values_depend_on_the_seed_and_not_on_the_pieces(store, monkeypatch):
    whole = export(store, plausible_values=1)
    monkeypatch.setattr(export_module, "_CELLS_AT_ONCE", 100_000)
    assert export(store, plausible_values=3)["x_pv1"].equals(whole["x_pv1"])
    assert not export(store, plausible_values=1, seed=5)["x_pv1"].equals(whole["x_pv1"])


def test_text_stays_text(make_scores, tmp_path, caplog):
    n = len(TEXT)
    columns = {"+note": np.array(TEXT), "subject": np.full(n, np.nan)}
    url = make_scores(-np.ones((n, 1)), 1, ["=t"], ids=TEXT, columns=columns)
    export(url, out=tmp_path / "s.csv")
    with open(tmp_path / "s.csv", newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert header == ["subject", "'=t_mean", "'=t_sd", "'+note", "cohort_subject", "'=t_answered"]
    assert rows == [[guard(text), "-1", "1", guard(text), "", "1"] for text in TEXT]
    assert [row[0] for row in rows[:4]] == ["00123", "123456789012345678", "'=1+1", "-5"]
    assert 'written as "cohort_subject"' in caplog.text
    export(url, out=tmp_path / "s.parquet")
    assert pd.read_parquet(tmp_path / "s.parquet")["subject"].tolist() == TEXT


@pytest.mark.parametrize("write", [files.write_csv, files.write_parquet])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, write):
    def blocks():
        yield {"x": np.arange(3)}
        raise KeyboardInterrupt

    (tmp_path / "out").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path / "out", blocks())
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("out", "old")]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--out", "s.xlsx"], ".csv or .parquet"),
        (["--out", "old.csv"], "--overwrite"),
        (["--out", "old.csv/s.csv"], "cannot be written"),
        (["--out", "folder.csv", "--overwrite"], "not a plain file"),
        (["--out", "s.csv", "--scale", "500"], "500/100"),
        (["--out", "s.csv", "--scale", "500/0"], "SD must be"),
        (["--out", "s.csv", "--interval", "90"], "such as 0.9"),
        (["--out", "s.csv", "--plausible-values", "-1"], "plausible values"),
    ],
)
def test_mistakes_change_nothing(store, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.csv").write_text("old")
    (tmp_path / "folder.csv").mkdir()
    result = CliRunner().invoke(main, ["export", store, *arguments])
    assert result.exit_code == 2
    assert message in result.stderr
    assert sorted(os.listdir()) == ["folder.csv", "old.csv"]
    assert (tmp_path / "old.csv").read_text() == "old"


def test_a_part_of_the_scores_is_not_taken_for_the_whole(store):
    with pytest.raises(InputError, match="not all the scores"):
        export(open_scores(store).isel(subject=slice(5)))
