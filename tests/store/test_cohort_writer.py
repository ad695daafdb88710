import numpy as np
import pytest

from hmirt_dask import InputError
from hmirt_dask._store.cohort import CHUNK, Cohort
from hmirt_dask._store.cohort_writer import CohortWriter


@pytest.mark.parametrize("size", [5, CHUNK, 2 * CHUNK + 1])
def test_the_size_of_the_blocks_changes_nothing(tmp_path, size):
    random = np.random.default_rng(size)
    codes = [range(2), range(255), range(0), range(8)]
    responses = np.column_stack([random.choice([*item, 255], size) for item in codes]).astype("u1")
    ids = np.arange(size).astype(str)
    counts = [np.bincount(v, minlength=256) for v in responses.T]
    fingerprints = set()
    for step in (9000, 3 * CHUNK):
        with CohortWriter(tmp_path / str(step), "abcd") as writer:
            for start in range(0, size, step):
                writer.append(ids[start : start + step], responses[start : start + step])
            cohort = writer.finish(codes)
        np.testing.assert_array_equal(cohort.stored(0, size), responses)
        assert cohort.subjects().tolist() == ids.tolist()
        assert cohort.counts == [n[: len(c)].tolist() for n, c in zip(counts, codes, strict=True)]
        fingerprints.add(cohort.fingerprint)
    assert len(fingerprints) == 1


@pytest.mark.parametrize(
    ("key", "read"),
    [
        ("responses/c/1/0", lambda cohort: cohort.stored(CHUNK, CHUNK + 1)),
        ("subject/c/1", lambda cohort: cohort.subjects()),
        ("columns/0/c/2", lambda cohort: cohort.column("age", 2 * CHUNK)),
    ],
)
def test_a_lost_chunk_is_refused(tmp_path, key, read):
    size = 2 * CHUNK + 1
    with CohortWriter(tmp_path / "cohort", "a") as writer:
        ids = np.arange(size).astype(str)
        responses = np.zeros((size, 1), "u1")
        writer.append(ids, responses, {"age": np.full(size, np.nan)})
        cohort = writer.finish([[0]])
    read(cohort)
    (tmp_path / "cohort" / key).unlink()
    for attempt in (read, Cohort.to_xarray):
        with pytest.raises(InputError, match=f"{key} is missing"):
            attempt(cohort)
