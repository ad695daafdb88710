"""Which items the page shows, with what flags, and its tables of them."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from hmirt_dask._analyses.checks.view import dependent_pairs
from hmirt_dask._analyses.findings.linking import drifted
from hmirt_dask._errors import some
from hmirt_dask._results.report.exam import CLASS
from hmirt_dask._results.report.findings import Findings
from hmirt_dask._results.report.options import BLANK
from hmirt_dask._results.report.parameters import standard_errors
from hmirt_dask._results.report.tables import (
    NAME,
    Cell,
    Column,
    Table,
    names,
    number,
    numbers,
    table,
    with_errors,
)
from hmirt_dask.plots._axes import short

KEY, DISTRACTOR = "key in doubt", "distractor"
FAULTS = KEY, "negative", DISTRACTOR, "drifted", "misfit", "flat", "dependent"
"""The flags that call for a look at the item itself, the most pressing first."""

_MOST_ALL_LISTED, _LISTED_OF_A_BANK = 5_000, 500
"""Beyond the first nobody reads the table, and a short one opens at once."""
MOST_IN_DETAIL = 300
"""Items with a curve, or with a row of options."""
MOST_OPTIONS, _MOST_PAIRS = 8, 50


class Items:
    """
    flags    (item,) joined by ", ".
    flagged  By flag, the items' numbers: those with the largest misfit first.
    faulty   The numbers of those with any of the `FAULTS`, in that order.
    curious  The same, but for those that are only dependent, which no curve shows.
    listed, detailed  The ascending numbers of those in the table, and of those with a curve.
    """

    def __init__(self, found: Findings) -> None:
        self._found, design = found, found.design
        own: list[list[str]]
        own = [text.split(", ") if text else [] for text in found.items["flag"].values.tolist()]
        place = {item: i for i, item in enumerate(design.items)}
        further = {
            "drifted": [drift.item for drift in drifted(found.fit)],
            KEY: [*self.likely_keys],
        }
        further[DISTRACTOR] = [item for item in self.rivals if item not in self.likely_keys]
        if found.checked and found.checked.dif:
            further["DIF"] = list(found.checked.dif.flagged["item"])
        for flag, items in further.items():
            for item in set(items) & set(place):
                own[place[item]].insert(0, flag)
        self.flags = np.array([", ".join(dict.fromkeys(flags)) for flags in own], object)
        rmsd = found.items["rmsd"].fillna(0).values if found.checked else np.zeros(len(own))
        self.flagged: dict[str, list[int]] = {}
        for i in np.argsort(-rmsd, kind="stable").tolist():
            for flag in dict.fromkeys(own[i]):
                self.flagged.setdefault(flag, []).append(i)
        faulty = dict.fromkeys(i for flag in FAULTS for i in self.flagged.get(flag, ()))
        self.faulty = np.array(list(faulty), int)
        self.curious = self.faulty[[set(own[i]) & set(FAULTS) != {"dependent"} for i in faulty]]

        answered = found.checked.classical.answered if found.checked else np.zeros(len(own))
        ranked = np.argsort(-answered, kind="stable")
        ranked = np.r_[self.faulty, ranked[~np.isin(ranked, self.faulty)]]
        self.listed = np.sort(
            ranked if len(own) <= _MOST_ALL_LISTED else ranked[:_LISTED_OF_A_BANK]
        )
        self.detailed = np.sort(ranked[:MOST_IN_DETAIL])

    def named(self, flag: str) -> list[str]:
        return [self._found.design.items[i] for i in self.flagged.get(flag, ())]

    @cached_property
    def keys(self) -> dict[str, str]:
        """By item, where there was a key."""
        found = {item: own["key"] for item, own in self._found.exam.enem.get("items", {}).items()}
        return found | self._labels("right")

    @cached_property
    def likely_keys(self) -> dict[str, str]:
        """Of the items whose key is in doubt, whether or not they were fitted."""
        return self._labels("likely")

    @cached_property
    def rivals(self) -> dict[str, str]:
        """The option that the abler choose over the key, be that key wrong or not."""
        return self._labels("rival")

    def _labels(self, column: str) -> dict[str, str]:
        if not self._found.checked:
            return {}
        rows, labels = self._found.checked.options, dict[str, list[str]]()
        for item, label in rows.loc[rows[column], ["item", "label"]].values:
            labels.setdefault(item, []).append(label)
        return {item: short(" or ".join(own), 24) for item, own in labels.items()}

    def table(self) -> Table | None:
        return table("item-table", self._columns())

    def _columns(self) -> Iterator[Column]:
        found, listed = self._found, self.listed
        design, parameters, checked = found.design, found.parameters, found.checked
        items = [design.items[i] for i in listed]
        links = [
            f"item-{i}" * int(drawn)
            for i, drawn in zip(listed, np.isin(listed, self.detailed), strict=True)
        ]
        yield from name_columns(found, items, links, area=False)
        if design.n_first > 1:
            yield Column("trait", [self._traits(i) for i in listed], words=True)
        yield names("key", [self.keys.get(item, "") for item in items])
        if checked:
            counted = checked.classical
            yield numbers("answered", counted.answered[listed])
            yield numbers("proportion correct", counted.proportion[listed], 2)
            yield numbers("item-rest correlation", counted.item_rest[listed], 2)
        of_discrimination, of_difficulty = standard_errors(found.fit, listed)
        yield with_errors("difficulty", parameters.difficulty[listed], of_difficulty)
        yield with_errors("discrimination", parameters.discrimination[listed], of_discrimination)
        yield numbers("guessing", parameters.guessing[listed], 2)
        if checked and found.exam.size > CLASS:  # In a class they are noise.
            yield numbers("misfit (RMSD)", found.items["rmsd"].values[listed], 3)
            yield numbers("chance", found.items["p_value"].values[listed], 3)
        faulty = np.isin(listed, self.faulty)
        cells = [
            Cell(x, style="flag" if bad else "mild")
            for x, bad in zip(self.flags[listed], faulty, strict=True)
        ]
        yield Column("flag", cells, words=True)

    def graded_table(self) -> Table | None:
        design, checked = self._found.design, self._found.checked
        items = self.detailed[design.graded[self.detailed]]
        steps = self._found.parameters.steps[items]
        return table(
            "steps-table",
            [
                names("item", [design.items[i] for i in items]),
                names("codes", [f"{design.codes[i][0]} to {design.codes[i][-1]}" for i in items]),
                numbers("mean points", checked.classical.mean[items] if checked else [], 2),
                *(numbers(f"step {k}", own, 2) for k, own in enumerate(steps.T, 1)),
            ],
        )

    def _traits(self, item: int) -> Cell:
        """The one with the largest slope, and any others."""
        design, home = self._found.design, self._found.parameters.home[item]
        others = [short(design.traits[t], 16) for t in design.loads[item].nonzero()[0] if t != home]
        return Cell(short(design.traits[home], 40), f"and {some(others, 3)}" * bool(others))

    def options_table(self) -> Table | None:
        """A column for each label if the items share a few, and otherwise for each place."""
        found = self._found
        if not found.checked or not len(rows := found.checked.options):
            return None
        keyed = list(rows["item"].unique())
        first = [
            *self.rivals,
            *(found.design.items[i] for i in np.r_[self.faulty, self.detailed]),
        ]
        wanted = pd.Index([*first, *keyed]).unique().intersection(keyed, sort=False)
        rows = rows[rows["item"].isin(wanted[:MOST_IN_DETAIL])]
        items, blank = list(rows["item"].unique()), rows["label"] == BLANK
        shared = rows.loc[~blank, "label"].nunique() <= MOST_OPTIONS
        if shared:
            heading = rows["label"]
        else:
            merit = rows["share"].where(~blank, -1) + rows["right"] + rows["rival"]
            rows = rows[blank | (merit.groupby(rows["item"]).rank("first", False) <= MOST_OPTIONS)]
            heading = "option " + (rows.groupby("item").cumcount() + 1).astype(str)
            heading = heading.where(rows["label"] != BLANK, BLANK)
        cells: dict[str, dict[str, Cell]] = {}
        for column, row in zip(heading, rows.to_dict("records"), strict=True):
            label = "" if shared or not column else f"{short(row['label'], 24)}: "
            style = "key" if row["right"] else "likely" if row["rival"] else ""
            cell = Cell(f"{label}{row['share']:.0%}", number(row["correlation"], 2), style=style)
            cells.setdefault(column, {})[row["item"]] = cell
        return table(
            "options-table",
            [
                *name_columns(found, items),
                names("key", [self.keys.get(item, "") for item in items]),
                names("likely key", [self.likely_keys.get(item, "") for item in items]),
                *(
                    Column(short(k, 24) or "blank", [cells[k].get(item, "") for item in items])
                    for k in sorted(cells, key=lambda k: (k == BLANK, len(k), k))
                ),
            ],
        )


def pair_table(found: Findings) -> Table | None:
    if not found.checked:
        return None
    pairs = dependent_pairs(found.checked.pairs)[:_MOST_PAIRS]
    return table(
        "pair-table",
        [
            *(names(k, map(found.exam.named, pairs[k])) for k in ("item", "other")),
            numbers("Q3", pairs["q3"], 2),
            numbers(found.exam.people, pairs["subjects"]),
        ],
    )


def name_columns(
    found: Findings, items: Sequence[str], links: Sequence[str] = (), *, area: bool = True
) -> list[Column]:
    """The items' names, and for Enem where they stand in the booklets."""
    cells = [
        Cell(short(item, NAME), link=links[k] if links else "") for k, item in enumerate(items)
    ]
    facts = [found.exam.enem.get("items", {}).get(item, {}) for item in items]
    return [
        Column("item", cells, words=True),
        names("area", [own.get("area", "") * area for own in facts]),
        names("booklet, position", ["".join(found.exam.places(item)[:1]) for item in items]),
    ]
