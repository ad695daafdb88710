"""A tree is tested against the traits' own correlations."""

import shutil

import numpy as np
import pytest
from click.testing import CliRunner

import hmirt_dask as hm
from benchmarks import made_up
from hmirt_dask._cli import main
from tests.checks.test_banks import true_fit

QUIET = {"threads": 1, "progress": False}
SHORT = {"chains": 1, "warmup": 100, "draws": 50, "seed": 1} | QUIET


def missed(table):
    return np.argwhere(np.triu(table["missed"].values)).tolist()


def test_two_pairs_under_one_parent_are_no_hierarchy(tmp_path):
    truth = np.kron(np.eye(2), np.full((2, 2), 0.5)) + 0.35 + 0.15 * np.eye(4)
    theta = np.random.default_rng(0).multivariate_normal(np.zeros(4), truth, 1200)
    exam = made_up.exam(1200, 24, seed=1, traits=4).answered_again(1, theta=theta)
    hm.import_table(exam.table(), out=tmp_path / "cohort.zarr", progress=False)
    fit = hm.fit(tmp_path / "cohort.zarr", hm.Model(**exam.model()), **SHORT)
    found = hm.structure(fit)
    [[s, t]] = missed(found)
    assert (s, t) in ((0, 1), (2, 3))
    assert found["own_correlation"].values[s, t] == pytest.approx(0.85, abs=0.08)
    assert found.attrs["verdict"] == "undecided"

    text = CliRunner().invoke(main, ["check", fit.attrs["url"], "--threads", "1"]).stdout
    hm.report(fit, out=tmp_path / "report.html", **QUIET)
    overall = hm.model_fit(fit, **QUIET)
    assert overall["p_value"] < 0.001
    for words in (" ".join(text.split()), (tmp_path / "report.html").read_text("utf-8")):
        assert f"misses the correlation of t{s} and t{t} (" in words
        assert "look hierarchical" not in words
        assert f"Its RMSEA is {overall['rmsea']:.4f}" in words

    shutil.rmtree(tmp_path / "cohort.zarr")
    assert "takes the model as true" in hm.structure(fit).attrs["text"]
    moved = hm.import_table(exam.table(), progress=False).attrs["url"]
    text = CliRunner().invoke(main, ["check", fit.attrs["url"], moved, "--threads", "1"]).stdout
    assert f"misses the correlation of t{s} and t{t} (" in " ".join(text.split())


@pytest.mark.parametrize(
    ("items", "shape"),
    [(24, {"guessing": 0.2, "categories": [2, 4] * 12}), (240, {"missing": 0.9})],
)
def test_own_correlations_are_the_true_ones_on_sheets_and_on_lists(items, shape):
    exam = made_up.exam(6000, items, seed=2, traits=4, **shape)
    found = hm.structure(true_fit(exam))
    assert found.attrs["verdict"] == "hierarchical"
    gaps = found["own_correlation"].values - np.outer(exam.lam, exam.lam)
    assert np.abs(gaps[np.triu_indices(4, 1)]).max() < 0.06
    exam.theta[:, 3] = exam.theta[:, 2]
    assert missed(hm.structure(true_fit(exam.answered_again(1)))) == [[2, 3]]


def test_groups_of_unlike_profiles_are_no_fault_of_the_tree():
    exam = made_up.exam(2000, 24, seed=3, traits=4)
    group = np.arange(2000) % 2
    exam = exam.answered_again(1, theta=exam.theta + np.outer(group, [1.2, 1.2, 0, -1, 0]))
    model = hm.Model(**exam.model(population={"groups": "g"}))
    found = hm.structure(hm.fit(exam.table().assign(g=group), model, **SHORT))
    assert abs(found["own_correlation"] - found["correlation"]).max() > 0.25
    assert found.attrs["verdict"] == "hierarchical"
