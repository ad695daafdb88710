"""`dif` and `estimate` on a sparse bank, most of whose items have a few answers in a group."""

import numpy as np
import pytest

import hmirt_dask as hm
from benchmarks.dif import QUIET
from benchmarks.sparse import BIASED, COMMON, SHIFT, bank_with_groups
from hmirt_dask._model.responses import SparseResponses

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def bank():
    long, truth = bank_with_groups(10_000, 10_000)
    cohort = hm.import_table(long, carry=["group"], progress=False)
    return hm.fit(cohort, chains=1, warmup=30, draws=20, seed=1, **QUIET), truth


@pytest.fixture(autouse=True)
def _no_whole_sheets(bank, monkeypatch):
    monkeypatch.setattr(SparseResponses, "dense", lambda _: pytest.fail("Made subjects × items."))


def test_common_items_link_the_groups_and_show_their_dif(bank):
    found = hm.dif(bank[0], by="group", **QUIET).isel(group=0).to_dataframe()
    number = found.index.str[1:].astype(int)
    common = number < COMMON
    assert not found["anchor"][~common].any()
    assert (found["flag"][number >= BIASED] == "").all()
    assert found["shift"][number < BIASED].mean() == pytest.approx(SHIFT, abs=0.12)
    z = (found["shift"] - np.where(number < BIASED, SHIFT, 0)) / found["se"]
    assert z[common].abs().max() < 3.5
    # Linked through the rare items, they would seem a fifth steeper in the smaller group.
    assert np.log(found["slope_ratio"][common]).mean() == pytest.approx(0, abs=0.1)


def test_the_gap_between_the_groups_is_not_shrunk(bank):
    fit, truth = bank
    rows = hm.estimate(fit, by="group", **QUIET).to_dataframe().set_index(["group", "statistic"])
    gap = rows["estimate"]["b", "difference"] / rows["estimate"]["", "sd"]
    means = truth.groupby("group")["theta"].mean()
    assert gap == pytest.approx(means["b"] - means["a"], abs=2 * rows["se"]["b", "difference"])
    assert rows["subjects"]["b", "mean"] == 2000
