"""No result mixes two versions of its input, or two runs' outputs."""

import shutil

import numpy as np
import pandas as pd
import pytest

import hmirt_dask as hm
from hmirt_dask._analyses.study import Chunk
from hmirt_dask._results.scales import _pairs
from hmirt_dask._store import location, scores
from hmirt_dask._store.claim import Claim, TakenOver
from hmirt_dask._store.cohort import CHUNK, Cohort
from hmirt_dask._store.cohort_writer import CohortWriter
from tests.s3 import bucket, s3_server  # noqa: F401
from tests.scoring.fits import simulated, true_fit

pytestmark = pytest.mark.slow


QUIET = {"threads": 1, "progress": False}
SHORT = QUIET | {"chains": 1, "warmup": 30, "draws": 20, "seed": 1, "sampler": "fast"}
MODEL = hm.Model({"t": "q*"}, population={"groups": "side", "reference": "left"})
NAMES = {"left": "right", "right": "left"}


@pytest.fixture(scope="module")
def table():
    """The group on the right is one SD ahead."""
    random = np.random.default_rng(5)
    side = np.arange(600) % 2
    ability = random.normal(side)
    answers = ability[:, None] + random.normal(size=(600, 8)) > np.linspace(-0.5, 1.5, 8)
    frame = pd.DataFrame(answers.astype(int)).add_prefix("q")
    return frame.assign(side=np.array(["left", "right"])[side], age=np.arange(600.0))


def swapped(table):
    return table.assign(side=table["side"].map(NAMES))


def store(table, out):
    hm.import_table(table, carry=["side", "age"], out=out, overwrite=True, progress=False)
    return out


def gap(source):
    found = hm.export(source, plausible_values=1, progress=False).to_dataframe()
    means = found.groupby("side")["t_pv1"].mean()
    return means["right"] - means["left"]


@pytest.fixture(scope="module")
def fitted(table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stale")
    hm.fit(store(table, folder / "cohort.zarr"), MODEL, out=folder / "fit.zarr", **SHORT)
    return folder


def test_a_corrected_column_is_fitted_and_exported(table, tmp_path):
    out = tmp_path / "fit.zarr"
    assert gap(hm.fit(table, MODEL, out=out, carry="age", **SHORT)) > 0.7
    assert gap(hm.fit(swapped(table), MODEL, out=out, carry="age", overwrite=True, **SHORT)) < -0.7
    hm.fit(swapped(table).assign(age=7.5), out=out, resume=True, **QUIET)
    assert (hm.export(out, progress=False)["age"] == 7.5).all()
    assert len(list(out.glob("hmirt-work/cohort-*"))) == 1
    with pytest.raises(hm.InputError, match="other columns"):
        hm.fit(table, out=out, resume=True, **QUIET)


@pytest.mark.parametrize("recorded", [True, False])
def test_a_cohort_that_was_imported_again_is_not_mixed_with_its_fit(
    table, fitted, tmp_path, recorded
):
    out = shutil.copytree(fitted / "fit.zarr", tmp_path / "fit.zarr")
    if not recorded:  # As the releases wrote it.
        root = out / "zarr.json"
        root.write_text(root.read_text().replace("cohort_checksum", "unused"))
    store(table.assign(age=1), fitted / "cohort.zarr")
    assert gap(out) > 0.7
    store(swapped(table), fitted / "cohort.zarr")
    for verb in (gap, lambda fit: hm.estimate(fit, by="side", **QUIET)):
        with pytest.raises(hm.InputError, match="no longer holds the same side"):
            verb(out)


def test_scores_are_not_resumed_with_other_columns(table, fitted, tmp_path):
    options = QUIET | {"fit": fitted / "fit.zarr", "out": tmp_path / "s.zarr", "resume": True}
    for _ in range(2):
        hm.score(store(table, tmp_path / "cohort.zarr"), **options)
    with pytest.raises(hm.InputError, match="other data"):
        hm.score(store(table.assign(age=1.0), tmp_path / "cohort.zarr"), **options)


def test_a_cohort_that_is_replaced_during_the_scoring_is_noticed(
    table, fitted, tmp_path, monkeypatch
):
    def read(*arguments, **how):
        store(swapped(table), tmp_path / "cohort.zarr")
        return real(*arguments, **how)

    real = Chunk.reader
    monkeypatch.setattr(Chunk, "reader", read)
    with pytest.raises(hm.InputError, match="was replaced"):
        hm.score(store(table, tmp_path / "cohort.zarr"), fit=fitted / "fit.zarr", **QUIET)


def test_scores_that_were_replaced_are_not_exported_for_the_old(table, fitted, tmp_path):
    options = QUIET | {"fit": fitted / "fit.zarr", "out": tmp_path / "s.zarr", "overwrite": True}
    old = hm.score(table, **options)
    hm.score(table[::-1], **options)
    with pytest.raises(hm.InputError, match="has been replaced"):
        hm.export(old)


def test_scores_borrow_no_scale_from_a_fit_to_other_subjects(table, tmp_path):
    def pairs():
        return _pairs(scores.open_scores(tmp_path / "s.zarr")).url

    table = table.drop(columns="side").assign(official_MT=table["age"])
    options = SHORT | {"out": tmp_path / "fit.zarr", "carry": ["age", "official_MT"]}
    fit = hm.fit(table, **options)
    hm.score(table[:9], fit=fit, out=tmp_path / "s.zarr", **QUIET)
    assert pairs() == fit.attrs["url"]
    hm.fit(table[1::2], overwrite=True, **options)
    assert pairs() == str(tmp_path / "s.zarr")


@pytest.mark.parametrize("place", ["tmp_path", "bucket"])
def test_of_two_scoring_jobs_the_newer_has_the_output(place, request, monkeypatch):
    out = f"{request.getfixturevalue(place)}/s.zarr"
    cohort = simulated(CHUNK + 9)
    older = true_fit(cohort)
    newer = true_fit(cohort, b=older["posterior"]["b"].values[0] + 1)
    real = Chunk.reader
    found = []

    def read(chunk, design):
        if chunk.number == 1:
            monkeypatch.undo()
            scored = hm.score(cohort, fit=newer, out=out, overwrite=True, **QUIET)
            found.append(scored["scores"]["mean"].values)
        return real(chunk, design)

    monkeypatch.setattr(Chunk, "reader", read)
    with pytest.raises(TakenOver):
        hm.score(cohort, fit=older, out=out, **QUIET)
    np.testing.assert_array_equal(scores.open_scores(out)["scores"]["mean"], found[0])


def write_cohort(out, code, meanwhile=lambda: None, **options):
    with CohortWriter(out, "q", **options) as writer:
        writer.append(np.array(["a"]), np.zeros((1, 1), "u1"), {"x": np.array([code])})
        meanwhile()
        return writer.finish([[code]])


@pytest.mark.parametrize("place", ["tmp_path", "bucket"])
def test_two_imports_do_not_mix(place, request, monkeypatch):
    out = f"{request.getfixturevalue(place)}/c.zarr"
    with pytest.raises(hm.InputError, match="exists"):
        write_cohort(out, 1, lambda: write_cohort(out, 2))
    assert Cohort(out).column("x").tolist() == [2]

    def delete(claim, chosen):
        monkeypatch.undo()
        claim.delete(chosen)
        write_cohort(out, 4, overwrite=True)

    monkeypatch.setattr(Claim, "delete", delete)
    with pytest.raises(TakenOver):
        write_cohort(out, 3, overwrite=True)
    assert (Cohort(out).codes, Cohort(out).column("x").tolist()) == ([[4]], [4])
    assert location.WORK not in dict(location.open_group(out).members())
