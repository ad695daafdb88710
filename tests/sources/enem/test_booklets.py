"""The irregular item files of some years, rebuilt from generated ones."""

import numpy as np
import pandas as pd
import pytest

from hmirt_dask import InputError, import_enem

pytestmark = pytest.mark.slow


def another(letter):
    return "B" if letter == "A" else "A"


def sat(exam, area, code):
    return exam.rows.index[exam.rows[f"CO_PROVA_{area}"] == str(code)]


@pytest.mark.parametrize("scheme", ["from 1", "languages apart"])
def test_any_numbering_of_positions(exam, scheme):
    position = (pd.to_numeric(exam.items.CO_POSICAO) - 1) % 45 + 1
    if scheme == "languages apart":
        position += 5 * ((exam.items.SG_AREA == "LC") & (exam.items.TP_LINGUA != "0"))
    exam.items["CO_POSICAO"] = position
    exam.check()


def test_a_digital_booklet_has_a_version_for_each_language(exam):
    """As in 2020: 90 rows a code, and a key with 99999 for the other language."""
    exam.items["TP_VERSAO_DIGITAL"] = ""
    english, spanish = exam.booklet(300), exam.booklet(301)
    versions = [
        english[english.TP_LINGUA != "1"].assign(CO_PROVA="390", TP_VERSAO_DIGITAL="0"),
        spanish[spanish.TP_LINGUA != "0"].assign(CO_PROVA="390", TP_VERSAO_DIGITAL="1"),
    ]
    exam.items = pd.concat([exam.items, *versions])
    for language, rows in enumerate([exam.complete(0, "0"), exam.complete(1, "1")]):
        start = 5 - 5 * language
        keys = exam.rows.TX_GABARITO_LC[rows].str.slice_replace(start, start + 5, "99999")
        exam.rows.loc[rows, "TX_GABARITO_LC"], exam.rows.loc[rows, "CO_PROVA_LC"] = keys, "390"
    assert 390 in exam.check()["booklets"]["LC"]


def test_one_code_with_two_item_sets_does_not_link_them(exam):
    """As in 2013, where both sittings' adapted booklets have one code."""
    for k, area in enumerate(["CN", "LC", "MT"], 2):
        exam.items = pd.concat([exam.items, exam.booklet(f"{k}05").assign(CO_PROVA=f"{k}04")])
        exam.items = exam.items.reset_index(drop=True)
        exam.rows[f"CO_PROVA_{area}"] = exam.rows[f"CO_PROVA_{area}"].replace(f"{k}05", f"{k}04")
    assert 204 in exam.check()["booklets_left_out"]["CN"]
    exam.check(booklets="all", colours=range(6))


@pytest.mark.parametrize("marked", [True, False])
def test_an_lc_booklet_of_45_rows_serves_both_languages(exam, caplog, marked):
    """As in 2012. The language that the booklet does not list is missing, not misread."""
    rows = exam.booklet(300)
    spanish = rows[rows.TP_LINGUA == "1"]
    if not marked:
        exam.items.loc[rows.index, "TP_LINGUA"] = ""
    exam.items = exam.items.drop(spanish.index)
    exam.truth.loc[exam.truth.index[sat(exam, "LC", 300)], spanish.CO_ITEM] = np.nan
    exam.check()
    assert "does not tell the item of questions 1, 2, 3, 4, 5 of 45" in caplog.text


def test_a_row_lost_from_a_booklet_does_not_shift_the_others(exam):
    rows = exam.booklet(200)
    keys = rows.TX_GABARITO.tolist()
    lost = next(k for k in range(5, 44) if keys[k] not in (keys[k - 1], keys[k + 1]))
    exam.items = exam.items.drop(rows.index[lost])
    exam.truth.loc[exam.truth.index[sat(exam, "CN", 200)], rows.CO_ITEM.iloc[lost]] = np.nan
    exam.check()


@pytest.mark.parametrize(
    "change", [{"IN_ITEM_ABAN": "1"}, {"TX_GABARITO": "X"}, {"CO_ITEM": "", "TX_GABARITO": "X"}]
)
def test_an_item_is_annulled_in_one_booklet_alone(exam, change):
    row = exam.booklet(201).iloc[7]
    exam.items.loc[row.name, list(change)] = list(change.values())
    exam.truth.loc[exam.truth.index[sat(exam, "CN", 201)], row.CO_ITEM] = np.nan
    exam.check()


def test_the_candidates_key_wins_over_one_wrong_letter(exam, caplog):
    row = exam.booklet(201).iloc[7]
    exam.items.loc[row.name, "TX_GABARITO"] = another(row.TX_GABARITO)
    exam.check()
    assert "CN booklet 201: the candidates' key differs" in caplog.text


def test_two_questions_that_changed_places_are_not_misread(exam):
    pair = exam.booklet(201).drop_duplicates("TX_GABARITO").head(2)
    exam.items.loc[pair.index, "CO_POSICAO"] = pair.CO_POSICAO.to_numpy()[::-1]
    exam.truth.loc[exam.truth.index[sat(exam, "CN", 201)], pair.CO_ITEM] = np.nan
    exam.check()


def test_a_booklet_in_another_order_is_left_out_and_named(exam, caplog):
    rows = exam.booklet(201)
    exam.items.loc[rows.index, "CO_POSICAO"] = np.roll(rows.CO_POSICAO, 1)
    exam.forget(sat(exam, "CN", 201), "CN")
    exam.check()
    assert "differs from the key of booklet 201" in caplog.text


def test_another_years_item_file_is_refused(exam, generated):
    with pytest.raises(InputError, match="Is the item file that of 2017"):
        import_enem(exam.made.microdata, items=generated(2015).items)


def test_without_the_candidates_keys_the_item_file_is_trusted_with_a_warning(exam, caplog):
    exam.rows = exam.rows.drop(columns=exam.rows.filter(like="GABARITO").columns)
    exam.check()
    assert "go unchecked" in caplog.text


def test_the_language_is_checked_against_the_answers(exam):
    unstated, contradicted = exam.complete(0, "1")[:2]
    exam.rows.loc[[unstated, contradicted], "TP_LINGUA"] = ["", "0"]
    exam.forget([contradicted], "LC")
    assert exam.check()["tests"]["LC"]["unreadable answers"] == 1


def test_a_language_that_nothing_tells_is_not_guessed(exam_of):
    exam = exam_of(2022)
    row = exam.complete()[0]
    exam.rows.loc[row, "TP_LINGUA"] = ""
    exam.forget([row], "LC")
    exam.check()
