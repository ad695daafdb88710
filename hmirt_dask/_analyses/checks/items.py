"""Item fit: one pass over the cohort, for each item's observed curve and for its test.

The faults that bend a whole fit are found first, on a sample. Dependent pairs come before the
traits, since they make a trait seem two-humped. Items come last, with both allowed for.
"""

from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.stats import false_discovery_control
from threadpoolctl import threadpool_limits

from hmirt_dask._analyses.checks import misfit
from hmirt_dask._analyses.checks.misfit import BINS, EDGE, WIDTH, AdjustedModel
from hmirt_dask._analyses.checks.pairs import ItemPairs, find_pairs, pair_table
from hmirt_dask._analyses.checks.sample import Sample
from hmirt_dask._analyses.checks.traits import THETA, TraitFinding, examine_traits
from hmirt_dask._analyses.classical import Classical
from hmirt_dask._analyses.findings.slopes import SURE, Flags, joined, slope_flags
from hmirt_dask._analyses.scores.draws import Draws, averaged, standard
from hmirt_dask._analyses.study import Chunk, Study
from hmirt_dask._files import PathLike
from hmirt_dask._model.items.table import CategoryRows
from hmirt_dask._posterior.marginals import LEAST_PROBABILITY, MarginalGrid, item_blocks, nodes_for
from hmirt_dask._posterior.moments import item_variables
from hmirt_dask._progress import progress
from hmirt_dask._store.fit import Source, design_of
from hmirt_dask._store.table_files import write_csv

LEVEL = 0.01
LARGE = 0.03
"""An item misfits if its RMSD is above `LARGE`, at a false discovery rate of `LEVEL`."""

_PASSED_AN_ITEM = 1_000_000
"""More answers would only cost time: so many give an RMSD to 0.0005."""
_ANSWERS_AN_ITEM = 100_000
_MOST_ANSWERS = 2**26
"""Beyond either, classical statistics take a sample. The first gives correlations to 0.003."""
_CURVES_IN_ALL = 50_000
_CURVE_DRAWS = 4, 48
"""Items times the draws over which their curves are averaged, and the range of those draws."""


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
    """How well each item's curve fits the answers.

    An item on several traits is set against its combination of them, scaled to an SD of 1.
    Beyond a million answers an item a sample is used, whose size is the attribute `share`.

    Parameters
    ----------
    fit : xarray.DataTree or path
        What `fit` returned, or its store.
    data : cohort or table, optional
        The answers; by default, the fit's own cohort.
    csv : path, optional
        Also write the values by item to this file.
    overwrite : bool
        Replace `csv` if it exists.
    threads, workers, scheduler, client, progress : optional
        Where to compute and whether to show progress, as for `fit`.
    **table_options
        How to read a table, as for `import_table`.

    Returns
    -------
    xarray.Dataset
        By `item`:

        - `answered`: how many subjects answered it.
        - `p_value`: the chance of so large a misfit if the model is right, given each subject's
          other answers. It holds even beside a dependent pair or in a skewed population.
        - `rmsd`: the size of the misfit, as the root mean square gap between observed and expected
          proportions, less the part due to chance. For a graded item, at the step with most.
        - `flag`: any of "negative", "flat", "uncertain", "misfit" and "dependent", joined by ", ".
        - `infit`, `outfit`: mean squares of the residuals over each subject's posterior, as TAM
          has them. They are near 1 if the item fits.
        - `point_biserial`, `biserial`: its correlation with the raw score on the trait's other
          items, as it is and for a normal variable behind it, on up to 100,000 answers.

        By item and `bin` are `count`, `bin_theta`, and as proportions of the item's points,
        `observed` and `expected`. The last three are NaN in an empty bin.

        By item and `theta` are `curve` and `information`; by first-level trait and `theta`,
        `test_information`.

    Notes
    -----
    A slope is "negative" if it is below 0 with a probability of 0.95. An item is "flat" if its
    discrimination is estimated at under 0.34, and is under twice that with the same probability. A
    rising item is "negative" if its answers fall with ability, by a trend test at a level of 5% or
    one over the number of items, whichever is less, and if a falling curve fits them better.

    For fixed items or new data, the items' values are tested too, but an abler cohort does not
    count as misfit.

    Examples
    --------
    With one item's key reversed:

    >>> answers = cohort["responses"].to_pandas()
    >>> answers["b0"] = 1 - answers["b0"]
    >>> "misfit" in hm.item_fit(fit, answers)["flag"].sel(item="b0").item()
    True
    """
    where = dict(threads=threads, workers=workers, scheduler=scheduler, client=client)
    with Study.open(fit, data, where, progress, table_options, [csv], overwrite) as study:
        return check_items(study, csv).table


