"""The marginal sampler's checkpoint: its keys, and the way up from the release before."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import hmirt_dask as hm
from hmirt_dask._samplers.marginal import parameters
from hmirt_dask._store import checkpoint

RELEASED = [
    [-843.03, -843.03, -843.03, -840.0, -840.55, -840.55, -836.23, -840.17],
    [-836.04, -836.04, -836.57, -836.57, -836.57, -836.57, -836.79, -836.46],
]
"""The log-likelihoods of draws 21 to 28, as release 0.2.0 gives them from this checkpoint."""

KEYS = Path(__file__).with_name("marginal-keys-3.txt")


@pytest.fixture(autouse=True)
def unpacked(tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).with_name("format-2.zip"), tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(parameters, "_HYPERPARAMETER_SWEEPS", 3)  # As in that release.


def saved(store="marginal.zarr"):
    (file,) = Path(store).glob("**/chains.npz")
    return str(file.resolve())


def resumed(draws=28):
    fit = hm.fit("cohort.zarr", out="marginal.zarr", resume=True, draws=draws, threads=1)
    return fit["sample_stats"]["log_likelihood_total"].values[:, 20:]


def test_version_1_goes_on_as_its_own_release_would_and_through_the_latest():
    resumed(22)
    assert checkpoint.read(saved())["version"] == 3
    np.testing.assert_allclose(resumed(), RELEASED, atol=0.05)


@pytest.mark.parametrize(
    "name", ["place0.x", "place1.pooled", "left", "walk.factor", "walk.surrogate.counts"]
)
def test_a_wrong_state_would_show(name):
    state = checkpoint.read(saved())
    checkpoint.write(saved(), state | {name: 1.3 * state[name] + 0.5 * (name == "left")})
    assert np.abs(resumed() - RELEASED).max() > 0.05


def test_version_3_keeps_its_keys(monkeypatch):
    """Those of the search and those of the chains. A change needs a version and a migration."""
    keys = set()
    write = checkpoint.write

    def spy(url, state):
        keys.update(state)
        write(url, state)

    monkeypatch.setattr(checkpoint, "write", spy)
    options = {"chains": 1, "draws": 1, "warmup": 0, "seed": 1, "checkpoint_every": 0}
    monkeypatch.setattr("hmirt_dask._samplers.marginal.exact_steps._TUNING_STAGES", (1,))
    hm.fit("cohort.zarr", out="new.zarr", sampler="marginal", threads=1, **options)
    assert sorted(keys) == KEYS.read_text().split()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda state: state | {"version": np.array(4)}, "version is 4.*Upgrade"),
        (lambda state: {k: v for k, v in state.items() if k != "left"}, '"left" is absent'),
    ],
)
def test_a_newer_or_damaged_checkpoint_is_refused(change, cause):
    checkpoint.write(saved(), change(checkpoint.read(saved())))
    with pytest.raises(hm.InputError, match=f"chains.npz cannot be resumed.*{cause}"):
        resumed()
