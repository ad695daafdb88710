"""What users of pandas, xarray and ArviZ expect of the public functions."""

import inspect
import pickle
import threading
import warnings

import arviz_stats
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy.special import ndtr, softmax

import hmirt_dask as hm
from benchmarks import made_up
from hmirt_dask import _progress
from hmirt_dask._analyses.estimates.passes import PassSums
from hmirt_dask._arguments import in_python
from hmirt_dask._cli import main

QUIET = {"threads": 1, "progress": False}
SHORT = {"sampler": "marginal", "chains": 2, "draws": 50, "seed": 1, **QUIET}
ENGINE = {"threads": None, "workers": None, "scheduler": None, "client": None, "progress": True}
SIZE = 300
FUNCTIONS = [name for name in hm.__all__ if inspect.isfunction(getattr(hm, name))]


@pytest.fixture(scope="module")
def frame():
    return made_up.exam(SIZE, 8, seed=1).table()


@pytest.fixture(scope="module")
def fit(frame):
    return hm.fit(frame, **SHORT)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_whatever_passes_over_a_cohort_takes_the_engines_arguments(name):
    function = getattr(hm, name)
    defaults = {k: p.default for k, p in inspect.signature(function).parameters.items()}
    has_cohort = "Study" in inspect.getsource(function) or {"data", "cohort"} & set(defaults)
    if has_cohort or set(defaults) & set(ENGINE) - {"progress"}:
        assert {k: defaults.get(k, "absent") for k in ENGINE} == ENGINE
    assert pickle.loads(pickle.dumps(function)) is function


@pytest.mark.parametrize(
    ("message", "wanted"),
    [
        ("Give --overwrite or another output.", "Give overwrite=True or another output."),
        ("--by: no column. Give --by too.", "`by`: no column. Give `by` too."),
        ("--max-draws 5 is less than --draws 9.", "max_draws=5 is less than draws=9."),
        (
            "Use --sampler fast, or leave --sampler out.",
            "Use sampler='fast', or leave `sampler` out.",
        ),
        ("Give --long task mark.", "Give long=('task', 'mark')."),
        ("Give --missing 104,q2:9.", "Give missing='104,q2:9'."),
        ("Give --repeats first, last or highest.", "Give repeats='first', 'last' or 'highest'."),
        ("--long takes two names.", "`long` takes two names."),
        ("Give --missing 'q*:9' or --exclude q12.", "Give missing='q*:9' or exclude='q12'."),
        ("Fit with `--blanks wrong`.", "Fit with blanks='wrong'."),
        (
            "Run the same `hmirt fit` command with --resume --draws 700.",
            "Run the same `hm.fit` call with resume=True, draws=700.",
        ),
        ("Write it with `hmirt summary FIT --csv FILE`.", None),
        ("a--by.csv has the cells '--id' and \"--\".", None),
    ],
)
def test_flags_become_arguments(message, wanted):
    assert in_python(message) == (wanted or message)


@pytest.mark.slow
def test_python_is_told_of_arguments_and_the_shell_of_flags(fit, frame, caplog):
    with pytest.raises(hm.InputError, match="`reference` names one of the groups of `by`"):
        hm.estimate(fit, reference="a")
    done = CliRunner().invoke(main, ["estimate", fit.attrs["url"], "--reference", "a"])
    assert "--reference names one of the groups of --by" in done.stderr
    hm.import_table(frame, repeats="first", progress=False)
    assert "`repeats` has no effect without ids" in caplog.text


@pytest.mark.slow
def test_a_fit_shows_its_verdict_first(fit):
    verdict = hm.summary(fit).attrs["verdict"].splitlines()[0]
    for shown in repr(fit), str(fit), fit._repr_html_().partition("<p>")[2]:
        assert shown.startswith(verdict)
    assert "Group: /posterior" in repr(fit)
    assert repr(fit["posterior"]).startswith("<xarray.DataTree")


