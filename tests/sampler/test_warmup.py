import os
from types import SimpleNamespace

import numpy as np
import pytest

import hmirt_dask as hm
from hmirt_dask._samplers.conditional.move import warmup_stages
from hmirt_dask._samplers.protocol import Setup

pytestmark = pytest.mark.slow


def test_a_subsample_is_spread_over_the_file_and_the_same_in_any_split():
    setup = Setup(None, None, 100_003, 1000, "fast", chains=1, warmup=0, seed=5)
    rows = setup.rows(1000, 0, 1000)
    assert (np.diff(rows) > 0).all()
    assert (np.abs(rows - np.arange(0.5, 1000) * 100.003) <= 52).all()
    assert len(set(rows % 100)) > 90
    parts = [setup.rows(1000, *span) for span in ((0, 257), (257, 257), (257, 1000))]
    assert (np.concatenate(parts) == rows).all()


@pytest.mark.parametrize("warmup", [0, 1, 25, 500])
def test_stages_cover_the_warmup_and_end_on_everyone(warmup):
    stages = warmup_stages(SimpleNamespace(subjects=4_500_000, warmup=warmup))
    assert [stage.start for stage in stages] == [0, *(stage.stop for stage in stages[:-1])]
    assert (stages[-1].subjects, stages[-1].stop) == (4_500_000, warmup)


def test_warmup_arrives_on_a_file_sorted_by_ability():
    """`test_machine_code.py` repeats this for an older CPU, where only the kernels are in doubt."""
    subjects = 5_000 if "NUMBA_CPU_NAME" in os.environ else 40_000
    cohort = hm.simulate("enem", subjects=subjects, seed=2, progress=False)
    truth = hm.summary(
        hm.fit(cohort, chains=1, warmup=0, draws=1, scores="chain", progress=False)
    ).truth
    ordered = cohort.responses.to_pandas().iloc[np.argsort(cohort.true_general.values)]
    from hmirt_dask._store.cohort import Cohort

    model = hm.Model.parse(Cohort(cohort.attrs["url"]).model, source="the preset")
    options = {"chains": 1, "warmup": 200, "draws": 150, "scores": "chain", "progress": False}
    found = hm.summary(hm.fit(ordered.reset_index(drop=True), model, seed=1, threads=1, **options))
    assert 0.8 < np.sqrt(np.mean(((found["mean"] - truth) / found["sd"]) ** 2)) < 1.25
