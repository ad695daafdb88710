"""Item fit: observed against expected answers, by bin of θ drawn from its posterior.

If the model holds, a subject's answers and a draw of θ given them are distributed just as answers
and true θ are. So within a bin of such draws the proportions follow the characteristic curve, and
the discrepancy is χ² (Johnson 2004). Bins of point scores, which are shrunken, do not.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import chdtrc

from hmirt_dask._checks.curves import curves, item_axes
from hmirt_dask._checks.passes import blocks, combined, in_lanes, over_chunks, responses_for
from hmirt_dask._files import PathLike
from hmirt_dask._kernels.checks.residuals import tally
from hmirt_dask._model.design import MISSING, Design
from hmirt_dask._results import files
from hmirt_dask._results.flags import slope_flags
from hmirt_dask._results.source import Source, as_fit
from hmirt_dask._scoring.draws import Draws
from hmirt_dask._scoring.likelihood import Layout, Likelihood
from hmirt_dask._scoring.packed import Packed
from hmirt_dask._scoring.points import quasi_random
from hmirt_dask._scoring.posterior import Posteriors, block_size
from hmirt_dask._scoring.run import paths_among, read_chunk
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.fit import design_of

LEVEL, LARGE = 0.01, 0.03
"""An item misfits if its p-value is below `LEVEL` and its RMSD is above `LARGE`."""

_EDGE, _WIDTH, _BINS = -3.0, 0.5, 12
_MOST_DRAWS, _ENOUGH_SHEETS = 48, 300_000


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
      p_value   Posterior predictive. Small where the discrepancy is beyond chance.
      rmsd      Its size: the root mean square gap between observed and expected proportions, less
                the part due to chance. For a graded item, at its worst threshold.
      flag      "negative", "flat" or "misfit", joined by ", ", or empty.
    By item and bin, as proportions of the highest score (NaN in an empty bin):
      count, bin_theta, observed, expected
    By item or first-level trait, and `theta`:
      curve, information, test_information

    An item on several traits is set against its combination of them, scaled to an SD of 1.
    `csv` names a file for the values by item.
    """
    fit = as_fit(fit)
    if csv is not None:
        files.check_file(csv, overwrite, *paths_among(data))
    design = design_of(fit)
    every = Draws(design, fit)
    cohort = responses_for(fit, data, progress, table_options)
    centre = every.centre()
    axes = item_axes(design, centre)
    # With all parameters fixed there may be one draw of them, but θ still needs many.
    count = int(np.clip(_ENOUGH_SHEETS // cohort.size, 1, _MOST_DRAWS))
    draws = every.taken(np.resize(every.spaced(count), count))
    task = _Tally(cohort, Layout(design, centre), draws, axes, fit.attrs["seed"])
    where = dict(threads=threads, workers=workers, scheduler=scheduler, client=client)
    sums = np.asarray(sum(over_chunks(task, cohort, "Checking items", where, progress)))

    own = cohort.fingerprint == fit.attrs["cohort_fingerprint"]
    unseen = cohort.size / fit.attrs["subjects"] - own
    table = _judged(design, sums, np.where(design.fixed_item, 1.0, 1 + 2 * unseen))
    misfit = ((table["p_value"] < LEVEL) & (table["rmsd"] > LARGE)).values
    slopes = slope_flags(fit)
    flags = [
        ", ".join(filter(None, [slopes.get(item), "misfit" * int(bad)]))
        for item, bad in zip(design.items, misfit, strict=True)
    ]
    table["flag"] = "item", np.array(flags)
    if csv is not None:
        names = "item", "answered", "p_value", "rmsd", "flag"
        files.write_csv(csv, [{name: table[name].values for name in names}])
    return table.merge(curves(design, every.centred(every.spaced(_MOST_DRAWS)), axes))


@dataclass
class _Tally:
    """A chunk's sums (draw, cut, bin, 5), as `tally` makes them."""

    cohort: Cohort
    layout: Layout
    draws: Packed
    axes: np.ndarray
    seed: int

    def __call__(self, chunk: int) -> np.ndarray:
        design, random = self.layout.design, np.random.default_rng([self.seed, chunk])
        sheets = read_chunk(self.cohort, design, chunk)
        points = quasi_random(design, 64, 128, self.seed)
        sums = np.zeros((len(self.draws), design.has_cut.sum(), _BINS, 5))
        for values, into in zip(self.draws, sums, strict=True):
            model = Likelihood(self.layout, values)
            for block in blocks(sheets, block_size(model, len(design.items))):
                theta = Posteriors.of(model, block).draw(points, random)
                places = combined(values.a, theta), combined(self.axes, theta)
                tally(in_lanes(block, MISSING), *places, values.cuts, values.c, _EDGE, _WIDTH, into)
        return sums


def _judged(design: Design, sums: np.ndarray, allowance: np.ndarray) -> xr.Dataset:
    """`allowance` (item,) widens chance for subjects whose answers did not shape the items."""
    count, position, observed, expected, variance = np.moveaxis(sums, -1, 0)
    steps = design.categories - 1
    first = np.cumsum(steps) - steps
    gap, noise = np.square(observed - expected), variance * allowance.repeat(steps)[:, None]
    # The added 1 keeps a bin where few answers are in doubt from ruling the sum.
    shares = noise / (noise + 1)
    freedom, scale = shares.sum(axis=2) + 1e-9, np.square(shares).sum(axis=2) + 1e-9
    scale /= freedom
    tails = chdtrc(freedom / scale, (gap / (noise + 1)).sum(axis=2) / scale).mean(axis=0)
    p_value = (np.minimum.reduceat(tails, first) * steps).clip(max=1)
    answered = count[0, first].sum(axis=1)
    excess = ((gap - variance) / count.clip(1)).sum(axis=2).mean(axis=0)
    rmsd = np.sqrt(np.maximum.reduceat(excess, first).clip(0) / answered.clip(1))
    members = count[:, first].sum(axis=0)
    per = np.where(members > 0, members, np.nan)
    by_bin = {
        "count": members / len(sums),
        "bin_theta": position[:, first].sum(axis=0) / per,
        "observed": np.add.reduceat(observed.sum(axis=0), first) / steps[:, None] / per,
        "expected": np.add.reduceat(expected.sum(axis=0), first) / steps[:, None] / per,
    }
    by_item = {
        "answered": answered.astype(np.int64),
        "p_value": np.where(answered > 0, p_value, np.nan),
        "rmsd": np.where(answered > 0, rmsd, np.nan),
    }
    return xr.Dataset(
        {name: ("item", values) for name, values in by_item.items()}
        | {name: (("item", "bin"), values) for name, values in by_bin.items()},
        coords={"item": list(design.items)},
    )
