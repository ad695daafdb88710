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


@pytest.mark.parametrize("name", ["exam", "rasch", "verbal", "graded", "bifactor", "enem"])
def test_the_overall_figures_and_the_loadings_are_mirt_s(test_data, name):
    """The tolerance is that of the points of θ, in mirt too, and of its N - 1 in the RMSEA."""
    fit = at_mirt_s_estimates(real_case(test_data, name), name)
    found = hm.model_fit(fit, **QUIET)
    r = R_FIGURES[name]
    assert found["df"] == r["df"]
    for figure in "srmsr", "chi_squared", "rmsea", "rmsea_lower", "rmsea_upper", "cfi", "tli":
        assert found[figure] == pytest.approx(r[figure], rel=5e-3), figure
    if "alpha" in r:
        assert found["alpha"].item() == pytest.approx(r["alpha"], abs=1e-5)
    loadings = np.array(r["loading"])
    ours = hm.summary(fit).to_dataframe()["loading"].dropna()
    np.testing.assert_allclose(ours, loadings[loadings != 0], atol=1e-5)


def test_omega_of_a_bifactor_model_follows_from_mirt_s_loadings(test_data):
    found = hm.trait_summary(at_mirt_s_estimates(real_case(test_data, "bifactor"), "bifactor"))
    loadings = np.array(R_FIGURES["bifactor"]["loading"])
    for t, column in enumerate(loadings.T):
        own = loadings[column != 0]
        common = own.sum(axis=0) ** 2
        total = common.sum() + (1 - (own**2).sum(axis=1)).sum()
        assert found["omega_total"][t] == pytest.approx(common.sum() / total, abs=1e-5)
        assert found["omega_hierarchical"][t] == pytest.approx(common[t] / total, abs=1e-5)


@pytest.mark.parametrize("name", ["exam", "graded"])
def test_the_biserial_is_polycor_s(test_data, name):
    found = hm.item_fit(at_mirt_s_estimates(real_case(test_data, name), name), **QUIET)
    np.testing.assert_allclose(found["biserial"], R_FIGURES[name]["biserial"], atol=1e-5)
