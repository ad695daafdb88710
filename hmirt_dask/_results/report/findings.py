"""All that a report says about a fit, computed once."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from hmirt_dask._analyses.checks.bank_diagnosis import diagnosis_of
from hmirt_dask._analyses.checks.curves import curves, item_axes
from hmirt_dask._analyses.checks.dimensions import structure_table
from hmirt_dask._analyses.checks.items import curve_draws, item_table
from hmirt_dask._analyses.checks.pairs import pair_table
from hmirt_dask._analyses.checks.persons import person_table
from hmirt_dask._analyses.checks.traits import trait_table
from hmirt_dask._analyses.convergence import FreeDraws
from hmirt_dask._analyses.findings.slopes import item_flags
from hmirt_dask._analyses.scores.bank_scorer import thinned
from hmirt_dask._analyses.scores.draws import Draws
from hmirt_dask._analyses.study import Study
from hmirt_dask._errors import InputError, log
from hmirt_dask._files import PathLike
from hmirt_dask._model.design import Design
from hmirt_dask._model.labels import labels
from hmirt_dask._results.histograms import TraitScores, binned_scores
from hmirt_dask._results.report.classical import Classical, classical
from hmirt_dask._results.report.exam import Exam
from hmirt_dask._results.report.groups import Dif, Population, dif_of, population_of
from hmirt_dask._results.report.left_out import left_out, other_columns
from hmirt_dask._results.report.options import options_of, unasked_blanks
from hmirt_dask._results.report.parameters import ItemParameters
from hmirt_dask._results.report.sheets import Sheets, sheets_of
from hmirt_dask._results.summary import summary
from hmirt_dask._results.traits import trait_summary
from hmirt_dask._results.verdict import Verdict, verdict
from hmirt_dask._results.wording import in_words
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.fit import cohort_of, design_of, free_draws
from hmirt_dask._store.source import has_scores

_MOST_VALUES, _MOST_HELD = 2**25, 2**26
"""Of draws: those that `structure` unpacks, and those that are held while the checks run."""
_SLOWEST, _MOST_LAMBDAS = 2, 3


class Trace(NamedTuple):
    """A parameter's (chain, draw) values."""

    draws: np.ndarray
    name: str
    kind: str


class Unusual(NamedTuple):
    """Counts of answer sheets."""

    flagged: int
    judged: int


@dataclass
class Checked:
    """What takes the cohort.

    persons, pairs, tests  From `person_fit`, `pair_fit` and `trait_fit`.
    options                From `options_of`.
    carried, unread        The cohort's further columns, and the table's others.
    blanks                 How many of a keyed test's were read as missing, for want of a choice.
    simulated              From `summary`, if the cohort has true parameters.
    """

    classical: Classical
    options: pd.DataFrame
    persons: xr.Dataset
    pairs: xr.Dataset
    tests: xr.Dataset
    dif: Dif | None
    carried: list[str]
    unread: list[str]
    blanks: int
    simulated: xr.Dataset | None

    @property
    def unusual(self) -> Unusual:
        judged = np.isfinite(self.persons["lz"].values)
        return Unusual(int(self.persons["flagged"].sum()), int(judged.sum()))


@dataclass
class Opening:
    """What any fit has. `chains` and `draws` count all, though `fit` may have been thinned."""

    fit: xr.DataTree
    design: Design
    cohort: Cohort | None
    exam: Exam
    verdict: Verdict
    chains: int
    draws: int
    left_out: dict[str, list[str]]


@dataclass
class Findings(Opening):
    """What a fit with usable draws has.

    traits     From `trait_summary`.
    scores     By trait, for those that have any.
    items      From `item_fit`; without the cohort, only its curves, information and flags.
    structure  In words, if the model leaves it to the data, or `misses_pairs` of traits.
    checked    None without the cohort.
    """

    parameters: ItemParameters
    traces: list[Trace]
    traits: xr.Dataset
    population: Population | None
    scores: dict[str, TraitScores]
    items: xr.Dataset = field(default_factory=xr.Dataset)
    structure: str = ""
    misses_pairs: bool = False
    checked: Checked | None = None
    sheets: Sheets | None = None


