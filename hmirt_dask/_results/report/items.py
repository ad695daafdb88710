"""Which items the page shows and with what flags, and its tables of them."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from hmirt_dask._analyses.classical import BLANK
from hmirt_dask._analyses.findings.linking import drifted
from hmirt_dask._analyses.findings.slopes import joined
from hmirt_dask._errors import some
from hmirt_dask._messages import localized, tr, translatable
from hmirt_dask._results.drawing import short
from hmirt_dask._results.parameters import standard_errors
from hmirt_dask._results.report.contents import CLASS, Contents
from hmirt_dask._results.report.tables import (
    PageCell,
    PageColumn,
    PageTable,
    name_columns,
    names,
    number,
    numbers,
    table,
    with_errors,
)
from hmirt_dask._results.wording import alternatives

KEY = "key in doubt"
DISTRACTOR = "distractor"
FAULTS = KEY, "negative", DISTRACTOR, "drifted", "misfit", "flat", "dependent"
"""The flags that call for a look at the item itself, the most pressing first."""
_FLAG_WORDS = {
    KEY: translatable("key in doubt"),
    DISTRACTOR: translatable("distractor"),
    "negative": translatable("negative"),
    "drifted": translatable("drifted"),
    "misfit": translatable("misfit"),
    "dependent": translatable("dependent"),
    "flat": translatable("flat"),
    "DIF": translatable("DIF"),
    "uncertain": translatable("uncertain"),
}
_MOST_ALL_LISTED = 5_000
_LISTED_OF_A_BANK = 500
"""Beyond the first nobody reads the table, and a short one opens at once."""
MOST_IN_DETAIL = 300
"""Items with a curve, or with a row of options."""
MOST_OPTIONS = 8
_MOST_PAIRS = 50


class ItemListing:
    """The items' flags, from the checks and from the report's own analyses, and which are shown.

    keys              By item, where there was a key.
    rivals            The option that the abler choose over the key, be that key wrong or not.
    likely_keys       Those of the items whose key is in doubt, whether or not they were fitted.
    flags             (item,) in words, joined by ", ".
    flagged           By flag, the items' numbers: those with the largest misfit first.
    faulty            The numbers of those with any of the `FAULTS`, in that order.
    to_draw           The same, but for those that are only dependent, which no curve shows.
    listed, detailed  The ascending numbers of those in the table, and of those with a curve.
    """

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        design = contents.design
        checked = contents.checked
        inep = {item: own["key"] for item, own in contents.exam.enem.get("items", {}).items()}
        self.keys = inep | self._labels("right")
        self.likely_keys = self._labels("likely")
        self.rivals = self._labels("rival")
        further = {
            "DIF": contents.dif.flagged["item"] if contents.dif else [],
            DISTRACTOR: self.rivals.keys() - self.likely_keys.keys(),
            KEY: self.likely_keys,
            "drifted": [drift.item for drift in drifted(contents.fit)],
        }
        flags = {flag: pd.Index(design.items).isin(own) for flag, own in further.items()}
        flags |= contents.flags
        self.flags = joined({tr(_FLAG_WORDS[k]): has for k, has in flags.items()}).astype(object)
        rmsd = contents.items["rmsd"].fillna(0).values if checked else np.zeros(len(self.flags))
        worst = np.argsort(-rmsd, kind="stable")
        self.flagged = {flag: worst[has[worst]] for flag, has in flags.items() if has.any()}
        self.to_draw = self._with_any(FAULTS[:-1])
        self.faulty = self._with_any(FAULTS)

        answered = checked.classical.answered if checked else np.zeros(len(worst))
        ranked = np.argsort(-answered, kind="stable")
        ranked = np.r_[self.faulty, ranked[~np.isin(ranked, self.faulty)]]
        self.listed = np.sort(
            ranked if len(ranked) <= _MOST_ALL_LISTED else ranked[:_LISTED_OF_A_BANK]
        )
        self.detailed = np.sort(ranked[:MOST_IN_DETAIL])

    def named(self, flag: str) -> list[str]:
        return [self._contents.design.items[i] for i in self.flagged.get(flag, ())]

    def _with_any(self, flags: Sequence[str]) -> np.ndarray:
        return pd.unique(np.array([i for flag in flags for i in self.flagged.get(flag, ())], int))

    def _labels(self, column: str) -> dict[str, str]:
        if not self._contents.checked:
            return {}
        rows = self._contents.checked.classical.options
        labels: dict[str, list[str]] = {}
        for item, label in rows.loc[rows[column], ["item", "label"]].values:
            labels.setdefault(item, []).append(label)
        return {item: short(alternatives(own), 24) for item, own in labels.items()}

    def table(self) -> PageTable | None:
        return table("item-table", self._columns())

    def _columns(self) -> Iterator[PageColumn]:
        contents = self._contents
        listed = self.listed
        design = contents.design
        parameters = contents.parameters
        checked = contents.checked
        items = [design.items[i] for i in listed]
        drawn = set(self.detailed.tolist())
        anchors = [f"item-{i}" if i in drawn else "" for i in listed.tolist()]
        yield from name_columns(contents, items, anchors, area=False)
        if design.n_first > 1:
            yield PageColumn(tr("trait"), [self._traits(i) for i in listed], words=True)
        yield names(tr("key"), [self.keys.get(item, "") for item in items])
        if checked:
            classical = checked.classical
            yield numbers(tr("answered"), classical.answered[listed])
            yield numbers(tr("proportion correct"), classical.proportion[listed], 2)
            yield numbers(tr("item-rest correlation"), classical.item_rest[listed], 2)
        of_slope, of_difficulty = standard_errors(contents.fit, listed)
        scale = contents.scale
        places = parameters.home[listed], parameters.difficulty[listed]
        errors = scale.errors_of_items(*places, of_difficulty)
        yield with_errors(tr("difficulty"), scale.of_items(*places), errors, scale.digits)
        yield with_errors(tr("discrimination"), parameters.discrimination[listed], of_slope)
        yield numbers(tr("guessing"), parameters.guessing[listed], 2)
        if checked and contents.exam.size > CLASS:  # In a class they are noise.
            yield numbers(tr("misfit (RMSD)"), contents.items["rmsd"].values[listed], 3)
            yield numbers(tr("chance"), contents.items["p_value"].values[listed], 3)
        faulty = np.isin(listed, self.faulty)
        cells = [
            PageCell(x, style="flag" if bad else "mild")
            for x, bad in zip(self.flags[listed], faulty, strict=True)
        ]
        yield PageColumn(tr("flag"), cells, words=True)

    def graded_table(self) -> PageTable | None:
        design = self._contents.design
        checked = self._contents.checked
        items = self.detailed[design.graded[self.detailed]]
        scale = self._contents.scale
        parameters = self._contents.parameters
        steps = scale.of_items(parameters.home[items], parameters.steps[items])
        return table(
            "steps-table",
            [
                names(tr("item"), [design.items[i] for i in items]),
                names(tr("codes"), [_code_range(design.codes[i]) for i in items]),
                numbers(tr("mean points"), checked.classical.mean[items] if checked else [], 2),
                *(numbers(tr("step {k}", k=k), x, scale.digits) for k, x in enumerate(steps.T, 1)),
            ],
        )

    def _traits(self, item: int) -> PageCell:
        """The one with the largest slope, and any others."""
        design = self._contents.design
        home = self._contents.parameters.home[item]
        others = [short(design.traits[t], 16) for t in design.loads[item].nonzero()[0] if t != home]
        aside = tr("and {traits}", traits=some(others, 3)) if others else ""
        return PageCell(short(design.traits[home], 40), aside)

    def options_table(self) -> PageTable | None:
        """A column for each label if the items share a few, and otherwise for each place."""
        contents = self._contents
        if not contents.checked or not len(rows := contents.checked.classical.options):
            return None
        keyed = list(rows["item"].unique())
        first = [
            *self.rivals,
            *(contents.design.items[i] for i in np.r_[self.faulty, self.detailed]),
        ]
        wanted = pd.Index([*first, *keyed]).unique().intersection(keyed, sort=False)
        rows = rows[rows["item"].isin(wanted[:MOST_IN_DETAIL])]
        items = list(rows["item"].unique())
        blank = rows["label"] == BLANK
        shared = rows.loc[~blank, "label"].nunique() <= MOST_OPTIONS
        if shared:
            heading = rows["label"]
        else:
            priority = rows["share"].where(~blank, -1)
            priority[rows["right"] | rows["rival"]] += 1
            rank = priority.groupby(rows["item"]).rank("first", ascending=False)
            rows = rows[blank | (rank <= MOST_OPTIONS)]
            heading = rows.groupby("item").cumcount().map(lambda k: tr("option {k}", k=k + 1))
            heading = heading.where(rows["label"] != BLANK, BLANK)
        cells: dict[str, dict[str, PageCell]] = {}
        for column, row in zip(heading, rows.to_dict("records"), strict=True):
            label = "" if shared or not column else f"{short(row['label'], 24)}: "
            style = "key" if row["right"] else "likely" if row["rival"] else ""
            share = localized(row["share"], ".0%")
            cell = PageCell(label + share, number(row["correlation"], 2), style=style)
            cells.setdefault(column, {})[row["item"]] = cell
        return table(
            "options-table",
            [
                *name_columns(contents, items),
                names(tr("key"), [self.keys.get(item, "") for item in items]),
                names(tr("likely key"), [self.likely_keys.get(item, "") for item in items]),
                *(
                    PageColumn(short(k, 24) or tr("blank"), [cells[k].get(i, "") for i in items])
                    for k in sorted(cells, key=lambda k: (k == BLANK, len(k), k))
                ),
            ],
        )


def _code_range(codes: Sequence[float]) -> str:
    return tr("{low} to {high}", low=codes[0], high=codes[-1])


def pair_table(contents: Contents) -> PageTable | None:
    if not contents.checked:
        return None
    pairs = contents.checked.pairs[:_MOST_PAIRS]
    return table(
        "pair-table",
        [
            names(tr("item"), map(contents.exam.named, pairs["item"])),
            names(tr("other"), map(contents.exam.named, pairs["other"])),
            numbers("Q3", pairs["q3"], 2),
            numbers(contents.exam.people, pairs["subjects"]),
        ],
    )
