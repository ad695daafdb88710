"""Value labels and declared missing codes, with a key or a recoding."""

import pandas as pd
import pyreadstat
import pytest

OPTIONS = {1: "A", 2: "B", 3: "C", 6: "Not reached", 9: "Omitted"}


@pytest.fixture
def item(read, tmp_path):
    """One item's codes and labels -> what is read of it, with . for a missing answer."""

    def item(codes, labels, declared=(), **options):
        frame = pd.DataFrame({"id": range(len(codes)), "q1": codes})
        write, missing = pyreadstat.write_sav, {"missing_ranges": {"q1": list(declared)}}
        if frame.q1.dtype == object:
            write, missing = pyreadstat.write_dta, {"missing_user_values": {"q1": list(declared)}}
        path = tmp_path / "labelled"
        write(frame, str(path), variable_value_labels={"q1": labels}, **missing if declared else {})
        return "".join(row.split(",")[1] or "." for row in read(path, **options).splitlines()[1:])

    return item


@pytest.mark.parametrize("right", ["b", 2])
def test_a_key_is_a_label_or_a_code(item, right):
    assert item([1, 2, 3, 6, 9], OPTIONS, [6, 9], key={"q1": right}) == "010.."


def test_a_declared_code_is_no_blank(item):
    assert item([1, 2, None, 6], OPTIONS, [6], key={"q1": "A"}, blanks="wrong") == "100."


@pytest.mark.parametrize("recode", ["9=0", "Omitted=0"])
def test_a_recoding_scores_one_declared_code(item, recode):
    labels = {0: "No credit", 1: "Full credit", 6: "Not reached", 9: "Omitted"}
    assert item([0, 1, 6, 9], labels, [6, 9], recode=recode) == "01.0"


def test_a_recoding_scores_one_of_statas_letters(item):
    assert item([0, 1, "a", "b"], {"b": "Omitted"}, ["a", "b"], recode=".b=0") == "01.0"


def test_labels_in_the_alphabets_order_are_named_and_can_be_ordered(item, caplog):
    labels = {1: "Às vezes", 2: "Nunca", 3: "Sempre"}
    assert item([1, 2, 3], labels, recode="nunca < às vezes < sempre") == "213"
    assert "alphabet" not in caplog.text
    assert item([1, 2, 3], labels) == "123"
    assert "1 (Às vezes), 2 (Nunca), 3 (Sempre). That is the alphabet's order" in caplog.text


def test_yes_below_no_is_named_and_can_be_turned(item, caplog):
    assert item([1, 2], {1: "Yes", 2: "No"}) == "12"
    assert "recode='No < Yes'" in caplog.text
    assert item([1, 2], {1: "Yes", 2: "No"}, recode="No < Yes") == "21"
    assert item([0, 1, 2], {1: "No", 2: "Yes"}, missing=0) == ".12"


def test_a_label_of_no_answer_that_is_not_declared_is_named(item, caplog):
    labels = {1: "Low", 2: "High", 3: "Não sabe"}
    assert item([1, 2, 3], labels, missing="Não sabe") == "12."
    assert "does not declare" not in caplog.text
    assert item([1, 2, 3], labels) == "123"
    assert "3 (Não sabe) in q1 is read as an answer" in caplog.text


def test_options_without_a_key_are_named(item, caplog):
    item([1, 2, 3], OPTIONS)
    assert "look like options" in caplog.text
