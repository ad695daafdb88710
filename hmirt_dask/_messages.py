"""Text in the reader's language, from the gettext catalogues in `locales/`.

    with language("pt"):
        tr("The mean of {group} is {mean:.2f}.", group="7.A", mean=0.5)

Write each message whole and as a literal, with named fields, so that Babel can extract it. A field
that is a number gets the language's decimal mark. A field that is text is never changed, so users'
names are passed as fields. Outside `language` all is English, and no catalogue is read.
"""

import gettext
import io
import string
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import resources
from typing import Any, SupportsFloat

LOCALES = {"en": "en", "pt": "pt_BR"}
"""By the name that a user gives."""


class _Catalogue(string.Formatter):
    """A language's messages, and its marks for decimals and for thousands."""

    def __init__(self, translations: gettext.NullTranslations, decimal: str, group: str) -> None:
        self.translations = translations
        self.marks = str.maketrans({".": decimal, ",": group})

    def format_field(self, value: Any, format_spec: str) -> str:
        text = format(value, format_spec)
        is_number = isinstance(value, SupportsFloat) and not isinstance(value, str)
        return text.translate(self.marks) if is_number else text


_ENGLISH = _Catalogue(gettext.NullTranslations(), ".", ",")
_current = ContextVar("catalogue", default=_ENGLISH)


@cache
def _catalogue(locale: str) -> _Catalogue:
    """Compiled in memory, so that a checkout needs no build step."""
    from babel import numbers
    from babel.messages import mofile, pofile

    compiled = io.BytesIO()
    with resources.files(__package__).joinpath(f"locales/{locale}.po").open("rb") as file:
        mofile.write_mo(compiled, pofile.read_po(file, abort_invalid=True))
    compiled.seek(0)
    marks = numbers.get_decimal_symbol(locale), numbers.get_group_symbol(locale)
    return _Catalogue(gettext.GNUTranslations(compiled), *marks)


@contextmanager
def language(name: str) -> Iterator[None]:
    """One of `LOCALES`, for this thread."""
    token = _current.set(_ENGLISH if name == "en" else _catalogue(LOCALES[name]))
    try:
        yield
    finally:
        _current.reset(token)


def tr(message: str, /, **fields: object) -> str:
    """The message, translated and with its fields filled in."""
    catalogue = _current.get()
    return catalogue.format(catalogue.translations.gettext(message) if message else "", **fields)


def tr_plural(singular: str, plural: str, count: int, /, **fields: object) -> str:
    """The form that suits `count`, which is also a field."""
    catalogue = _current.get()
    message = catalogue.translations.ngettext(singular, plural, int(count))
    return catalogue.format(message, count=count, **fields)


def translatable(message: str) -> str:
    """Marks a constant for the catalogue. Pass it to `tr` where it is shown."""
    return message


def localized(value: object, spec: str) -> str:
    """`format(value, spec)`, with the language's marks."""
    return _current.get().format_field(value, spec)


def with_marks(number: str) -> str:
    """A number that Python or Matplotlib has written, with the language's marks."""
    return number.translate(_current.get().marks)
