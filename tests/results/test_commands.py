"""`summary` and `export` on a fit that was really sampled."""

import fsspec
import pandas as pd
import pytest
from click.testing import CliRunner

from hmirt_dask import Model, export, fit, simulate, summary
from hmirt_dask._cli import main
from tests.s3 import bucket, s3_server  # noqa: F401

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
    for part in ("mixing", "Worst subjects", "x1    negative", "Against the truth", "reliability"):
        assert part in result.stdout


def test_export_warns_of_a_fit_that_has_not_converged(fitted, tmp_path):
    result = CliRunner().invoke(main, ["export", fitted, "--out", str(tmp_path / "s.csv")])
    assert "has not converged" in result.stderr
    table = pd.read_csv(tmp_path / "s.csv")
    assert len(table) == 500
    assert table["y_mean"].corr(table["true_y"]) > 0.8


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