class ItemChecks(NamedTuple):
    """The `table` of `item_fit` with its `flags`, and what it finds on the way.

    `pairs` is the table of `pair_fit`.
    """

    table: xr.Dataset
    flags: Flags
    pairs: xr.Dataset
    traits: list[TraitFinding]
    classical: Classical


def check_items(
    study: Study, csv: PathLike | None = None, pairs_csv: PathLike | None = None, share: float = 1.0
) -> ItemChecks:
    """The pass takes at most a `share` of the subjects."""
    enough = study.subjects_for(_PASSED_AN_ITEM * len(study.design.items))
    share = min(share, enough / study.cohort.size)
    sample = Sample(study)
    with threadpool_limits(1), progress("Checking pairs and traits", 3, show=study.show) as advance:
        advance(0)
        pairs = find_pairs(sample)
        advance(1)
        traits = examine_traits(sample, pairs)
        advance(2)
        model = misfit.adjusted_model(sample, pairs, traits)
        advance(3)

    design = sample.draws.design
    centre = sample.draws.centre()
    grid = MarginalGrid(design, centre, nodes_for(design, centre, sample.responses))
    # Copies have no tables, which are too large to send to workers or to keep.
    task = partial(
        _chunk_sums, copy(grid), sample.merging, replace(model, grid=copy(model.grid)), study.seed
    )
    counts = np.zeros((len(grid.rows.item), len(grid.nodes)))
    steps = np.zeros((len(model.grid.rows.item), BINS, 5))
    for more_counts, more_steps in study.map(task, "Checking items", share=share):
        counts += more_counts
        steps += more_steps
    del task

    p_value, rmsd = misfit.item_statistics(sample, model, steps, round(share * study.cohort.size))
    flags = _flags(sample, pairs, steps, p_value, rmsd)
    columns = {"answered": study.answers, "p_value": p_value, "rmsd": rmsd, "flag": joined(flags)}
    columns["infit"], columns["outfit"] = _mean_squares(grid, counts)
    size = study.subjects_for(min(_ANSWERS_AN_ITEM * len(design.items), _MOST_ANSWERS))
    home = np.where(design.loads, np.abs(centre.a), -1).argmax(axis=1)
    rows = study.sample_rows(max(size, 1))
    classical = Classical(study.cohort, design, home, rows, show=study.show)
    columns |= {"point_biserial": classical.item_rest, "biserial": classical.biserial}
    if csv is not None:
        write_csv(csv, [{"item": np.array(design.items), **columns}])
    table = xr.Dataset(
        {name: ("item", values) for name, values in columns.items()},
        coords={"item": list(design.items)},
        attrs={"share": share},
    )

    members, *sums = _binned(grid, counts)
    table["count"] = ("item", "bin"), members
    for name, total in zip(("bin_theta", "observed", "expected"), sums, strict=True):
        table[name] = ("item", "bin"), total / np.where(members > 1e-3, members, np.nan)
    # The pass took every trait as N(0, 1). The result is on the reported scale.
    reported = sample.draws
    if study.design.regression.places:
        reported = Draws(study.design, averaged(study.fit))
    axes = item_variables(design, reported.centre())[0]
    origin = axes @ sample.draws.origin[: design.n_first]
    scaled = axes * sample.draws.unit[: design.n_first]
    unit = np.sqrt((scaled @ design.first_correlation(centre) * scaled).sum(axis=1))
    table["bin_theta"] = origin[:, None] + unit[:, None] * table["bin_theta"]
    table = table.merge(item_curves(reported))
    return ItemChecks(table, flags, pair_table(design, pairs, pairs_csv), traits, classical)


def _chunk_sums(
    grid: MarginalGrid, merging: np.ndarray | None, model: AdjustedModel, seed: int, chunk: Chunk
) -> tuple[np.ndarray, np.ndarray]:
    """The expected counts (row, node) under the fit, and the step sums under `model`."""
    responses = chunk.responses(grid.design)
    counts = grid.empty_table()
    for marginals in grid.marginals(responses):
        marginals.add_counts(counts)
    if merging is not None:
        responses = responses.recoded(merging)
    return counts, model.step_sums(responses, [seed, chunk.number])


