"""The analyses give what release 0.2.0 gave. Rows and columns may be added."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.released.results import ARCHIVE, CASES, result

pytestmark = pytest.mark.slow


RELEASED = Path(__file__).with_name("0.2.0-results.csv")

TOLERANCE = 1e-3
"""Kernels round in float32, each CPU type in its own way, and iterations stop by that rounding.
This is under 3% of the smallest standard error among the estimates."""

SKEWNESS_OF_A_TRAIT = 0.03
"""Its search stops early on a flat likelihood. Between AVX-512 and SSE2, it differs by 0.007."""


@pytest.mark.parametrize("case", CASES)
def test_an_analysis_gives_what_it_did(case, tmp_path, monkeypatch):
    shutil.unpack_archive(ARCHIVE, tmp_path)
    monkeypatch.chdir(tmp_path)
    cells = pd.read_csv(RELEASED, dtype=str, keep_default_na=False, index_col="case").loc[case]
    then = cells.pivot(index="row", columns="column", values="value")
    now = result(case).loc[then.index]
    for column, values in then.items():
        if now[column].dtype.kind == "f":
            loose = case.startswith("trait_fit") and column == "skewness"
            tolerance = SKEWNESS_OF_A_TRAIT if loose else TOLERANCE
            np.testing.assert_allclose(
                now[column], values.astype(float), rtol=1e-5, atol=tolerance, err_msg=column
            )
        else:
            assert now[column].astype(str).tolist() == values.tolist(), column
