"""Advice on codes that a fit never saw must not cost a true mark."""

import re

import numpy as np
import pytest

import hmirt_dask as hm
from benchmarks import made_up

QUIET = {"threads": 1, "progress": False}


@pytest.fixture(scope="module")
def exam():
    """The essay's marks are 120 to 180, and the oral's 5 to 9."""
    table = made_up.exam(200, 6, seed=1, categories=[2, 2, 2, 2, 4, 5]).table()
    table = table.assign(essay=120 + 20 * table.pop("q4"), oral=5 + table.pop("q5"))
    model = hm.Model({"t": list(table)})
    return table, hm.fit(table, model, chains=1, warmup=30, draws=20, seed=1, **QUIET)


@pytest.mark.parametrize("mark", [0, 130, 200])
def test_a_true_mark_is_not_called_missing(exam, mark, caplog):
    table, fit = exam
    hm.score(table.assign(essay=table["essay"].mask(table.index == 0, mark)), fit=fit, **QUIET)
    assert f"{mark} as " in caplog.text
    assert "missing=" not in caplog.text


def test_following_the_advice_on_a_code_keeps_it_where_it_is_a_mark(exam, caplog):
    table, fit = exam
    gaps = table.index < 20
    coded = table.assign(q0=table["q0"].mask(gaps, 9), q1=table["q1"].mask(gaps, 9))
    hm.score(coded, fit=fit, **QUIET)
    [advised] = set(re.findall(r"missing='(\S+)'\.", caplog.text))
    found = hm.score(coded, fit=fit, missing=advised, **QUIET)
    blank = table.assign(q0=table["q0"].mask(gaps), q1=table["q1"].mask(gaps))
    np.testing.assert_array_equal(
        found["scores"]["mean"], hm.score(blank, fit=fit, **QUIET)["scores"]["mean"]
    )


def test_an_import_advises_the_same(exam, caplog):
    table = exam[0]
    coded = table.assign(q0=table["q0"].mask(table.index < 20, 9))
    hm.import_table(coded, model=hm.Model({"t": list(table)}), progress=False)
    assert "declare it with missing='q0:9'." in caplog.text
