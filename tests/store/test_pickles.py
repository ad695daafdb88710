"""No stored file is unpickled, though Zarr's format 2 has a codec that would do so."""

import json
import pickle
import shutil
from pathlib import Path

import numcodecs
import numpy as np
import pytest

import hmirt_dask as hm


@pytest.fixture(autouse=True)
def unpacked(tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).with_name("format-3.zip"), tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def unpickled(monkeypatch):
    """The chunks that Zarr has tried to unpickle."""
    chunks = []
    monkeypatch.setattr(
        numcodecs.Pickle, "decode", lambda codec, chunk, out=None: chunks.append(chunk)
    )
    return chunks


def declare_pickled(group, array, dims):
    """List `array` as a pickle of format 2, in the consolidated metadata of `group`."""
    folder = Path(group, array)
    shape = json.loads((folder / "zarr.json").read_text())["shape"]
    (folder / ".".join("0" * len(shape))).write_bytes(pickle.dumps(np.zeros(shape)))
    entry = {
        "zarr_format": 2,
        "shape": shape,
        "chunks": shape,
        "dtype": "|O",
        "order": "C",
        "fill_value": None,
        "filters": [{"id": "vlen-utf8"}],
        "compressor": {"id": "pickle"},
        "attributes": {"_ARRAY_DIMENSIONS": dims},
    }
    file = Path(group, "zarr.json")
    metadata = json.loads(file.read_text())
    listed = metadata.get("consolidated_metadata") or {"kind": "inline", "metadata": {}}
    listed["metadata"][array] = entry
    file.write_text(json.dumps(metadata | {"consolidated_metadata": listed}))


@pytest.mark.parametrize(
    "read",
    [hm.open_fit, lambda out: hm.fit("cohort.zarr", out=out, resume=True, draws=21, threads=1)],
    ids=["open", "resume"],
)
def test_a_fit_that_lists_a_pickled_array_is_refused(read, unpickled):
    declare_pickled("fast.zarr", "posterior/b", ["chain", "draw", "item"])
    with pytest.raises(hm.InputError, match="posterior/b is not in Zarr's format 3"):
        read("fast.zarr")
    assert unpickled == []


@pytest.mark.parametrize("store", ["fast.zarr", "scores.zarr"])
def test_what_a_group_lists_for_itself_is_passed_over(store, unpickled):
    before = hm.export(store).load()
    declare_pickled(f"{store}/scores", "mean", ["subject", "trait"])
    assert hm.export(store).equals(before)
    assert unpickled == []
