"""The checks as text, for a terminal."""

import textwrap
from collections.abc import Iterable
from itertools import compress

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hmirt_dask._analyses.checks import items, persons
from hmirt_dask._analyses.checks.pairs import LARGE as LARGE_Q3
from hmirt_dask._analyses.checks.traits import TraitFinding
from hmirt_dask._errors import some
from hmirt_dask._messages import localized, tr
from hmirt_dask._model.design import Design
from hmirt_dask._text import printable

_WIDTH = 100
_MOST_PAIRS = 20
_MOST_ITEMS = 50

_FLAGS = {
    "negative": "abler subjects do worse on it, so check its key",
    "flat": "it hardly tells abler subjects from weaker ones",
    "uncertain": "too few answers, or too few that are not guesses, to tell its slope",
}

NOT_CONVERGED = "Not converged: stuck chains can look like misfit, so settle the fit first."


def traits_text(traits: list[TraitFinding]) -> str:
    """A paragraph for each kind of finding."""
    found = []
    if guessed := [f"{t.trait} ({t.guessing:.2f})" for t in traits if t.has_guessing]:
        found.append(
            "The test as a whole calls for guessing. The items without it would share a lower "
            f"asymptote on {some(guessed)}. If the items can be guessed, set `guessing = true` in "
            "the model and fit again, before you act on any item's misfit."
        )
    named = [
        f"{t.shape} on {t.trait}" + (f" (skewness {t.skewness:.1f})" if t.shape == "skewed" else "")
        for t in traits
        if t.shape
    ]
    if named and any(t.is_free for t in traits):
        found.append(
            f"The population differs from the shape that the fit learnt: it is {some(named)}. "
            "That is no fault of the items. A trait with a parent takes its shape from that, so "
            "fit it by itself to give it its own."
        )
    elif named:
        found.append(
            f"The population is not normal, as the model takes it to be: it is {some(named)}. That "
            "is no fault of the items, which are judged with it allowed for. Scores keep their "
            "order, but are drawn towards a normal shape, the more so on a short test. To learn "
            'the shape, add shape = "free" to [population] in the model and fit again.'
        )
    if either := [t.trait for t in traits if t.either]:
        found.append(
            f"On {some(either)}, guessing and a skewed population explain the answers about "
            "equally well. Go by whether the items can be guessed."
        )
    unjudged = [t.trait for t in traits if np.isnan(t.shape_p)]
    if len(unjudged) < len(traits) and not found:
        found.append("Traits: nothing is amiss in a test as a whole, or in its population.")
    if unjudged:
        found.append(f"Too few answers to judge the test as a whole on {some(unjudged)}.")
    return "\n\n".join(map(wrapped, found))


def wrapped(text: str) -> str:
    return textwrap.fill(printable(text), _WIDTH, break_long_words=False, break_on_hyphens=False)


def overall_text(found: xr.Dataset) -> str:
    """The table of `model_fit` as one paragraph, which the report shows too."""
    figures = {str(name): found[name].item() for name in found.drop_dims("trait")}
    sentences = []
    if figures["pairs"]:
        sentences.append(tr("The model as a whole has an SRMSR of {srmsr:.3f}.", **figures))
    if np.isfinite(figures["rmsea"]):
        sentences.append(
            tr(
                "Its RMSEA is {rmsea:.4f}, with a 90% interval from {rmsea_lower:.4f} to "
                "{rmsea_upper:.4f} ({statistic} = {chi_squared:,.1f}, df = {df:,}, p {p}).",
                statistic=found.attrs["statistic"],
                p=_p_value(figures["p_value"]),
                **figures,
            )
        )
    if np.isfinite(figures["cfi"]):
        sentences.append(tr("CFI is {cfi:.3f}, and TLI {tli:.3f}.", **figures))
    if figures["pairs"]:
        sentences.append(
            tr(
                "That rests on {subjects:,} subjects and {pairs:,} pairs of {items:,} items, with "
                "{pair_subjects:,.0f} subjects a pair. An SRMSR under 0.05 is usually taken as "
                "close, and chance alone gives up to about {chance:.3f} here.",
                chance=figures["pair_subjects"] ** -0.5,
                **figures,
            )
        )
    return " ".join(filter(None, [*sentences, found.attrs["notes"]]))


def _p_value(p: float) -> str:
    return f"< {localized(0.001, '.3f')}" if p < 0.001 else f"= {localized(p, '.3f')}"


def alpha_text(found: xr.Dataset) -> str:
    alphas = found["alpha"].to_series().dropna()
    if not len(alphas):
        return "Cronbach's alpha needs sheets with two or more answers."
    listed = some([f"{trait} {alpha:.3f}" for trait, alpha in alphas.items()], _MOST_ITEMS)
    return f"Cronbach's alpha of the raw scores, unweighted: {listed}."


def dependent_pairs(table: xr.Dataset) -> pd.DataFrame:
    return table.isel(pair=table["flag"].values != "").to_dataframe()