def describe(fit: xr.DataTree, moved: PathLike | None) -> Opening:
    """All that takes every draw. `moved` is the cohort's new place. `check` adds the rest."""
    if (cohort := _cohort(fit, moved)) is not None:
        fit = fit.copy()
        fit.attrs = fit.attrs | {"cohort_url": cohort.url}
    design, free, sizes = design_of(fit), free_draws(fit), fit["posterior"].sizes
    opening = Opening(
        fit=_lightened(fit) if sum(x.size for x in free.values()) > _MOST_HELD else fit,
        design=design,
        cohort=cohort,
        exam=Exam.of(fit, design, cohort),
        verdict=verdict(fit),
        chains=sizes["chain"],
        draws=sizes["draw"],
        left_out=left_out(fit, design, cohort),
    )
    if not opening.draws or not all(np.isfinite(x.sum()) for x in free.values()):
        return opening
    return Findings(
        **vars(opening),
        parameters=ItemParameters(fit),
        traces=_traces(
            design, free, opening.verdict.convergence.ess, opening.verdict.convergence.r_hat
        ),
        traits=trait_summary(fit),
        population=population_of(fit, design, cohort),
        scores={x.trait: x for x in binned_scores(fit, design.traits)} if has_scores(fit) else {},
    )


def check(found: Findings, where: dict[str, Any], show: bool) -> None:
    """Fill in the fields from `items` on. `where` has the engine's options."""
    if found.design.n_first > 1:
        structure = structure_table(_for_structure(found.fit, found.design))
        found.misses_pairs = bool(structure["missed"].any())
        if found.misses_pairs or structure.attrs["verdict"] != "assumed":
            found.structure = structure.attrs["text"]
    if found.cohort is None:
        found.items = _unchecked_items(found.fit, found.design)
    else:
        with Study(found.fit, found.cohort, where, show) as study:
            found.items, found.checked = _against(study, found)
    if has_scores(found.fit):
        raw = found.checked.classical.raw if found.checked else None
        found.sheets = sheets_of(found.fit, found.cohort, raw)


def _cohort(fit: xr.DataTree, moved: PathLike | None) -> Cohort | None:
    try:
        return cohort_of(fit, moved)
    except InputError as error:
        if moved is not None:
            raise
        log.warning(
            "The report lacks all that takes the answers. %s The option is --cohort.", error
        )
        return None


def _against(study: Study, found: Findings) -> tuple[xr.Dataset, Checked]:
    fit, design = found.fit, found.design
    cohort, show = study.cohort, study.show
    diagnosis = diagnosis_of(study)
    items = item_table(diagnosis, None)
    pairs, tests = pair_table(diagnosis, None), trait_table(diagnosis)
    del diagnosis  # A bank's is large.
    counted = classical(cohort, design, found.parameters.home, fit.attrs["seed"], show)
    return items, Checked(
        classical=counted,
        options=options_of(cohort, design, counted),
        persons=person_table(study, None),
        pairs=pairs,
        tests=tests,
        dif=dif_of(fit, design, cohort, show),
        carried=cohort.columns,
        unread=other_columns(cohort, found.left_out),
        blanks=unasked_blanks(cohort),
        simulated=summary(fit) if "truth" in cohort.about else None,
    )


def _unchecked_items(fit: xr.DataTree, design: Design) -> xr.Dataset:
    draws, flags = Draws(design, thinned(fit)), item_flags(fit)
    axes = item_axes(design, draws.centre())
    items = curves(design, draws.centred(draws.spaced(curve_draws(design))), axes)
    return items.assign(flag=("item", [flags.get(item, "") for item in design.items]))


def _traces(design: Design, free: FreeDraws, ess: np.ndarray, r_hat: np.ndarray) -> list[Trace]:
    """The parameters with the least ESS, the one with the highest R-hat, and the slowest λ."""
    kinds, slowest = labels(design), np.argsort(ess).tolist()
    places = [(kind, k) for kind, own in kinds.items() for k in range(len(own))]
    lambdas = [n for n in slowest if places[n][0] in ("lambda", "correlation")][:_MOST_LAMBDAS]
    chosen = dict.fromkeys([*slowest[:_SLOWEST], *np.argsort(-r_hat)[:1], *lambdas])
    return [
        Trace(free[kind][..., k].copy(), in_words(kinds[kind][k]), kind)
        for kind, k in (places[n] for n in chosen)
    ]


def _lightened(fit: xr.DataTree) -> xr.DataTree:
    """With a copy of the draws that a bank's checks use, so that the others can be let go."""
    light = thinned(fit)
    light["posterior"] = light["posterior"].to_dataset().copy(deep=True)
    return light


def _for_structure(fit: xr.DataTree, design: Design) -> xr.DataTree:
    """`structure` goes through every draw, and holds its correlations."""
    sizes = fit["posterior"].sizes
    each = len(design.traits) ** 2 + len(design.items)
    step = -(-sizes["chain"] * sizes["draw"] * each // _MOST_VALUES)
    return fit.isel(draw=slice(None, None, step))