INDEXES = {
    "default": pd.RangeIndex(SIZE),
    "integers": pd.Index(np.arange(SIZE)[::-1] * 7 - 14, name="pupil"),
    "repeated": pd.Index(np.arange(SIZE) % 100),
    "text": pd.Index([f"00{k}" for k in range(SIZE)]),
    "floats": pd.Index(np.arange(SIZE) / 3),
    "times": pd.date_range("2024-03-01", periods=SIZE, freq="h", tz="America/Bahia"),
    "levels": pd.MultiIndex.from_arrays(
        [["north", "south"] * (SIZE // 2), range(SIZE)], names=["school", "pupil"]
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", INDEXES)
def test_scores_join_back_to_the_frame(kind, fit, frame):
    wanted = fit["scores"]["mean"].values[:, 0]
    frame = frame.set_axis(INDEXES[kind])
    scores = hm.score(frame, fit=fit, **QUIET)
    table = hm.export(scores.attrs["url"], progress=False)
    assigned = frame.assign(
        exported=table["theta_mean"].to_series(),
        stored=scores["scores"]["mean"].to_pandas()["theta"],
    )
    assert np.allclose(assigned[["exported", "stored"]], wanted[:, None], atol=0.01)
    if frame.index.is_unique:
        joined = frame.join(table.isel(subject=slice(None, None, -1)).to_dataframe())
        assert np.allclose(joined["theta_mean"], wanted, atol=0.01)
    ids = table["subject"].values.tolist()
    assert all(isinstance(one, str) for one in ids)
    assert table["theta_mean"].sel(subject=ids[5]) == table["theta_mean"][5]


@pytest.mark.slow
def test_a_fit_joins_back_and_still_answers_to_its_ids(fit, frame):
    table = hm.export(hm.open_fit(fit.attrs["url"]), progress=False).to_dataframe()
    assert table.index.equals(frame.index)
    assert hm.person_fit(fit, **QUIET).to_dataframe().index.equals(frame.index)
    first = fit["scores"]["mean"].sel(subject="1", trait="theta").item()
    means = table["theta_mean"]
    assert means.loc[0] == means.loc["1"] == means.loc[["3", "1"]].iloc[1] == pytest.approx(first)
    assert means.reindex(["1", "nobody"]).isna().tolist() == [False, True]
    marks = hm.import_table(frame, progress=False)["responses"].sum("item")
    assert xr.corr(marks, fit["scores"]["mean"]) > 0.9


@pytest.mark.slow
def test_a_fit_fixes_items_as_its_summary_does(fit, tmp_path):
    hm.summary(fit, csv=tmp_path / "items.csv")
    wanted = hm.Model({"theta": "q*"}, fixed={"summary": tmp_path / "items.csv"})
    for fixed in fit, fit.attrs["url"], {"summary": fit}, hm.summary(fit):
        assert hm.Model({"theta": "q*"}, fixed=fixed) == wanted
    text = f"[items]\ntheta = 'q*'\n[fixed]\nsummary = '{fit.attrs['url']}'"
    assert hm.Model.parse(text) == wanted
    with pytest.raises(hm.InputError, match="`link`: the model's fixed items"):
        hm.fit(fit.attrs["cohort_url"], wanted, link="logit")
    with pytest.raises(hm.InputError, match="Model"):
        hm.fit(pd.DataFrame({"q1": [0, 1]}), fixed=fit)


@pytest.mark.slow
def test_a_link_and_guessing_need_no_model_file(frame, tmp_path):
    frame.to_csv(tmp_path / "table.csv", index=False)
    command = f"fit {tmp_path}/table.csv --out {tmp_path}/fit.zarr --sampler marginal --threads 1"
    for options in "--link logit --guessing --draws 2", "--resume --draws 3":
        done = CliRunner().invoke(main, f"{command} {options}".split())
        assert done.exit_code == 0, done.output
    fit = hm.open_fit(tmp_path / "fit.zarr")
    assert hm.Model.parse(fit.attrs["model"]) == hm.Model(
        {"theta": "*"}, link="logit", guessing=True
    )
    assert fit["posterior"]["c"].shape == (4, 3, 8)


def by_quadrature(fit, frame, mean=0.0, sd=1.0):
    """(subject,) the log-likelihood at the last draw, under these priors."""
    a, b = (fit["posterior"][name].values[-1, -1] for name in "ab")
    z = np.linspace(-6, 6, 201)
    right = ndtr((np.reshape(mean, (-1, 1)) + np.reshape(sd, (-1, 1)) * z)[..., None] * a - b)
    sheets = np.where(frame.to_numpy()[:, None] == 1, right, 1 - right).prod(axis=-1)
    return np.log(sheets @ softmax(-z * z / 2))


@pytest.mark.slow
def test_the_log_likelihood_is_of_each_subject_in_its_own_group(fit, frame):
    found = fit["log_likelihood"]["responses"]
    assert np.allclose(found[-1, -1], by_quadrature(fit, frame), atol=1e-3)
    group = np.where(frame["q0"] + np.arange(SIZE) % 2 > 0, "b", "a")
    model = hm.Model({"theta": "q*"}, population={"groups": "g"})
    with_absentee = frame.assign(g=group).reindex(range(SIZE + 1)).fillna({"g": "a"})
    grouped = hm.fit(with_absentee, model, **SHORT)
    last = grouped["posterior"].isel(chain=-1, draw=-1)
    own = (last[name].values[(group == "b").astype(int)] for name in ("group_mean", "group_sd"))
    found = grouped["log_likelihood"]["responses"][-1, -1]
    assert np.allclose(found, by_quadrature(grouped, frame, *own), atol=1e-3)


@pytest.mark.slow
def test_arviz_cross_validates_a_fit_and_its_netcdf_file(fit, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # 0.23 announces 1.x, and 100 draws are few for it.
        az = pytest.importorskip("arviz")
        fit.to_netcdf(tmp_path / "fit.nc")
        copy = az.from_netcdf(tmp_path / "fit.nc")
        old = az.__version__.startswith("0.")
        found = [az.loo(tree) for tree in (az.from_datatree(fit) if old else fit, copy)]
        effective = [loo.p_loo if old else loo.p for loo in found] + [arviz_stats.loo(fit).p]
    assert np.allclose(effective, effective[0], rtol=0.05)
    assert 10 < effective[0] < 20  # Of 16 parameters.
    with xr.open_datatree(tmp_path / "fit.nc") as copy:
        assert np.array_equal(copy["scores"]["mean"], fit["scores"]["mean"])
        assert copy["scores"]["subject"].values[0] == "1"


@pytest.mark.slow
def test_attributes_keep_their_types_and_are_plain_in_a_netcdf_file(fit, frame, tmp_path):
    table = hm.summary(fit)
    assert table.attrs["converged"] is False  # 100 draws are too few.
    assert repr(table).startswith("<xarray.Dataset>")
    pickle.loads(pickle.dumps(table[["mean"]])).to_netcdf(tmp_path / "summary.nc")
    assert xr.load_dataset(tmp_path / "summary.nc").attrs["converged"] == 0
    scores = hm.score(frame.set_axis(INDEXES["levels"]), fit=fit, **QUIET)
    for result in scores, hm.export(scores, progress=False):
        result.to_netcdf(tmp_path / "scores.nc")
    assert np.array_equal(xr.load_dataset(tmp_path / "scores.nc")["subject"], result["subject"])


@pytest.mark.slow
def test_a_pass_ends_its_progress_when_its_caller_fails(fit, monkeypatch):
    """A notebook keeps the last traceback, and with it any pass that its frames hold."""

    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(PassSums, "add", fail)
    threads = set(threading.enumerate())
    with pytest.raises(MemoryError) as kept:
        hm.estimate(fit, threads=1)
    assert any(entry.path.name == "passes.py" for entry in kept.traceback)
    assert _progress._open == []
    assert [thread for thread in set(threading.enumerate()) - threads if thread.daemon] == []
