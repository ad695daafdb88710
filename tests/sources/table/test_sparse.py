"""Sparse tables are stored as lists, and repeated attempts follow the rule that was chosen."""

import io

import numpy as np
import pandas as pd
import pytest

from hmirt_dask import InputError
from hmirt_dask._model import responses
from hmirt_dask._readers.as_cohort import as_cohort
from hmirt_dask._store.cohort import CHUNK, Cohort


def bank(subjects, items, each, answers=(0, 1, 3), seed=0):
    """A long table in no order."""
    random = np.random.default_rng(seed)
    met = (random.integers(items, size=(subjects, 1)) + 7 * np.arange(each)) % items
    table = pd.DataFrame({"id": np.repeat(np.arange(subjects), each), "item": met.ravel()})
    table = table.astype(str).assign(item=lambda t: "q" + t["item"])
    table["response"] = random.choice(answers, len(table))
    return table.sample(frac=0.9, random_state=seed).reset_index(drop=True)


@pytest.fixture
def both(monkeypatch):
    """A table -> its cohort as lists, and as it would be stored dense."""

    def both(table, **options):
        lists = as_cohort(table, **options)
        with monkeypatch.context() as patch:
            patch.setattr(responses, "MOST_FILLED", 0)
            dense = as_cohort(table, **options)
        assert lists.is_listed
        assert not dense.is_listed
        return lists, dense

    return both


def test_either_layout_reads_either_way(both):
    table = bank(CHUNK + 500, 100, 4)
    lists, dense = both(table)
    assert (lists.fingerprint, lists.counts) == (dense.fingerprint, dense.counts)
    random = np.random.default_rng(1)
    items = ["absent", *random.permutation(lists.items)[:80]]
    codes = [(3, 1, 0) if k % 3 else (0, 1) for k in range(len(items))]
    rows = np.sort(random.choice(lists.size, 3000, replace=False))
    wide = table.pivot(index="id", columns="item", values="response")
    wide = wide.reindex(index=lists.subjects()[rows].astype(object), columns=items)
    ranks = [{0: 0, 1: 1, 3: 1} if len(c) == 2 else {3: 0, 1: 1, 0: 2} for c in codes]
    expected = np.column_stack([wide[i].map(r).fillna(255) for i, r in zip(items, ranks)])  # noqa: B905
    for cohort in (lists, dense):
        reader = cohort.reader(items, codes)
        np.testing.assert_array_equal(reader(rows), expected)
        found = reader.listed(rows)
        np.testing.assert_array_equal([found.rows, found.items], np.nonzero(expected != 255))
        np.testing.assert_array_equal(found.categories, expected[expected != 255])
        assert [array.dtype for array in (found.starts, found.items, found.categories)] == [
            np.int64,
            np.int32,
            np.uint8,
        ]
        assert reader.sparse
        assert len(reader.listed(rows[:0])) == 0
    span = {"subject": slice(CHUNK - 5, CHUNK + 5)}
    np.testing.assert_array_equal(*(c.to_xarray()["responses"][span] for c in (lists, dense)))
    assert as_cohort(lists.to_xarray()).url == lists.url


@pytest.mark.parametrize("blanks", ["missing", "wrong"])
@pytest.mark.parametrize("wide", [False, True])
def test_keys_and_blanks_work_alike_in_lists(both, caplog, blanks, wide):
    caplog.set_level("INFO", "hmirt_dask")
    table = bank(150, 90, 5, answers=["A", "B", "C", "", "9"])
    key = dict.fromkeys(table["item"], "B")
    if wide:
        table = table.pivot(index="id", columns="item", values="response").fillna("9")
    lists, dense = both(table, key=key, blanks=blanks, missing=9)
    assert (lists.fingerprint, lists.options) == (dense.fingerprint, dense.options)
    np.testing.assert_array_equal(lists.chosen(3, 140).dense(), dense.chosen(3, 140).dense())
    half = len(caplog.messages) // 2
    assert caplog.messages[:half] == caplog.messages[half:]
    assert "blanks" in caplog.text


def test_a_lost_chunk_of_lists_is_refused(tmp_path):
    as_cohort(bank(50, 200, 5), out=tmp_path / "c")
    (tmp_path / "c/listed/byte/c/0").unlink()
    with pytest.raises(InputError, match="listed/byte/c/0 is missing"):
        Cohort(tmp_path / "c").stored(0, 50)


ATTEMPTS = "id,item,response\na,q1,\na,q1,1\nb,q1,0\na,q1,2\na,q2,1\na,q1,0\nb,q1,\nb,q2,\nb,q2,\n"


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"repeats": "first"}, "a,1,1\nb,0,\n"),
        ({"repeats": "last"}, "a,0,1\nb,0,\n"),
        ({"repeats": "highest"}, "a,2,1\nb,0,\n"),
        ({"repeats": "first", "blanks": "wrong"}, "a,0,1\nb,0,0\n"),
        ({"repeats": "highest", "key": {"q1": 1, "q2": 0}}, "a,1,0\nb,0,\n"),
    ],
)
def test_one_attempt_counts(read, caplog, options, expected):
    assert read(ATTEMPTS, **options) == "subject,q1,q2\n" + expected
    assert "That leaves out 5 rows." in caplog.text


@pytest.mark.parametrize("rule", ["first", "last", "highest"])
def test_attempts_far_apart_in_a_bank(both, rule):
    table = pd.concat([bank(300, 400, 9, seed=seed) for seed in (0, 1, 0)], ignore_index=True)
    table["response"] = np.random.default_rng(2).integers(4, size=len(table))
    kept = table.groupby(["id", "item"], sort=False)["response"].agg(rule.replace("highest", "max"))
    expected = as_cohort(kept.reset_index()).to_xarray()["responses"]
    for cohort in both(table, repeats=rule):
        np.testing.assert_array_equal(cohort.to_xarray()["responses"], expected)


def test_repeats_are_refused_unless_a_rule_is_given_or_remembered(read_for_fit, write):
    with pytest.raises(InputError, match=r"line 3: .* repeated from line 2.*--repeats first"):
        read_for_fit(ATTEMPTS)
    sparse = bank(50, 200, 5)
    with pytest.raises(InputError, match=f"row {len(sparse) + 1}: .* repeated from row 8"):
        as_cohort(pd.concat([sparse, sparse[7:9]], ignore_index=True))
    fit = {"reading": as_cohort(write(ATTEMPTS), repeats="highest").about["reading"]}
    assert pd.read_csv(io.StringIO(read_for_fit(ATTEMPTS, like=fit)))["q1"].tolist() == [2, 0]
    with pytest.raises(InputError, match="is repeated"):
        read_for_fit(ATTEMPTS, like=fit, repeats="refuse")
