"""The page in Portuguese, beside the English one."""

import re

import pytest
from click.testing import CliRunner

import hmirt_dask as hm
from hmirt_dask._cli import main
from tests.report.exam import ITEMS, MARKUP, MATHS
from tests.report.reading import figures, tables, texts

TITLE = "Turma 3.1 <b>{manhã}</b>"
IN_BOTH = {"item", "total", "infit", "outfit", "script", "document", "title", "run", "img", "src"}
IN_BOTH |= {"lambda"}
"""Words of both languages, and of the items' and traits' names."""


@pytest.fixture(scope="module")
def portuguese(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "relatorio.html"
    options = ["--language", "pt", "--title", TITLE, "--threads", "1", "--out", str(path)]
    assert CliRunner().invoke(main, ["report", fit.attrs["url"], *options]).exit_code == 0
    return path


def all_texts(path):
    page = path.read_text("utf-8")
    return {text for markup in (page, *figures(page).values()) for text in texts(markup)}


def test_no_english_and_no_decimal_point_is_left(page, portuguese):
    shown = all_texts(portuguese)
    shared = " ".join(all_texts(page) & shown)
    assert set(re.findall("[A-Za-z]{3,}", shared)) <= IN_BOTH
    shown = " ".join(shown - {TITLE}).replace(hm.__version__, "")
    steps = r"\b[xyz]0\.\d"  # An item's name and the number of its step.
    thousands = r"\b[1-9]\.\d{3}\b"
    assert not re.findall(r".{0,20}\d\.\d.{0,20}", re.sub(f"{steps}|{thousands}", "", shown))
    assert "Não convergiu: para " in shown


def test_tables_hold_the_same_numbers_and_names(page, portuguese):
    english, translated = (tables(path.read_text("utf-8")) for path in (page, portuguese))
    assert list(translated) == list(english)
    marks = str.maketrans(".,", ",.")
    items = translated["item-table"]
    for heading, cabecalho in ("answered", "respostas"), ("difficulty", "dificuldade"):
        assert items[cabecalho].equals(english["item-table"][heading].str.translate(marks))
    assert list(items["item"]) == list(english["item-table"]["item"])
    assert set(items["item"]) == set(ITEMS)
    assert {MARKUP, MATHS} < set(translated["trait-table"]["traço"])


def test_a_browser_sorts_by_decimal_commas_and_shows_the_title_as_text(browser, portuguese):
    browser.get(portuguese.as_uri())
    assert browser.title == browser.find_element("css selector", "h1").text == TITLE
    assert browser.execute_script("return document.documentElement.lang") == "pt-BR"
    browser.find_element("xpath", "//*[@id='item-table']//th/button[.='discriminação']").click()
    cells = tables(browser.page_source)["item-table"]["discriminação"]
    numbers = [float(cell.split()[0].replace(",", ".")) for cell in cells]
    assert numbers == sorted(numbers)
    assert len(set(numbers)) > 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"language": "fr"}, "must be en or pt"),
        ({"title": " "}, "title must be some text"),
        ({"scale": "500"}, "A scale is"),
        ({"scale": "enem"}, "cannot be linked"),
        ({"by": "town"}, "town"),
        ({"least": 10}, "Give"),
    ],
)
def test_bad_options_are_refused_and_leave_no_file(fit, tmp_path, options, message):
    with pytest.raises(hm.InputError, match=message):
        hm.report(fit, out=tmp_path / "report.html", progress=False, **options)
    assert not list(tmp_path.iterdir())