def _flags(
    sample: Sample, pairs: ItemPairs, steps: np.ndarray, p_value: np.ndarray, rmsd: np.ndarray
) -> Flags:
    design = sample.design
    fit = sample.study.fit
    # Rescaling every draw of a bank would take too much memory.
    flags = slope_flags(standard(averaged(fit)).fit if design_of(fit).regression.places else fit)
    # The draws of a rising slope cannot show that its answers fall. Chance should not flag more
    # than one item, however many there are.
    level = min(1 - SURE, 1 / len(design.items))
    by_item = misfit.steps_by_item(design, steps)
    for i in np.flatnonzero(design.rising):
        if misfit.is_decreasing(by_item[i], level):
            for flag, has in flags.items():
                has[i] = flag == "negative"
    adjusted = false_discovery_control(np.nan_to_num(p_value, nan=1.0))
    flags["misfit"] = (adjusted < LEVEL) & (rmsd > LARGE)
    flags["dependent"] = np.isin(range(len(rmsd)), pairs.dependent)
    return flags


def _mean_squares(grid: MarginalGrid, counts: np.ndarray) -> np.ndarray:
    """(2, item) infit and outfit (Wu, 1997), from the expected counts. NaN with no answers."""
    sums = []
    for rows, items, curves in grid.blocks():
        score = items.category[:, None]
        # With the floor that the posteriors had, an impossible answer counts for no more than it
        # did there.
        probability = curves.probability + LEAST_PROBABILITY
        squares = np.square(score - items.by_item(score * curves.probability)[items.item])
        variance = items.by_item(squares * probability)
        members = items.by_item(counts[rows])
        residuals = items.by_item(squares * counts[rows])
        sums.append(np.sum([residuals, residuals / variance, members * variance, members], axis=2))
    observed, expected = np.split(np.hstack(sums), 2)
    return observed / np.where(expected > 0, expected, np.nan)


def _binned(grid: MarginalGrid, counts: np.ndarray) -> np.ndarray:
    """(4, item, bin) sums of 1, θ, the share of the highest score, and its expectation."""
    bin_starts = np.r_[0, grid.nodes.searchsorted(EDGE + WIDTH * np.arange(1, BINS))]
    sums = []
    for rows, items, curves in grid.blocks():
        share = (items.category / (items.categories - 1)[items.item])[:, None]
        members = items.by_item(counts[rows])
        observed = items.by_item(share * counts[rows])
        expected = members * items.by_item(share * curves.probability)
        by_node = np.array([members, members * grid.nodes, observed, expected])
        sums.append(np.add.reduceat(by_node, bin_starts, axis=2))
    return np.concatenate(sums, axis=1)


def item_curves(draws: Draws) -> xr.Dataset:
    """`curve`, `information` and `test_information`, as in `item_fit`, averaged over draws."""
    design = draws.design
    axes = item_variables(design, draws.centre())[0]
    count = int(np.clip(_CURVES_IN_ALL // len(design.items), *_CURVE_DRAWS))
    chosen = draws.centred(draws.spaced(count))
    curve, information = np.zeros((2, len(design.items), len(THETA)))
    test_information = np.zeros((design.n_first, len(THETA)))
    blocks = list(item_blocks(CategoryRows(design.categories, design.kinds)))
    for values in chosen:
        # Along one trait, with the others at their expected values given it.
        along_trait = values.a @ design.first_correlation(values)
        slope = (along_trait * axes).sum(axis=1)
        for items, _, rows in blocks:
            cuts = values.cuts[items]
            c = values.c[items]
            curves = rows.curves(np.outer(slope[items], THETA), cuts, c)
            curve[items] += (rows.by_item(curves.at_least) - 1) / (rows.categories[:, None] - 1)
            on_eta = rows.information(curves)
            information[items] += slope[items, None] ** 2 * on_eta
            item, trait = design.loads[items].nonzero()
            if len(item) > len(on_eta):  # Some item has a curve along each of several traits.
                each = rows.take(item)
                eta = np.outer(along_trait[items][item, trait], THETA)
                on_eta = each.information(each.curves(eta, cuts[item], c[item]))
            np.add.at(test_information, trait, values.a[items][item, trait, None] ** 2 * on_eta)
    return xr.Dataset(
        {
            "curve": (("item", "theta"), curve / len(chosen)),
            "information": (("item", "theta"), information / len(chosen)),
            "test_information": (("trait", "theta"), test_information / len(chosen)),
        },
        coords={"theta": THETA, "trait": list(design.traits[: design.n_first])},
    )
