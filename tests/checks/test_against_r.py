"""On real data and at R's own estimates, the figures are R's, from benchmarks/indices.R."""

import numpy as np
import pytest

import hmirt_dask as hm
from benchmarks.indices import QUIET, R_FIGURES, at_mirt_s_estimates, at_tam_s_estimates, real_case


@pytest.mark.parametrize("name", ["rasch", "partial"])
def test_infit_and_outfit_are_tam_s(test_data, name):
    found = hm.item_fit(at_tam_s_estimates(real_case(test_data, name), name), **QUIET)
    for column in "infit", "outfit":
        np.testing.assert_allclose(found[column], R_FIGURES[name][column], atol=1e-3)


@pytest.mark.parametrize("name", ["exam", "verbal", "graded"])
def test_mantel_haenszel_is_r_s(test_data, name):
    case = real_case(test_data, name)
    table = case.answers.assign(focal=case.focal.astype(int))
    found = hm.dif(at_mirt_s_estimates(case, name), table, by="focal", **QUIET).squeeze("group")
    wanted = {column: x for column, x in R_FIGURES[name].items() if column.startswith("mh_")}
    assert len(wanted) >= 2
    for column, values in wanted.items():
        np.testing.assert_allclose(found[column], values, rtol=1e-4, err_msg=column)
    if name == "exam":  # The published four.
        in_c = found["item"].values[found["mh_class"] == "C"]
        assert in_c.tolist() == ["quad", "payflow", "planning", "hesse"]
