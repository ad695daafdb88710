"""How a table is to be read: what the user says now, and what an earlier import settled."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np

from hmirt_dask._errors import InputError
from hmirt_dask._model import values
from hmirt_dask._model.model import Model
from hmirt_dask._model.values import NameMatcher, RecodeRule, read_rules, rules_as_table
from hmirt_dask._readers.formats.table import Value, normal_form
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._text import number

AS_MISSING, AS_WRONG, WRONG_IF_REACHED = BLANKS = "missing", "wrong", "wrong-if-reached"
REFUSE, FIRST, LAST, HIGHEST = REPEATS = "refuse", "first", "last", "highest"


@dataclass
class TableOptions:
    """The arguments of `import_table` that say how to read, as they were given."""

    id: str | None = None
    missing: Any = None
    key: Any = None
    long: Sequence[str] | None = None
    sheet: str | None = None
    encoding: str | None = None
    recode: Any = None
    blanks: str | None = None
    split: Any = None
    fixed: Any = None
    carry: Any = None
    repeats: str | None = None
    form: Any = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, list | tuple) and not value:
                setattr(self, name, None)
        if self.blanks not in (None, *BLANKS):
            raise InputError(f"--blanks is one of {', '.join(BLANKS)}, not {self.blanks!r}.")
        if self.repeats not in (None, *REPEATS):
            raise InputError(f"--repeats is one of {', '.join(REPEATS)}, not {self.repeats!r}.")

    @property
    def key_in_first_row(self) -> bool:
        return isinstance(self.key, str) and self.key == "first-row"

    def given(self) -> list[str]:
        return [name for name, value in vars(self).items() if value is not None]

    def declines(self, name: str) -> bool:
        """Whether the option is `none`, which sets aside what a fit remembers or a guess finds."""
        given = getattr(self, name)
        given = given[0] if isinstance(given, list | tuple) and len(given) == 1 else given
        return isinstance(given, str) and given == "none"

    def patterns(self, name: str) -> tuple[str, ...]:
        given = getattr(self, name)
        return () if given is None else values.names(given, f"--{name}")

    def missing_codes(self) -> tuple[set[Value], tuple[RecodeRule, ...]]:
        """Those for every item, and as rules those for some: `q5:6,9`, or a mapping."""
        by_item: list[tuple[str, Any]] = []
        marks = []
        if isinstance(self.missing, Mapping):
            by_item = list(self.missing.items())
        else:
            for mark in _listed(self.missing):
                items, _, codes = str(mark).rpartition(":")
                if items and all(number(code.strip()) is not None for code in codes.split(",")):
                    by_item.append((items, codes))
                else:
                    marks.append(mark)
        rules = [
            read_rules({items: dict.fromkeys(map(str, _marks(codes)))}, "--missing")[0]
            for items, codes in by_item
        ]
        return {normal_form(mark) for mark in _marks(marks)}, tuple(rules)


OPTIONS = tuple(option.name for option in fields(TableOptions))


def _listed(given: Any) -> list[Any]:
    entries = np.ravel(np.array(() if given is None else given, object)).tolist()
    return [one for e in entries for one in (e if isinstance(e, set | frozenset) else [e])]


def _marks(given: Any) -> list[Any]:
    return [one for e in _listed(given) for one in (e.split(",") if isinstance(e, str) else [e])]


@dataclass
class ImportSettings:
    """What an import settled. Its cohort and fit keep it, so that new sheets are read alike.

    key        Each item's right answers, folded.
    zero_is_option
               Whether any of those items was answered 0, so that 0 and 1 need not be scores.
    recode     With the items by name.
    model_recode
               The model's own rules, which have been applied and must not be again.
    wrong      The code that a blank counts as, where it counts as wrong.
    split      The items in each column of strings.
    guess_ids  Whether ids may be looked for beyond the first column. A fit that was begun on
               numbered rows, before they could be, must be resumed on them.
    repeats    Which of a subject's attempts at one item counts.
    forms      The `ItemPlacement`s of each item, in a table of several forms.
    as_before  Whether this is of release 0.2 or earlier, which took more columns for items and more
               rows for subjects. A fit that was begun on those must be resumed on them.
    """

    id: str | None = None
    long: list[str] = field(default_factory=list)
    missing: list[Value] = field(default_factory=list)
    key: dict[str, list[Value]] = field(default_factory=dict)
    zero_is_option: bool = False
    recode: tuple[RecodeRule, ...] = ()
    model_recode: dict[str, Any] = field(default_factory=dict)
    blanks: str | None = None
    wrong: float | None = None
    split: dict[str, list[str]] = field(default_factory=dict)
    fixed: dict[str, Any] = field(default_factory=dict)
    carry: list[str] = field(default_factory=list)
    guess_ids: bool = True
    repeats: str | None = None
    forms: dict[str, Any] = field(default_factory=dict)
    as_before: bool = False

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str | None) -> "ImportSettings":
        stored = json.loads(text or "{}")
        stored.pop("settled", None)
        stored.setdefault("as_before", True)
        rules = stored.pop("recode", ())
        recode = tuple(RecodeRule(tuple(items), tuple(map(tuple, codes))) for items, codes in rules)
        return cls(**stored, recode=recode)


@dataclass
class ImportPurpose:
    """What a table is imported for.

    model    Names the items.
    items    Those that a fit knows; no other column is taken.
    earlier  How that fit's responses were read.
    origin   The cohort that the data were cut from, whose reading they have been through.
    needed   Columns to carry, which the table must have, each with who asks for it.
    useful   Columns to carry if it has them.
    """

    model: Model | None = None
    items: Sequence[str] | None = None
    earlier: ImportSettings = field(default_factory=ImportSettings)
    origin: Cohort | None = None
    needed: Mapping[str, str] = field(default_factory=dict)
    useful: Sequence[str] = ()

    @property
    def named(self) -> set[str]:
        """The columns that are known to be items."""
        listed = self.model._spec.items.values() if self.model else ()
        return set(self.items or ()).union(*listed)

    @property
    def carried(self) -> dict[str, str | None]:
        """The columns to carry, each with who asks for it if the table must have it."""
        described = self.model._spec.population.columns if self.model else ()
        required = dict.fromkeys(described, "[population]") | dict(self.needed)
        return dict.fromkeys(self.useful) | required

    def model_rules(self) -> tuple[RecodeRule, ...]:
        """Those that have yet to be applied. Simulated responses are as they would leave them."""
        rules = self.model._recode if self.model else ()
        about = self.origin.about if self.origin else {}
        applied = ImportSettings.from_json(about.get("reading")).model_recode
        return () if "truth" in about or applied == rules_as_table(rules) else rules


def items_of_model(
    model: Model, names: Sequence[str], id_name: str, dropped: dict[str, str]
) -> list[str]:
    """The model's items, never the id column. If `exclude` names that, it is added to `dropped`."""
    try:
        return model._select(names)
    except InputError as error:
        if not id_name:
            raise
        try:
            chosen = model._select([*names, id_name])
        except InputError:
            raise error from None
        if id_name in chosen:
            raise InputError(f"{error} The column {id_name!r} holds the ids.") from None
        dropped[id_name] = "It holds the ids."
        return chosen


def matching(columns: NameMatcher, patterns: Iterable[str], place: str | None) -> list[str]:
    """The columns for names, patterns, and lists of either with commas. With a `place` to blame,
    each must match."""
    found: set[str] = set()
    for entry in patterns:
        parts = [entry] if columns.match(entry) else [part.strip() for part in entry.split(",")]
        for part in parts:
            if place and not columns.match(part):
                error = str(columns.no_match(part, place))
                raise InputError(error.replace("matches no item", "matches no column"))
            found.update(columns.match(part))
    return columns.in_order(found)
