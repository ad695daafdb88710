"""Item fit: one pass over everyone, for each item's picture and for its test."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import false_discovery_control

from hmirt_dask._analyses.checks.bank_diagnosis import BankDiagnosis, BankTally, diagnosis_of
from hmirt_dask._analyses.checks.curves import curves, item_axes
from hmirt_dask._analyses.checks.diagnosis import Diagnosis
from hmirt_dask._analyses.checks.item_test import falls
from hmirt_dask._analyses.checks.kernels.margins import BINS, EDGE, WIDTH, count
from hmirt_dask._analyses.checks.margins import Margin, Margins
from hmirt_dask._analyses.checks.passes import blocks
from hmirt_dask._analyses.checks.predictions import Allowance
from hmirt_dask._analyses.checks.sample import Coarse
from hmirt_dask._analyses.findings.slopes import SURE, slope_flags
from hmirt_dask._analyses.scores.draws import Draws
from hmirt_dask._analyses.study import Chunk, Study
from hmirt_dask._files import PathLike
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._store import table_files as files
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.fit import design_of
from hmirt_dask._store.source import Source

_ITEMS_AT_ONCE = 4096

LEVEL, LARGE = 0.01, 0.03
"""An item misfits if its RMSD is above `LARGE`, at a false discovery rate of `LEVEL`."""

_CURVE_DRAWS, _CURVE_ITEMS = (4, 48), 50_000
"""Curves are averaged over about the second over the number of items, within the first."""


def curve_draws(design: Design) -> int:
    return int(np.clip(_CURVE_ITEMS // len(design.items), *_CURVE_DRAWS))


def item_fit(
    fit: Source,
    data: Any = None,
    *,
    csv: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: bool = True,
    **table_options: Any,
) -> xr.Dataset:
    """How well each item's curve fits the answers in `data`; by default, the fit's own cohort.

    By item:
      answered  How many subjects answered it.
      p_value   The chance of so large a misfit if the model is right, given each subject's other
                answers. It holds even beside a dependent pair or in a skewed population.
      rmsd      The size of the misfit: the root mean square gap between observed and expected
                proportions, less the part due to chance. For a graded item, at the step with most.
      flag      Any of "negative", "flat", "uncertain", "misfit" and "dependent", joined by ", ".
    By item and bin, as proportions of the item's points (NaN in an empty bin):
      count, bin_theta, observed, expected
    By item or first-level trait, and `theta`:
      curve, information, test_information

    An item on several traits is set against its combination of them, scaled to an SD of 1.
    `csv` names a file for the values by item.
    """
    where = dict(threads=threads, workers=workers, scheduler=scheduler, client=client)
    with Study.open(
        fit,
        data,
        where=where,
        show=progress,
        table_options=table_options,
        outputs=[csv],
        overwrite=overwrite,
    ) as study:
        return item_table(diagnosis_of(study), csv)


def item_table(found: Diagnosis, csv: PathLike | None) -> xr.Dataset:
    """The result of `item_fit`."""
    design = found.design
    found.prepare(found.study.show)
    task: BankTally | _Tally
    if isinstance(found, BankDiagnosis):
        task = found.tally()
    else:
        task = _Tally(found.cohort, design, found.centre, found.coarse, found.allowance, found.seed)
    picture: np.ndarray = np.zeros(())
    steps: np.ndarray = np.zeros(())
    for more in found.study.map(task, "Checking items"):
        picture, steps = picture + more[0], steps + more[1]
    if isinstance(task, BankTally):
        picture = _bank_in_bins(task.model.margin, picture)
    del task  # A bank's tables are large.
    p_value, rmsd = found.judged(found.allowance, steps, found.cohort.size)
    answered = [sum(found.cohort.observed.get(item, {}).values()) for item in design.items]
    columns = {"answered": np.array(answered, np.int64), "p_value": p_value, "rmsd": rmsd}
    table = xr.Dataset(
        {name: ("item", values) for name, values in columns.items()},
        coords={"item": list(design.items)},
    )
    table["flag"] = "item", _flags(found, table, steps)
    if csv is not None:
        names = "item", "answered", "p_value", "rmsd", "flag"
        files.write_csv(csv, [{name: table[name].values for name in names}])
    members, *sums = np.moveaxis(picture, -1, 0)
    table["count"] = ("item", "bin"), members
    for name, total in zip(("bin_theta", "observed", "expected"), sums, strict=True):
        table[name] = ("item", "bin"), total / np.where(members > 1e-3, members, np.nan)
    draws = found.draws
    if found.reported is not found.fit:
        draws = Draws(design_of(found.reported), found.reported)
    axes = item_axes(design, draws.centre())
    # The pass took every trait as N(0, 1). The picture is on the reported scale.
    origin, unit = found.origin[: design.n_first], found.unit[: design.n_first]
    among = design.first_correlation(found.centre)
    stretch = np.sqrt((axes * unit @ among * axes * unit).sum(axis=1))
    table["bin_theta"] = table["bin_theta"] * stretch[:, None] + (axes @ origin)[:, None]
    return table.merge(curves(design, draws.centred(draws.spaced(curve_draws(design))), axes))


@dataclass
class _Tally:
    """A chunk's sums. The picture is of the fit as it is; the test is of its `allowance`."""

    cohort: Cohort
    design: Design
    centre: Parameters
    coarse: Coarse
    allowance: Allowance
    seed: int

    def __call__(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        sheets = chunk.responses(self.design)
        steps = self.allowance.predict(self.coarse.recode(sheets), [self.seed, chunk.number])
        return self._picture(sheets), steps

    def _picture(self, sheets: np.ndarray) -> np.ndarray:
        margins = Margins(self.design, self.centre)
        counts = [np.zeros_like(margin.log_chances) for margin in margins.each]
        for block in blocks(sheets, margins.block):
            for (_, answers, posteriors), into in zip(margins.given(block), counts, strict=True):
                count(answers, posteriors, into)
        picture = np.empty((len(self.design.items), BINS, 4))
        for margin, found in zip(margins.each, counts, strict=True):
            picture[margin.items] = _in_bins(margin, found)
        return picture


def _in_bins(margin: Margin, counts: np.ndarray) -> np.ndarray:
    """(item, bin, 4) sums of 1, θ, the share of the highest score and its expectation."""
    rows, nodes = margin.rows, margin.nodes
    share = (rows.category / rows.category[rows.last][rows.item])[:, None]
    members = rows.by_item(counts.astype(float))
    expected = members * rows.by_item(share * margin.chances.exactly)
    by_node = np.stack([members, members * nodes, rows.by_item(share * counts), expected], axis=2)
    return np.add.reduceat(by_node, np.r_[0, nodes.searchsorted(EDGE + WIDTH * np.r_[1:BINS])], 1)


def _bank_in_bins(margin: Margin, counts: np.ndarray) -> np.ndarray:
    parts, ends = [], np.append(margin.rows.first, len(counts))
    for start in range(0, len(margin.items), _ITEMS_AT_ONCE):
        stop = min(start + _ITEMS_AT_ONCE, len(margin.items))
        parts.append(_in_bins(margin.only(slice(start, stop)), counts[ends[start] : ends[stop]]))
    return np.concatenate(parts)


def _flags(found: Diagnosis, table: xr.Dataset, steps: np.ndarray) -> np.ndarray:
    items, slopes = found.design.items, slope_flags(found.fit)
    # The draws of a rising slope cannot show that its answers fall. Chance should not flag more
    # than one item, however many there are.
    level = min(1 - SURE, 1 / len(items))
    for item, rising, sums in zip(
        items, found.design.rising, found.allowance.by_item(steps), strict=True
    ):
        if rising and falls(sums, level):
            slopes[item] = "negative"
    adjusted = false_discovery_control(table["p_value"].fillna(1).values)
    misfit = (adjusted < LEVEL) & (table["rmsd"].values > LARGE)
    dependent = np.isin(range(len(items)), found.dependent)
    return np.array(
        [
            ", ".join(
                filter(None, [slopes.get(item), "misfit" * int(bad), "dependent" * int(tied)])
            )
            for item, bad, tied in zip(items, misfit, dependent, strict=True)
        ]
    )
