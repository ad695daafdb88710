"""From INEP's files to a cohort that carries its model, and what INEP says of each item."""

import textwrap
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._files import PathLike
from hmirt_dask._model.design import MISSING
from hmirt_dask._progress import progress as show_progress
from hmirt_dask._readers.enem import AREAS, COMPETENCES, ENGLISH, LENGTH, SPANISH, essay_grid
from hmirt_dask._readers.enem.audit import likelier_parameters, moved_parameters
from hmirt_dask._readers.enem.booklets import BookletForm, Booklets
from hmirt_dask._readers.enem.files import prefetched
from hmirt_dask._readers.enem.reader import EnemReader
from hmirt_dask._readers.enem.selection import (
    BookletSelection,
    ImportCounts,
    Inclusion,
    parse_booklets,
)
from hmirt_dask._readers.enem.sheets import ScoredSheets, SheetStatus
from hmirt_dask._store import location
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.cohort_writer import CohortWriter
from hmirt_dask._store.location import scratch_path

_PAPER_YEAR = 2017
_PAPER_EXCLUDED = ("83848", "84128", "43294", "37521", "82449", "64059", "19655", "82352", "60584")
_PAPER_SECOND_TRAITS = {"LC": ("25316", "24918", "85691", "COMP1"), "MT": ("11793", "43880")}
Facts = dict[str, dict[str, Any]]
"""By item, as `import_enem` lists them. The essay's competences have none."""

_LANGUAGES = {ENGLISH: "English", SPANISH: "Spanish"}
_TRIAL = 1000
"""Tests that show whether the parameters are misplaced, from the first rows of each block."""
_LARGEST_PARAMETER = 100
"""Beyond this a spreadsheet has taken a decimal point for a separator of thousands."""


