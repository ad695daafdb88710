"""Zip members in Deflate64."""

import tracemalloc

import numpy as np
import pytest

from hmirt_dask import InputError, import_table
from hmirt_dask._input_files import open_bytes


def pieces(path, size):
    with open_bytes(path, "a") as file:
        while data := file.read(size):
            yield data


@pytest.mark.parametrize("seed", range(8))
def test_any_bytes_come_back_in_reads_of_any_size(deflate64_zip, seed):
    """Repeats from 40 kB back, and runs of over 258 bytes, are beyond plain Deflate."""
    random = np.random.default_rng(seed)
    parts = [random.bytes(40_000), bytes(70_000), random.bytes(random.integers(1, 9000)), b"ab" * 9]
    data = b"".join(parts[k] for k in random.integers(0, 4, 2 * seed + 1))
    size = int(random.integers(100, 100_000))
    found = list(pieces(deflate64_zip({"a": data}), size))
    assert b"".join(found) == data
    assert {len(piece) for piece in found[:-1]} <= {size}


def test_memory_does_not_follow_the_size(deflate64_zip):
    path = deflate64_zip({"a": np.random.default_rng(0).bytes(3 << 20)})
    tracemalloc.start()
    try:
        assert sum(map(len, pieces(path, 1 << 16))) == 3 << 20
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()


def test_any_damage_is_noticed(deflate64_zip):
    random = np.random.default_rng(0)
    path = deflate64_zip({"a": random.integers(65, 70, 50_000, np.uint8).tobytes()})
    whole = path.read_bytes()
    for at in random.integers(31, len(whole) - 100, 30):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 16]) + whole[at + 1 :])
        with pytest.raises(InputError, match="damaged or cut short"):
            list(pieces(path, 4096))


def test_a_zipped_table(deflate64_zip):
    cohort = import_table(deflate64_zip({"answers.csv": b"id,q1,q2\na,0,1\nb,1,0\n"}))
    assert cohort.responses.values.tolist() == [[0, 1], [1, 0]]
