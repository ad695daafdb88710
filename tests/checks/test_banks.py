"""The checks on a sparse cohort: as the dense ones where both apply, and finding planted faults."""

import json

import numpy as np
import pytest
import xarray as xr

import hmirt_dask as hm
from benchmarks import made_up
from hmirt_dask._model import labels, responses
from hmirt_dask._readers.as_cohort import as_cohort
from hmirt_dask._store import location
from hmirt_dask._store.fit import LABEL_DIMS, cohort_of, design_of

QUIET = {"threads": 1, "progress": False}


def true_fit(exam, **model):
    """A fit to the exam whose one draw is the truth. A second slope is 0.3."""
    cohort = as_cohort(exam.table(), progress=False)
    design = hm.Model(**exam.model(**model))._bind(cohort.observed)
    values = design.blank(1, 1)
    values.a[..., design.loads] = 0.3
    values.a[..., range(len(exam.a)), exam.trait_of] = exam.a
    values.cuts[:] = exam.cuts
    values.c[:] = exam.c
    values.lam[..., : len(exam.lam)] = exam.lam
    posterior = {
        kind: (("chain", "draw", LABEL_DIMS[kind]), draws)
        for kind, draws in labels.pack(design, values).items()
    }
    attrs = location.stamp("fit") | {"design": json.dumps(design.to_json()), "seed": 1}
    attrs |= {"subjects": cohort.size, "cohort_url": cohort.url, "url": "fit"}
    root = xr.Dataset(attrs=attrs | {"cohort_fingerprint": cohort.fingerprint})
    return xr.DataTree.from_dict({"/": root, "posterior": xr.Dataset(posterior)})


def layout_of_answers(fit):
    design = design_of(fit)
    return type(cohort_of(fit).reader(design.items, design.codes).responses(np.arange(1)))


@pytest.mark.parametrize("traits", [1, 3])
def test_lists_give_what_dense_sheets_give(traits, monkeypatch):
    exam = made_up.exam(
        3000, 90, seed=3, traits=traits, guessing=0.15, categories=[2, 4] * 45, missing=0.88
    )
    items = exam.model()["items"]
    if traits > 1:
        items["t1"] += items["t0"][:2]
    fit = true_fit(exam, items=items)
    checks = hm.item_fit, hm.person_fit, hm.pair_fit
    assert layout_of_answers(fit) is responses.SparseResponses
    found = [check(fit, **QUIET) for check in checks]
    monkeypatch.setattr(responses, "MOST_FILLED", 0)
    assert layout_of_answers(fit) is responses.DenseResponses
    for check, listed in zip(checks, found, strict=True):
        xr.testing.assert_identical(check(fit, **QUIET), listed)


def test_a_sound_bank_passes_and_planted_faults_are_found():
    exam = made_up.exam(6000, 200, seed=4, missing=0.9)
    sound = true_fit(exam)
    assert not any(hm.item_fit(sound, **QUIET)["flag"].values)
    assert hm.trait_fit(sound, progress=False)["flag"].item() == ""
    exam.responses[:, 1] = exam.responses[:, 0]
    exam.a[1] = exam.a[0]
    exam.cuts[1] = exam.cuts[0]
    exam.a[:2], exam.cuts[:2] = 4 * exam.a[:2], 3 * exam.cuts[:2]  # As a fit would hide the pair.
    given = ~np.isnan(exam.responses[:, 5])
    exam.responses[given, 5] = np.abs(exam.theta[given, 0]) > 0.7
    fit = true_fit(exam)
    pairs = hm.pair_fit(fit, progress=False).to_dataframe().query("flag != ''")
    assert pairs[["item", "other"]].values.tolist() == [["q000", "q001"]]
    flags = hm.item_fit(fit, **QUIET)["flag"].to_series()
    assert set(flags.index[flags != ""]) == {"q000", "q001", "q005"}


def test_guessing_and_a_skewed_population_are_found():
    exam = made_up.exam(8000, 160, seed=5, missing=0.88, guessing=0.25)
    exam.c[:] = 0
    assert "guessing" in hm.trait_fit(true_fit(exam), progress=False)["flag"].item()
    skewed = true_fit(made_up.exam(8000, 160, seed=6, missing=0.88, population="skewed"))
    assert hm.trait_fit(skewed, progress=False)["flag"].item() == "skewed"
    assert not any(hm.item_fit(skewed, **QUIET)["flag"].values)
