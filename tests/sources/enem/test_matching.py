"""Booklets whose codes differ between the candidate file and the item file."""

import numpy as np
import pandas as pd
import pytest

from hmirt_dask import InputError, audit_enem, import_enem

AREAS = ("CH", "CN", "LC", "MT")


@pytest.fixture
def exam(few_of):
    return few_of(2025)


def renumber(exam, change):
    """In the item file, so that the candidates' codes still tell the truth's colours."""
    exam.items["CO_PROVA"] = exam.items.CO_PROVA.astype(int).map(change).astype(str)


def add_twin(exam, of, code):
    """A booklet with the key of another and three other items, which nobody sat. Returns the
    items that it replaces."""
    twin = exam.booklet(of).assign(CO_PROVA=str(code), TX_COR="LARANJA")
    swapped = twin.index[[7, 20, 44]]
    replaced = twin.CO_ITEM[swapped]
    twin.loc[swapped, ["CO_ITEM", "NU_PARAM_B"]] = [["1", "-1.5"], ["2", "0.1"], ["3", "2.9"]]
    exam.items = pd.concat([exam.items, twin], ignore_index=True)
    return replaced


def without_scores(exam):
    exam.rows = exam.rows.drop(columns=[f"NU_NOTA_{area}" for area in AREAS])


@pytest.mark.parametrize("seed", range(3))
def test_any_renumbering_gives_the_true_responses(few_of, seed):
    """Some codes are new, some are another booklet's, and some stay."""
    random = np.random.default_rng(seed)
    exam = few_of([2009, 2017, 2025][seed])
    codes = np.unique(exam.items.CO_PROVA.astype(int))
    new = np.concatenate([random.permutation(own) for own in codes.reshape(4, -1)])
    new += 1000 * (random.random(len(new)) < 0.3)
    renumber(exam, dict(zip(codes, new, strict=True)))
    if seed == 1:
        without_scores(exam)
    about = exam.check(booklets="all", colours=range(6))
    matched = {
        int(c): own for area in about["booklets_matched"].values() for c, own in area.items()
    }
    assert matched == {old: [now] for old, now in zip(codes, new, strict=True) if old != now}


def test_one_sitting_has_other_codes(exam, caplog):
    """As Belém in 2025. It is chosen by its codes in either file."""
    renumber(exam, lambda code: code + 63 * (code % 100 == 5))
    assert exam.check()["booklets_left_out"]["CH"] == [105]
    assert "matched by their printed keys: 105 is 168" in caplog.text
    exam.check(booklets="105,205,368,468", colours=[5])
    audit = audit_enem(exam.save())
    assert 105 in audit.booklet
    assert (audit.agree == audit.tests).all()


def test_the_official_scores_tell_booklets_with_one_key_apart(exam, caplog):
    """Even where the other one has come to bear the candidates' code."""
    add_twin(exam, 101, 99)
    add_twin(exam, 201, -799)
    renumber(exam, lambda code: code + 1000)
    matched = exam.check()["booklets_matched"]
    assert (matched["CH"]["101"], matched["CN"]["201"]) == ([1101], [1201])
    assert "left missing" not in caplog.text


def test_without_official_scores_the_doubtful_answers_are_missing(exam, caplog):
    doubtful = add_twin(exam, 201, 199)
    renumber(exam, lambda code: code + 1000)
    without_scores(exam)
    exam.truth.loc[exam.rows.NU_SEQUENCIAL[exam.colour("CN") == 1], doubtful] = np.nan
    exam.check(booklets="main", colours=range(4))
    assert "CN booklet 201: the booklets 1199, 1201 fit its key" in caplog.text
    assert "questions 8, 21, 45 of 45" in caplog.text


def test_an_adapted_booklet_that_the_item_file_lacks_is_named(exam, caplog):
    add_twin(exam, 201, 199)
    exam.items = exam.items[exam.items.CO_PROVA != "201"]
    import_enem(exam.save())
    assert "CN booklet 201: the official scores do not follow" in caplog.text


def test_a_key_that_is_only_near_matches_nothing(exam, caplog):
    row = exam.booklet(201).iloc[7]
    exam.items.loc[row.name, "TX_GABARITO"] = "B" if row.TX_GABARITO == "A" else "A"
    renumber(exam, lambda code: code + 1000)
    exam.forget(exam.rows.index[exam.colour("CN") == 1], "CN")
    exam.check()
    assert "no CN booklet 201, and no other booklet has the printed key" in caplog.text


@pytest.mark.parametrize("key", ["", "X" * 45])
def test_a_key_that_says_nothing_matches_nothing(exam, key):
    renumber(exam, lambda code: code + 1000)
    exam.rows["TX_GABARITO_CH"] = key
    with pytest.raises(InputError, match="CH tests have answers that match no booklet"):
        import_enem(exam.save())


def test_an_empty_code_is_found_by_its_key(exam):
    rows = exam.rows
    exam.rows = rows.assign(CO_PROVA_MT="")
    path, exam.rows = exam.save(), rows
    assert exam.check(path)["booklets"]["MT"] == [400, 401, 402, 403, 404]
