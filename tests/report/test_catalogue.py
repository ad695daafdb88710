"""The catalogues of messages against the sources."""

import re
from pathlib import Path

import pytest
from babel.messages.extract import extract_from_dir
from babel.messages.pofile import read_po

import hmirt_dask
from hmirt_dask._messages import LOCALES, language, tr, tr_plural

ROOT = Path(hmirt_dask.__file__).parent
KEPT = re.compile(r"\{[^}]*\}|<code>.*?</code>|<[^>]*>|`[^`]*`|--[a-z-]+|\$.*\$")
"""Fields with their formats, code, tags, options and mathematics."""


@pytest.fixture(scope="module")
def used():
    found = extract_from_dir(
        ROOT,
        [("**.py", "python"), ("**.html", "jinja2.ext:babel_extract")],
        {"**.html": {"silent": "false"}},
        {"tr": None, "tr_plural": (1, 2), "translatable": None},
        directory_filter=lambda folder: True,
    )
    return {message for _, _, message, _, _ in found}


@pytest.fixture(params=sorted(set(LOCALES.values()) - {"en"}))
def catalogue(request):
    with (ROOT / f"locales/{request.param}.po").open("rb") as file:
        return [message for message in read_po(file, abort_invalid=True) if message.id]


def forms(message):
    """(English, translation) of the singular, and of any plural."""
    if message.pluralizable:
        return list(zip(message.id, message.string, strict=True))
    return [(message.id, message.string)]


def test_every_message_has_a_translation_and_every_translation_a_message(used, catalogue):
    done = {m.id for m in catalogue if not m.fuzzy and all(text for _, text in forms(m))}
    assert not used - done, "these lack a translation"
    assert not done - used, "these are no longer used"


def test_a_translation_keeps_its_fields_and_markup(catalogue):
    for message in catalogue:
        for english, translation in forms(message):
            assert sorted(KEPT.findall(translation)) == sorted(KEPT.findall(english)), english
            assert not re.search(r"\d\.\d", translation), english


def test_numbers_take_the_marks_of_the_language_and_names_keep_theirs():
    message = "{parameter} (ESS {ess:,}, R-hat {r_hat:.3f})"
    fields = {"parameter": "1,234.5 {item}", "ess": 12345, "r_hat": 1.0204}
    with language("pt"):
        assert tr(message, **fields) == "1,234.5 {item} (ESS 12.345; R-hat 1,020)"
        counts = [tr_plural("{count:,} item", "{count:,} items", n) for n in (0, 1, 2000)]
        assert counts == ["0 itens", "1 item", "2.000 itens"]
    assert tr(message, **fields) == "1,234.5 {item} (ESS 12,345, R-hat 1.020)"
