import numpy as np
import pytest

from hmirt_dask import InputError
from hmirt_dask._store import checkpoint
from hmirt_dask._store.checkpoint import PART

VALUES = np.arange(2 * (2 * PART + 700), dtype="f4").reshape(2, -1)


@pytest.fixture
def folder(tmp_path):
    for start, stop in [(0, 512), (512, VALUES.shape[1])]:
        checkpoint.write_parts(str(tmp_path), start, stop, {"theta": VALUES[:, start:stop]})
    return tmp_path


@pytest.mark.parametrize("span", [(0, 2 * PART + 700), (256, 768), (PART, PART + 1), (0, 512)])
def test_any_range_reads_back(folder, span):
    found = checkpoint.read_parts(str(folder), *span)
    np.testing.assert_array_equal(found["theta"], VALUES[:, slice(*span)], strict=True)


def test_a_missing_part_is_noticed(folder):
    (folder / f"512-{PART}.npz").unlink()
    with pytest.raises(InputError, match="no part holds subject 513"):
        checkpoint.read_parts(str(folder), 0, PART + 5)


def test_a_changed_byte_is_noticed(folder):
    data = bytearray((folder / "0-512.npz").read_bytes())
    data[1000] ^= 1
    (folder / "0-512.npz").write_bytes(data)
    with pytest.raises(InputError, match="damaged"):
        checkpoint.read_parts(str(folder), 0, 256)


def test_a_pickle_is_not_opened(tmp_path):
    np.savez(tmp_path / "chains.npz", state=np.array([{}], object))
    with pytest.raises(InputError, match="damaged"):
        checkpoint.read(str(tmp_path / "chains.npz"))