def pairs_advice(pairs: pd.DataFrame, design: Design) -> str:
    """What to do about `dependent_pairs`. A sum must not mix traits, or cancel out."""
    number = {item: i for i, item in enumerate(design.items)}
    one, other = (pairs[side].map(number).to_numpy() for side in ("item", "other"))
    graph = coo_array((np.ones(len(one)), (one, other)), (len(number),) * 2)
    component = connected_components(graph, directed=False)[1]
    sizes = np.bincount(component)
    in_set = sizes[component[one]] > 2
    across = ~in_set & (design.loads[one] != design.loads[other]).any(axis=1)
    opposed = ~in_set & ~across & (pairs["q3"].to_numpy() < 0)
    names = [
        tr("{item} with {other}", item=item, other=other)
        for item, other in pairs[["item", "other"]].values
    ]

    def listed(kind: np.ndarray) -> str:
        return some(list(compress(names, kind)), 3)

    advice = []
    if (alike := ~(in_set | across | opposed)).any():
        advice.append(
            tr(
                "Exclude one item of each such pair ({pairs}), or add the two up as one item.",
                pairs=listed(alike),
            )
        )
    if across.any():
        advice.append(
            tr(
                "The items of each such pair ({pairs}) measure different traits, so keep them "
                "apart. If one repeats the other, exclude it; if it measures both traits, list it "
                "under both.",
                pairs=listed(across),
            )
        )
    if opposed.any():
        advice.append(
            tr(
                "The items of each such pair ({pairs}) run against each other, so a sum would "
                "cancel out. Exclude one.",
                pairs=listed(opposed),
            )
        )
    sets = [
        f"({some([design.items[i] for i in np.flatnonzero(component == k)])})"
        for k in np.flatnonzero(sizes > 2)
    ]
    if sets:
        advice.append(
            tr(
                "The pairs join up in sets, which point to a further trait: {sets}. Read those "
                "items before you exclude any, and give a trait to those that share a topic.",
                sets=some(sets, 3),
            )
        )
    return " ".join(advice)


def pairs_text(table: xr.Dataset, design: Design) -> str:
    flagged = dependent_pairs(table)
    if not len(flagged):
        return f"Pairs of items: none has a Q3 above {LARGE_Q3} and beyond chance."
    head = wrapped(
        f"Dependent pairs: {len(flagged):,}. Their answers go together beyond the traits, which "
        f"inflates their slopes and the reliability. {pairs_advice(flagged, design)}"
    )
    shown = flagged[:_MOST_PAIRS]
    first = _padded("item", shown["item"])
    second = _padded("other", shown["other"])
    values = ["    Q3", *(f"{q3:6.3f}" for q3 in shown["q3"])]
    more = [f"--pairs-csv lists all {len(flagged):,}."] if len(flagged) > _MOST_PAIRS else []
    return "\n".join([head, *map("  ".join, zip(first, second, values, strict=True)), *more])


def items_text(checks: items.ItemChecks) -> str:
    rows = checks.table[["flag", "rmsd", "p_value"]].to_dataframe().assign(**checks.flags)
    flagged = rows[rows["flag"] != ""]
    head = wrapped(
        f"Flagged items: {len(flagged):,} of {len(rows):,}. An item misfits if its RMSD is above "
        f"{items.LARGE}, and the chance of so large a misfit if the model is right is below "
        f"{items.LEVEL}, allowing for the number of items."
    )
    if (share := checks.table.attrs["share"]) < 1:
        head += f"\nThat rests on a random {share:.0%} of the subjects."
    if not len(flagged):
        return head
    more = []
    if len(flagged) > _MOST_ITEMS:
        more.append(f"--items-csv lists all {len(flagged):,}.")
        order = np.lexsort((-flagged["rmsd"].fillna(0), flagged["flag"] == "uncertain"))
        flagged = flagged.iloc[order[:_MOST_ITEMS]]
    more += [f"{flag}: {meaning}." for flag, meaning in _FLAGS.items() if flagged[flag].any()]
    values = [f"{r.rmsd:5.3f}  {r.p_value:7.4f}  {r.flag}" for r in flagged.itertuples()]
    lines = zip(_padded("item", flagged.index), [" RMSD   chance  flag", *values], strict=True)
    return "\n".join([head, *map("  ".join, lines), *more])


def _padded(head: str, names: Iterable[object]) -> list[str]:
    cells = [head, *(printable(str(name)) for name in names)]
    return [cell.ljust(max(map(len, cells))) for cell in cells]


def persons_text(table: xr.Dataset) -> str:
    flagged = int(table["flagged"].sum())
    judged = int(np.isfinite(table["lz"].values).sum())
    return wrapped(
        f"Unusual answer sheets: {flagged:,} of {judged:,} ({flagged / max(judged, 1):.1%}). "
        f"Chance alone flags up to {persons.LEVEL:.0%}, so a flag is no proof of anything."
    )
