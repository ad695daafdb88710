"""Whatever befalls its workers or its driver, the marginal sampler gives the same draws."""

import signal

import dask
import pytest

import hmirt_dask as hm
from hmirt_dask._engine.on_dask import OnDask
from hmirt_dask._engine.threads import Threads
from hmirt_dask._samplers.marginal import exact_steps, resampling
from hmirt_dask._store.claim import Claim, TakenOver
from hmirt_dask._store.location import copy_group
from tests.engine.cluster import local_workers
from tests.fitting.conftest import Case
from tests.fitting.test_driver_faults import APPEND, KILL, after, check_and_resume
from tests.tiny import ITEMS

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """Three blocks of subjects."""
    options = {"sampler": "marginal", "warmup": 2, "draws": 12}
    return Case(tmp_path_factory.mktemp("marginal"), 17_000, **options)


@pytest.fixture
def at_round(monkeypatch):
    """`at_round(name, n, action)` calls `action(engine)` once, before the nth round so named."""
    actions, names = {}, []

    def spy_on(real):
        def reduce(self, function, chunks, *, name):
            names.append(name)
            if action := actions.pop((name, names.count(name)), None):
                action(self)
            return real(self, function, chunks, name=name)

        return reduce

    for kind in (Threads, OnDask):
        monkeypatch.setattr(kind, "reduce", spy_on(kind.reduce))
    yield lambda name, number, action: actions.__setitem__((name, number), action)
    assert not actions


def test_workers_that_stream_die_and_hang_cost_no_draw(case, out, at_round, caplog):
    def strike(number):
        return lambda engine: local_workers()[0].send_signal(number)

    at_round("missing information", 1, strike(signal.SIGKILL))
    at_round("judge proposals", 2, strike(signal.SIGSTOP))
    with dask.config.set({"hmirt.worker-silence": 5, "hmirt.chunk-memory": 0}):
        case.assert_same(case.fit(out, workers=2))
    assert "done again" in caplog.text
    assert "Going back" not in caplog.text


@pytest.mark.parametrize(
    ("target", "count", "action", "status"),
    [
        pytest.param(
            "_samplers.marginal.grid_likelihood:GridLikelihood.e_steps",
            2,
            KILL,
            -9,
            id="killed in the search",
        ),
        pytest.param("_store.checkpoint:write", 12, KILL, -9, id="killed in a checkpoint"),
        pytest.param(APPEND, 5, KILL.replace("SIGKILL", "SIGTERM"), 143, id="told to end"),
    ],
)
def test_a_driver_that_ends_resumes(case, out, launch, target, count, action, status):
    arguments = case.arguments(out, threads=2, checkpoint_every=0 if action == KILL else 1000)
    assert launch(arguments, after(target, action, count)).wait(300) == status
    assert hm.open_fit(out).attrs["draws"] == {2: 0, 12: 4, 5: 5}[count]
    check_and_resume(case, out)


def test_a_newer_driver_takes_over(case, out, at_round):
    at_round("judge proposals", 1, lambda engine: Claim(str(out)))
    with pytest.raises(TakenOver):
        case.fit(out)
    check_and_resume(case, out)


def test_a_streamed_cohort_that_is_replaced_is_not_read(case, out, tmp_path, at_round):
    def replace(engine):
        hm.simulate(case.model, items=ITEMS, subjects=17_000, seed=2, out=cohort, overwrite=True)

    cohort = str(tmp_path / "cohort.zarr")
    copy_group(case.cohort, cohort)
    at_round("judge proposals", 1, replace)
    with dask.config.set({"hmirt.chunk-memory": 0}), pytest.raises(hm.InputError, match="replaced"):
        case.fit(out, cohort)
    assert hm.open_fit(out).attrs["iterations"] == 0


def test_exact_steps_resume_too(case, out, tmp_path, monkeypatch):
    monkeypatch.setattr(resampling, "UNEVEN_SD", 0.0)
    monkeypatch.setattr(exact_steps, "_TUNING_STAGES", (2, 1))
    whole = case.fit(tmp_path / "whole.zarr", draws=4)
    case.fit(out, draws=2)
    resumed = case.fit(out, draws=4, resume=True, threads=3)
    assert resumed.attrs["steps"] == "guided"
    assert resumed["posterior"].to_dataset().equals(whole["posterior"].to_dataset())
