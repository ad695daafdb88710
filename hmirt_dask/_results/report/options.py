"""The options of multiple-choice items: who chose each, and whether the key seems wrong."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from hmirt_dask._model.design import Design
from hmirt_dask._readers.enem.sheets import BANDS, MOMENTS
from hmirt_dask._readers.table.options import ImportSettings
from hmirt_dask._results.report.classical import Classical
from hmirt_dask._store.cohort import Cohort

BLANK = ""
_FEWEST = 10
"""Answers to an item, below which its key is not judged."""
_RIVALS = (0.1, 0.2), (0.4, 0.1)
"""The least share and correlation of a rival to the key: either pair will do. On an item that
nearly all guess, some distractor often reaches a correlation of 0.1."""
_EVIDENCE = 2.5
"""Of an option over the key: the gap between their correlations in standard errors, plus the log of
the ratio of their counts. Less would find more wrong keys in a class, and blame more sound ones."""
_ABLEST, _FEWEST_ABLEST = 0.02, 30
_STILL_CHOSEN, _BEYOND_CHANCE = 0.5, 2.0
"""A key is spared if the ablest choose it above this share of everyone's rate, by so many standard
errors. A wrong key dies out among them, while a hard item's comes back."""
_MOST_BLANK = 0.25


class Option(NamedTuple):
    """`sums` are as from `option_sums`."""

    item: str
    label: str
    right: bool
    sums: np.ndarray


def options_of(cohort: Cohort, design: Design, counted: Classical) -> pd.DataFrame:
    """As `judged`, for each keyed item in the cohort's order. `BLANK` is an option too."""
    return judged([*enem_options(cohort), *_table_options(cohort, design, counted)])


def judged(options: list[Option]) -> pd.DataFrame:
    """A row for each option that is right or was chosen. An item's options must be adjacent.

    item, label, right, share
    correlation  Of choosing it with the rest of the test.
    rival        Whether the abler choose it rather than the key. An item has at most one.
    likely       Whether it is such a rival, and the key seems to be wrong.
    """
    options = [option for option in options if option.right or option.sums[0] > 0.5]
    frame = pd.DataFrame([option[:3] for option in options], columns=["item", "label", "right"])
    frame["right"] = right = frame["right"].to_numpy(bool)
    sums = np.reshape([option.sums for option in options], (-1, MOMENTS + BANDS))
    item = pd.factorize(frame["item"])[0]
    first = np.flatnonzero(np.diff(item, prepend=-1))
    whole, key = (np.add.reduceat(x, first) for x in (sums, sums * right[:, None]))
    size, chosen = whole[item, 0].clip(1), sums[:, 0]
    frame["share"], frame["correlation"] = chosen / size, _correlation(sums, whole[item])

    own, of_key = frame["correlation"].fillna(0), np.nan_to_num(_correlation(key, whole))[item]
    error = size**-0.5
    evidence = (own - of_key) / error + np.log((chosen + 1) / (key[item, 0] + 1))
    able = np.any([(chosen >= p * size) & (own + error >= r) for p, r in _RIVALS], axis=0)
    able &= ~right & (frame["label"] != BLANK) & (size >= _FEWEST) & (of_key < error / 2)
    evidence = evidence.where(able & (evidence >= _EVIDENCE))
    frame["rival"] = evidence.groupby(item).rank("first", ascending=False) == 1
    frame["likely"] = frame["rival"] & ~_is_spared(key, whole)[item]
    return frame[whole[item, 0] > 0]


def unasked_blanks(cohort: Cohort) -> int:
    """Blanks in keyed items, if `--blanks` was not given and they are too few to be by design."""
    if not cohort.options or ImportSettings.from_json(cohort.about.get("reading")).blanks:
        return 0
    cells = cohort.size * len(cohort.options)
    blanks = cells - sum(sum(cohort.observed[item].values()) for item in cohort.options)
    return blanks if blanks < _MOST_BLANK * cells else 0


def _correlation(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Between being in the part and the rest, from the sums of each."""
    size = whole[:, :1].clip(1)
    (share, own, _), (_, mean, square) = ((x[:, :MOMENTS] / size).T for x in (part, whole))
    spread = share * (1 - share) * (square - mean**2)
    return np.asarray((own - share * mean) / np.sqrt(np.where(spread > 1e-12, spread, np.nan)))


def _is_spared(key: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """(item,) from the sums of each one's key, and of all its options."""
    keyed, members = (x[:, MOMENTS:][:, ::-1].cumsum(axis=1) for x in (key, whole))
    size = members[:, -1].clip(1)
    wanted = np.minimum(np.maximum(_ABLEST * size, _FEWEST_ABLEST), size / 3)
    ablest = np.arange(len(size)), (members >= wanted[:, None]).argmax(axis=1)
    expected = _STILL_CHOSEN * members[ablest] * keyed[:, -1] / size
    return np.asarray(keyed[ablest] > expected + _BEYOND_CHANCE * np.sqrt(expected + 1))


def enem_options(cohort: Cohort) -> Iterator[Option]:
    enem = cohort.about.get("enem", {})
    for item in cohort.items:
        for label, sums in enem.get("options", {}).get(item, {}).items():
            yield Option(item, label, label == enem["items"][item]["key"], np.array(sums))


def _table_options(cohort: Cohort, design: Design, counted: Classical) -> Iterator[Option]:
    if not cohort.options:
        return
    keys = ImportSettings.from_json(cohort.about.get("reading")).key
    place, first = {item: i for i, item in enumerate(design.items)}, 0
    for item, (labels, right) in cohort.options.items():
        sums, first = counted.chosen[first : first + len(labels)], first + len(labels)
        yield from (Option(item, *row) for row in zip(labels, right, sums, strict=True))
        if not any(right):  # The cohort knows only the options that somebody chose.
            capitals = all(label == label.upper() for label in labels)
            for key in map(str, keys.get(item, ())):
                yield Option(
                    item, key.upper() if capitals else key, True, np.zeros(MOMENTS + BANDS)
                )
        if item in place:  # Blanks that count as wrong.
            blanks = counted.rests[:, place[item]] - sums[:, :MOMENTS].sum(axis=0)
            yield Option(item, BLANK, False, np.r_[blanks, np.zeros(BANDS)])