def import_enem(
    microdata: PathLike,
    *,
    items: PathLike | None = None,
    out: PathLike | None = None,
    booklets: str | Iterable[str | int] | None = None,
    carry: str | Sequence[str] = (),
    paper: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> xr.Dataset:
    """Read a year of Enem microdata into a cohort with the five-traits-plus-general model.

    Parameters
    ----------
    microdata : path or URL
        INEP's zip, the folder that it unpacks to, or the candidate file: as text, a workbook,
        or a Parquet, SPSS, Stata or SAS file.
    items : path or URL, optional
        The ITENS_PROVA file. By default it is looked for in the zip or beside the candidate file.
    out : path or URL, optional
        Where to store the cohort; by default in a temporary folder.
    booklets : str or list, optional
        Any of "linked" (the default: the main booklets and those that share a fifth of their
        items with them), "main", "all" and CO_PROVA codes.
    carry : str or list of str
        Columns or patterns to keep, such as "SG_UF_PROVA" and "Q0*". Scores and age come as
        numbers, and all others as text.
    paper : bool
        Take the candidates, exclusions and second traits of the paper's analysis of 2017.
    overwrite : bool
        Replace `out` if it exists.
    progress : bool
        Show progress on standard error.

    Returns
    -------
    xarray.Dataset
        The cohort: `responses`, `official_<trait>` and the carried columns; and for each item its
        `key`, `skill`, `places` in booklets, and INEP's discrimination `inep_a`, difficulty
        `inep_b` and guessing `inep_c`.

    Notes
    -----
    The import keeps about 90 bytes a row in TMPDIR. Answers that cannot be matched to items are
    missing, with a warning. An essay mark between the year's steps counts as the nearest.

    Re-applications, 2020's digital test and 2017's Libras are not linked. The essay goes with LC's
    sitting. "main" avoids the rarely answered items of adapted booklets. In 2025 Belém's booklets
    have two codes each, and either will do.

    `paper` keeps those who sat all four tests in the main booklets, chose English and wrote a valid
    essay. It excludes nine items, puts six on a second trait, and lets slopes be negative.

    Examples
    --------
    >>> folder = hm.simulate_enem_files(out="microdata", subjects=200)
    >>> cohort = hm.import_enem(folder, carry="SG_UF_PROVA", progress=False)
    >>> sorted(set(cohort["SG_UF_PROVA"].values))
    ['AL', 'PA', 'SC', 'SP']
    """
    cohort = import_cohort(**locals())
    return _with_facts(cohort.to_xarray(), cohort.about["enem"]["items"])


def import_cohort(
    microdata: PathLike,
    *,
    items: PathLike | None,
    out: PathLike | None,
    booklets: str | Iterable[str | int] | None,
    carry: str | Sequence[str],
    paper: bool,
    overwrite: bool,
    progress: bool,
) -> Cohort:
    """As `import_enem`, without the second that it takes to load Dask's arrays for a dataset."""
    if paper and booklets is not None:
        raise InputError("--paper takes the main booklets, so --booklets cannot go with it.")
    wanted = parse_booklets(("main" if paper else "linked") if booklets is None else booklets)
    names = [carry] if isinstance(carry, str) else carry
    reader = EnemReader(
        microdata, items, [name for text in names for name in text.split(",") if name]
    )
    if paper and reader.year != _PAPER_YEAR:
        raise InputError(f"--paper is for {_PAPER_YEAR}, and {reader.name} is of {reader.year}.")
    out = scratch_path("enem.zarr") if out is None else out
    location.check_output(out, overwrite, *reader.paths)

    with reader.read(progress) as spool:
        selection = BookletSelection(reader, wanted, paper)
        with prefetched((sheets, selection.inclusion(sheets.rows)) for sheets in spool) as included:
            counts = ImportCounts(reader, selection, included)
        layout = _CohortColumns(reader, selection, counts)
        model = _model_text(layout.items, paper=paper)
        facts = _item_facts(reader, counts.used, spool)
        keys = {item: own["key"] for item, own in facts.items()}
        about = counts.to_json() | {
            "items": facts,
            "annulled": _annulled(reader, counts.used, facts),
            "options": reader.choices.sums(reader.forms, keys, selection.used),
        }
        with (
            CohortWriter(out, layout.names, overwrite=overwrite) as writer,
            show_progress("Writing the cohort", counts.kept, show=progress) as advance,
            prefetched(layout.block(s, selection.inclusion(s.rows)) for s in spool) as blocks,
        ):
            for block in blocks:
                writer.append(*block)
                advance(writer.size)
            cohort = writer.finish(layout.codes, model=model, about={"enem": about})
    selection.warn()
    counts.warn()
    log.info("%s", counts)
    return cohort


class _CohortColumns:
    """The cohort's columns: the items that somebody answered, area by area, in blue order."""

    def __init__(
        self, reader: EnemReader, selection: BookletSelection, counts: ImportCounts
    ) -> None:
        self._carried = reader.carried
        self.items: dict[str, list[str]] = {}
        self._slots: dict[int, np.ndarray] = {}
        for area in AREAS:
            used = [k for k, f in enumerate(reader.forms) if counts.used[k] and f.area == area]
            if order := _order(reader, selection, area, used):
                self.items[area] = [str(item) for item in order]
                self._slots |= {k: _slots(reader.forms[k], order) for k in used}
        self.codes = [[0, 1] for names in self.items.values() for _ in names]
        grid = essay_grid(reader.year)
        if counts.essays["used"]:
            self.items["essay"] = list(COMPETENCES)
            self.codes += [grid.tolist()] * len(COMPETENCES)
        # Each mark's nearest category, the lower in a tie; and last, for the mark -1, none.
        nearest = np.abs(np.subtract.outer(np.arange(grid[-1] + 1), grid)).argmin(axis=1)
        self._category = np.append(nearest, MISSING).astype(np.uint8)
        self.names = [name for names in self.items.values() for name in names]
        if len(set(self.names)) < len(self.names):
            twice = next(name for name in self.names if self.names.count(name) > 1)
            raise InputError(f"{reader.booklets.name}: item {twice} is in two areas.")

    def block(
        self, sheets: ScoredSheets, inclusion: Inclusion
    ) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
        """What `CohortWriter.append` takes, for the rows that are kept."""
        kept = inclusion.reason == 0
        sheets = ScoredSheets(
            sheets.rows.compress(kept), [text.filter(kept) for text in sheets.text]
        )
        responses = np.full((len(sheets.rows), len(self.names)), MISSING, np.uint8)
        columns = {}
        start = 0
        for trait, names in self.items.items():
            part = responses[:, start : start + len(names)]
            start = start + len(names)
            if trait == "essay":
                k = len(AREAS)
                used = inclusion.essay[kept]
                part[:] = self._category[np.where(used[:, None], sheets.rows["marks"], -1)]
            else:
                k = AREAS.index(trait)
                used = inclusion.state[:, k][kept] == SheetStatus.USABLE
                for form, rows in sheets.by_form(k, used):
                    right = np.insert(sheets.right(k, rows), LENGTH, MISSING, axis=1)
                    part[rows] = right.take(self._slots[form], axis=1, mode="clip")
            official = sheets.rows["official"][:, k].astype(float).round(3)
            columns[f"official_{trait}"] = np.where(used, official, np.nan)
        ids, *carried = sheets.text
        return (
            ids.to_numpy(zero_copy_only=False),
            responses,
            columns | self._carried.values(carried),
        )


def _slots(form: BookletForm, items: Sequence[int]) -> np.ndarray:
    """Each item's place in the booklet, or `LENGTH` where it has none."""
    slots = {question.item: k for k, question in enumerate(form.questions) if question}
    return np.array([slots.get(item, LENGTH) for item in items])


def _order(
    reader: EnemReader, selection: BookletSelection, area: str, used: Sequence[int]
) -> list[int]:
    """The items of the `used` forms: as in the blue main booklet, then the other booklets' own."""
    answered = {item for k in used for item in reader.forms[k].items}
    main = [f for f, flag in zip(reader.forms, selection.main, strict=False) if flag]
    common = next((form.common for form in main if form.area == area), frozenset())

    def rank(booklet: int) -> tuple[bool, bool, int]:
        rows = reader.booklets.rows[area, booklet]
        return not common <= {q.item for q in rows}, not rows[0].colour.startswith("AZUL"), booklet

    order: dict[int, None] = {}
    for booklet in sorted((b for a, b in reader.booklets.rows if a == area), key=rank):
        rows = sorted(reader.booklets.rows[area, booklet], key=lambda q: q.language % 3)
        order |= dict.fromkeys(q.item for q in rows if q.item in answered)
    return list(order)


def _model_text(items: Mapping[str, Sequence[str]], *, paper: bool) -> str:
    """A model file for the items of each trait: the tests, the essay, and `general` above them."""
    loads = {trait: list(names) for trait, names in items.items()}
    lines = ['guessing = ["[0-9]*"]  # The multiple-choice items, which are named by CO_ITEM.']
    if paper:
        named = [*_PAPER_EXCLUDED, *(i for names in _PAPER_SECOND_TRAITS.values() for i in names)]
        if lacking := [i for i in named if not any(i in names for names in items.values())]:
            raise InputError(
                f"--paper needs the main booklets of {_PAPER_YEAR}, and those that most candidates "
                f"in this file sat lack the items {some(lacking)}."
            )
        lines.append(_array("exclude", _PAPER_EXCLUDED))
        lines.append("priors.learn = false  # The paper's priors are fixed.")
        for trait, names in _PAPER_SECOND_TRAITS.items():
            loads[trait] += names
    else:
        lines.append("rising = true  # So that no right answer lowers a score.")
    if len(loads) >= 3:
        lines += ["", "[traits]", _array("general", loads)]
    else:
        log.info("A general trait needs three tests, so the model has none.")
    lines += ["", "[items]", *(_array(trait, names) for trait, names in loads.items())]
    return "\n".join(lines) + "\n"


def _array(key: str, names: Iterable[str]) -> str:
    values = ", ".join(f'"{name}"' for name in names)
    return textwrap.fill(f"{key} = [{values}]", 100, subsequent_indent="  ")


def _item_facts(reader: EnemReader, used: np.ndarray, spool: Iterable[ScoredSheets]) -> Facts:
    """For the items of the forms that have `used` tests. The most used form's key stands."""
    forms = [reader.forms[k] for k in np.argsort(-used, kind="stable") if used[k]]
    moved: dict[int, tuple[float, float, float]] = {}
    for area in reader.areas:
        heads = (ScoredSheets(sheets.rows[: 4 * _TRIAL], []) for sheets in spool)
        if reader.has_official[area]:
            found = moved_parameters(reader, area, heads, _TRIAL)
            parameters_of = found[0] if found else {}
            witness = "official scores"
        else:
            parameters_of = likelier_parameters(reader, area, heads)
            witness = "answers"
        if parameters_of:
            moved |= parameters_of
            log.info(
                "%s: the official parameters are published on the wrong rows, and are kept as the "
                "%s show them to belong.",
                *(AREAS[area], witness),
            )
    places = _places(reader.booklets, forms)
    facts: Facts = {}
    damaged = []
    for form in forms:
        for question, key in zip(form.questions, form.key, strict=True):
            if question and str(question.item) not in facts:
                published = question.a, question.b, question.c
                parameters = moved.get(question.item, published)
                if not (sound := _are_sound(*parameters)) and not np.isnan(parameters).all():
                    damaged.append(question.item)
                facts[str(question.item)] = {
                    "area": form.area,
                    "key": key,
                    "skill": question.skill if question.skill >= 0 else None,
                    "language": _LANGUAGES.get(question.language),
                    **dict(zip("abc", parameters if sound else [None] * 3, strict=True)),
                    "moved": question.item in moved and parameters != published,
                    "places": places[question.item],
                }
    if damaged:
        log.warning(
            "%s: NU_PARAM_A, B and C of the item(s) %s are no 3PL parameters, and are not kept.",
            *(reader.booklets.name, some(damaged)),
        )
    return facts


def _annulled(reader: EnemReader, used: np.ndarray, facts: Facts) -> list[str]:
    """The items that INEP annulled in every booklet with `used` tests that has them."""
    forms = [reader.forms[k] for k in np.flatnonzero(used)]
    rows = (q for f in forms for code in f.listed for q in reader.booklets.rows[f.area, code])
    return sorted({str(q.item) for q in rows if q.annulled and q.item >= 0} - set(facts))


def _with_facts(cohort: xr.Dataset, facts: Facts) -> xr.Dataset:
    """The dataset with a variable along `item` for each fact. Those lacking are "" or NaN."""
    rows = [facts.get(item, {}) for item in cohort["item"].values]
    places = [
        ", ".join(f"{place['colour']} {place['position']}".strip() for place in own)
        for own in (row.get("places", []) for row in rows)
    ]
    columns = {
        "key": np.array([row.get("key", "") for row in rows], object),
        "skill": np.array([row.get("skill") for row in rows], float),
        **{f"inep_{k}": np.array([row.get(k) for row in rows], float) for k in "abc"},
        "places": np.array(places, object),
    }
    return cohort.assign({name: ("item", values) for name, values in columns.items()})


def _are_sound(a: float, b: float, c: float) -> bool:
    return abs(a) < _LARGEST_PARAMETER and abs(b) < _LARGEST_PARAMETER and 0 <= c < 1


def _places(booklets: Booklets, used: Sequence[BookletForm]) -> dict[int, list[dict[str, Any]]]:
    """Each item's colours and positions, with the booklets that have it there. Blue is first."""
    codes: dict[tuple[int, str, int], set[int]] = defaultdict(set)
    orders = [(form.listed[0], form.questions) for form in used]
    for code, questions in (*orders, *booklets.orders()):
        for position, question in enumerate(questions, 1):
            if question:
                codes[question.item, question.colour, position].add(code)
    sat = {code for form in used for code in form.listed}

    def rank(place: tuple[int, str, int]) -> tuple[bool, bool, int]:
        return not place[1].startswith("AZUL"), sat.isdisjoint(codes[place]), min(codes[place])

    places = defaultdict(list)
    for place in sorted(codes, key=rank):
        item, colour, position = place
        places[item].append(
            {"colour": colour, "position": position, "booklets": sorted(codes[place])}
        )
    return places
