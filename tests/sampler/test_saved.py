"""Checkpoints carry a version, and a move needs nothing saved of its own."""

import numpy as np
import pytest

import hmirt_dask as hm
from hmirt_dask._store import checkpoint
from tests.sampler import reference

pytestmark = pytest.mark.slow


def started(out, sampler="fast", **options):
    files = reference.SMALL_CASE / "responses.csv", reference.SMALL_CASE / "model.toml"
    options = {"warmup": 10, "draws": 1, "threads": 1, "progress": False} | options
    return hm.fit(*files, out=out, sampler=sampler, seed=1, resume=True, **options)


def rewrite(out, edit, pattern="chains.npz"):
    (file,) = out.glob(f"hmirt-work/checkpoint-*/{pattern}")
    checkpoint.write(str(file), edit(checkpoint.read(str(file))))


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda state: state | {"version": np.array(99)}, "version is 99.*Upgrade"),
        (lambda state: {k: v for k, v in state.items() if k != "lam"}, '"lam" is absent'),
        (lambda state: state | {"items.fresh": np.zeros(1)}, '"items.fresh" has the shape'),
    ],
)
def test_an_unreadable_checkpoint_is_named_with_its_cause(tmp_path, edit, cause):
    started(tmp_path)
    rewrite(tmp_path, edit)
    with pytest.raises(hm.InputError, match=rf"chains\.npz.*{cause}"):
        started(tmp_path, draws=2)


def test_moves_without_any_saved_tuning_still_reach_the_posterior(tmp_path):
    started(tmp_path, warmup=200)
    rewrite(tmp_path, lambda state: {k: v for k, v in state.items() if "." not in k})
    rewrite(tmp_path, lambda state: {k: v for k, v in state.items() if k != "standin"}, "0-*.npz")
    reference.assert_agrees(
        started(tmp_path, warmup=200, draws=1500), reference.SMALL_CASE, tmp_path
    )
