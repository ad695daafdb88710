"""Tables that follow from the items alone: raw scores on the scale, and the items' own places."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hmirt_dask._analyses.convergence import warn_unless_converged
from hmirt_dask._analyses.raw_scores import RawScore, answered_forms
from hmirt_dask._analyses.scores.draws import Draws
from hmirt_dask._analyses.study import Study, paths_among
from hmirt_dask._errors import InputError, counted, log, some
from hmirt_dask._files import PathLike
from hmirt_dask._model import values
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.items.table import CategoryRows
from hmirt_dask._model.values import NameMatcher
from hmirt_dask._results.parameters import ItemParameters
from hmirt_dask._results.scales import ReportingScale, enem_scales, linear_scale
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.fit import Source, as_fit, chains_and_draws, cohort_of, design_of, url_of
from hmirt_dask._store.scores import open_scores
from hmirt_dask._store.table_files import check_files, write_csv

Scale = Sequence[float] | str | None
_ByForm = dict[tuple[str, str], RawScore]
Patterns = str | Sequence[str] | None

_FORM_NAME = re.compile("form [0-9]+|english|spanish", re.IGNORECASE)
_MOST_DRAWS = 64
_SAMPLE = 5000
"""Sheets in which forms are looked for. Enough to find one that 1% were given."""
_REACH = 50.0
_HALVINGS = 40
"""An item's place is sought so far from its cuts, to within about 1e-10."""


def conversion(
    fit: Source,
    *,
    items: Patterns = None,
    equate_to: Patterns = None,
    scale: Scale = None,
    csv: PathLike | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Convert raw scores to scale scores, and equate them to those of another form.

    A raw score is the sum of the codes of a first-level trait's items. Its scale score is the EAP
    given that sum alone, under the whole cohort's distribution, and its error includes that of the
    items. An item on several traits is left out, with a warning.

    Parameters
    ----------
    fit : xarray.DataTree or path
        What `fit` returned, or its store.
    items : str or list of str, optional
        Names or patterns of the items of one form. By default each trait has a table for all its
        items or, where hardly anyone answered them all, one for each form that 1% answered.
    equate_to : str or list of str, optional
        The items of a second form, or a name from the column `form`.
    scale : (mean, sd) or "enem", optional
        As for `export`.
    csv : path or URL, optional
        Also write the table here.
    overwrite : bool
        Replace `csv` if it exists.

    Returns
    -------
    xarray.Dataset
        By `row`: the `trait`, the `raw_score`, and its `mean` and `sd`. Then the `form`, if a trait
        has several; and with `equate_to` the `equated` raw score, by IRT true-score equating.

    Examples
    --------
    >>> table = hm.conversion(fit, items="a*", scale=(500, 100)).to_dataframe()
    >>> table["raw_score"].tolist()
    [0.0, 1.0, 2.0, 3.0, 4.0]
    >>> table["mean"].is_monotonic_increasing
    True
    """
    fit = _opened(fit, csv, overwrite)
    # Like an `own` score, a raw score rests on one test, and is shrunk more than a joint one.
    scales = _scales(fit, scale, "own")
    draws = Draws.of(fit)
    forms = _Forms(fit, draws.design)
    first = forms.named(items, "--items") if items else forms.given()
    second = forms.named(equate_to, "--equate-to") if equate_to else {}
    targets = {raw.trait: raw for raw in second.values()}
    if second and not items:
        first = {key: raw for key, raw in first.items() if raw.trait in targets}
    if second and targets.keys() != {raw.trait for raw in first.values()}:
        raise InputError(
            "Forms are equated on the same trait, but the first measures "
            f"{some([trait for trait, _ in first]) or 'none'}, and --equate-to "
            f"{some([trait for trait, _ in second])}."
        )
    tables = []
    for (trait, form), raw in first.items():
        t = raw.trait
        chosen = draws.representative[: min(raw.affordable_draws, _MOST_DRAWS)]
        mean, sd = raw.eap(draws.centred(chosen))
        mean = draws.origin[t] + draws.unit[t] * mean
        columns = {
            "trait": trait,
            "raw_score": raw.scores,
            "mean": scales[t](mean),
            "sd": scales[t].sd(mean, draws.unit[t] * sd),
        }
        if any(name for _, name in first):
            columns["form"] = form
        if second:
            columns["equated"] = raw.equated(targets[t], draws.centre())
        tables.append(pd.DataFrame(columns)[np.isfinite(mean)])
        if (np.diff(tables[-1]["mean"]) < 0).any():
            log.warning(
                "%s: a higher raw score does not always have a higher mean. An item may fall with "
                "the trait, or have more points than it deserves.",
                f"{trait} {form}".strip(),
            )
    return _finished(pd.concat(tables), csv)


class _Forms:
    """A fit's sets of items, as raw scores by the names of their trait and form."""

    def __init__(self, fit: xr.DataTree, design: Design) -> None:
        self._fit = fit
        self._design = design
        self._given: _ByForm | None = None

    def named(self, patterns: str | Sequence[str], option: str) -> _ByForm:
        """By patterns of items, or by the name of a form that was given."""
        matcher = NameMatcher(self._design.items)
        entries = values.names(patterns, option)
        entries = tuple(
            x.strip() for e in entries for x in ([e] if matcher.match(e) else e.split(","))
        )
        for entry in entries:
            if not matcher.match(entry):
                if len(entries) == 1 and (found := self._by_name(entry)):
                    return found
                raise matcher.no_match(entry, option)
        chosen = np.isin(self._design.items, list(matcher.match_all(entries)))
        return {
            (self._design.traits[t], ""): RawScore(self._design, t, items)
            for t, items in self._by_trait(chosen)
        }

    def _by_name(self, name: str) -> _ByForm:
        if not _FORM_NAME.fullmatch(name):
            return {}
        return {key: raw for key, raw in self.given().items() if key[1].lower() == name.lower()}

    def given(self) -> _ByForm:
        """Those that the fitted cohort answered."""
        if self._given is None:
            self._given = dict(self._answered())
        if not self._given:
            raise InputError(
                "The subjects of this fit answered different items, so their raw scores share no "
                "table. Name the items of one form with --items."
            )
        return self._given

    def _answered(self) -> Iterator[tuple[tuple[str, str], RawScore]]:
        design = self._design
        traits = self._by_trait(np.ones(len(design.items), bool))
        if not (cohort := _cohort_at_hand(self._fit)):
            if not self._fit.attrs.get("sparse"):
                log.warning(
                    "The fit's cohort is not at hand, so each table is for all of a trait's items. "
                    "If there were several forms, name one's items with --items."
                )
                yield from (((design.traits[t], ""), RawScore(design, t, x)) for t, x in traits)
            return
        study = Study(self._fit, cohort, {}, show=False)
        sheets = study.read(study.sample_rows(min(cohort.size, _SAMPLE))).sparse()
        for t, items in traits:
            trait = design.traits[t]
            if not (forms := answered_forms(sheets.of_items(items))):
                log.warning("%s has no table, since its subjects answered different items.", trait)
            sets = [[design.items[i] for i in items[form.items]] for form in forms]
            for name, form, own in zip(_form_names(cohort, sets), forms, sets, strict=True):
                if form.share < 1:
                    special = [item for item in own if not all(item in other for other in sets)]
                    log.info(
                        "%s is for whoever answered all of %s, as %.0f%% did%s.",
                        f"The table of {trait} {name}".strip(),
                        counted(len(own), "item"),
                        100 * form.share,
                        f". They include {some(special)}" if special else "",
                    )
                yield (trait, name), RawScore(design, t, items[form.items])

    def _by_trait(self, chosen: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each trait that any of the `chosen` (item,) items measure alone, with those items."""
        alone = _on_one_trait(self._design, chosen, "Raw scores leave out")
        for t in range(self._design.n_first):
            if len(items := np.flatnonzero(alone & self._design.loads[:, t])):
                yield t, items


def _form_names(cohort: Cohort, forms: list[list[str]]) -> list[str]:
    """Enem's go by their language, and others by number. An only form has no name."""
    if len(forms) == 1:
        return [""]
    facts = _enem_facts(cohort)
    languages = [max(facts.get(i, {}).get("language") or "" for i in own) for own in forms]
    if all(languages) and len(set(languages)) == len(forms):
        return languages
    return [f"form {k + 1}" for k in range(len(forms))]


def _enem_facts(cohort: Cohort | None) -> Mapping[str, Any]:
    return cohort.about.get("enem", {}).get("items", {}) if cohort else {}


def enem_columns(cohort: Cohort | None, items: Sequence[str]) -> dict[str, np.ndarray]:
    """The `items`' skills, and their positions in the blue booklet or else in the first with them.

    There are no columns unless `hmirt enem` made the cohort.
    """
    if not (facts := _enem_facts(cohort)):
        return {}
    own = [facts.get(item, {}) for item in items]
    positions = [
        "{colour} {position}".format(**places[0]).strip() if (places := x.get("places")) else ""
        for x in own
    ]
    skills = [x.get("skill") for x in own]
    return {"position": np.array(positions, object), "skill": np.array(skills, float)}


def _on_one_trait(design: Design, chosen: np.ndarray, consequence: str) -> np.ndarray:
    """(item,) bool, of the `chosen` ones. The others are named in a warning."""
    alone = design.loads.sum(axis=1) == 1
    shared = some(np.array(design.items)[chosen & ~alone].tolist())
    if not (chosen & alone).any():
        raise InputError(
            f"This table needs items that measure one trait, and these measure several: {shared}."
        )
    if shared:
        log.warning("%s the items on several traits: %s.", consequence, shared)
    return chosen & alone


def item_map(
    fit: Source,
    *,
    probability: float = 0.65,
    scale: Scale = None,
    csv: PathLike | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Place each item at the score where it is answered right with a given probability.

    The probability includes guessing, as in INEP's maps. An item with more than two categories has
    a place for reaching each one. An item on several traits is left out, and one that is flat,
    falls, or is guessed more often than that has no place. A warning names them.

    Parameters
    ----------
    fit : xarray.DataTree or path
        What `fit` returned, or its store.
    probability : float
        Between 0 and 1. INEP uses 0.65.
    scale : (mean, sd) or "enem", optional
        As for `export`.
    csv : path or URL, optional
        Also write the table here.
    overwrite : bool
        Replace `csv` if it exists.

    Returns
    -------
    xarray.Dataset
        By `row`, with each trait's easiest first: the `trait`, the `item`, the `code` that is to be
        reached, and its `location`. Enem's items also have their booklet `position` and `skill`.

    Examples
    --------
    >>> table = hm.item_map(fit, probability=0.5).to_dataframe()
    >>> table[table["item"] == "c3"]["code"].tolist()
    [1.0, 2.0, 3.0]
    """
    if not 0 < (probability := values.number(probability, "--probability", 0, 1)) < 1:
        raise InputError(f"--probability must lie strictly between 0 and 1, not {probability:g}.")
    fit = _opened(fit, csv, overwrite)
    scales = _scales(fit, scale)
    design = design_of(fit)
    parameters = ItemParameters(fit)
    alone = _on_one_trait(design, np.ones(len(design.items), bool), "The map leaves out")
    item, cut = np.nonzero(design.has_cut & alone[:, None])
    trait = parameters.home[item]
    # The report's Wright map leaves out the same items, as flat or falling.
    slope = np.where(
        np.isnan(parameters.steps[item, cut]), np.nan, parameters.values.a[item, trait]
    )
    theta = _crossings(design, parameters.values, probability)[item, cut] / slope
    names = np.array(design.items, object)[item]
    if unplaced := list(dict.fromkeys(names[np.isnan(theta)])):
        log.warning("No place, as flat, falling or too easily guessed: %s.", some(unplaced))
    location = np.empty_like(theta)
    for t in range(design.n_first):
        # An item may well be harder than the highest score.
        location[trait == t] = scales[t]._replace(ends=(-np.inf, np.inf))(theta[trait == t])
    table = pd.DataFrame(
        {
            "trait": np.array(design.traits, object)[trait],
            "item": names,
            "code": [float(design.codes[i][k + 1]) for i, k in zip(item, cut, strict=True)],
            "location": location,
        }
    )
    table = table.assign(**enem_columns(_cohort_at_hand(fit), names.tolist()))
    return _finished(table.iloc[np.lexsort((theta, trait))], csv)


def _cohort_at_hand(fit: xr.DataTree) -> Cohort | None:
    try:
        return cohort_of(fit)
    except InputError:
        return None


def _crossings(design: Design, values: Parameters, probability: float) -> np.ndarray:
    """(item, cut) the η at which the category above each cut is reached with this `probability`.

    It is found by bisection, as partial credit has no formula. NaN if guessing alone reaches it.
    """
    rows = CategoryRows(design.categories, design.kinds)
    cuts = np.where(design.has_cut, values.cuts, values.cuts[:, :1])
    cut = np.arange(cuts.shape[1])
    above = np.minimum(rows.first[:, None] + 1 + cut, rows.last[:, None])
    eta = cuts.copy()
    step = _REACH + np.ptp(cuts, axis=1, keepdims=True)
    for _ in range(_HALVINGS):
        step = step / 2
        reached = rows.curves(eta, values.cuts, values.c).at_least[above, cut]
        eta += np.where(reached < probability, step, -step)
    return np.where(values.c[:, None] < probability, eta, np.nan)


def _opened(fit: Source, csv: PathLike | None, overwrite: bool) -> xr.DataTree:
    fit = as_fit(fit)
    check_files([csv], overwrite, *paths_among(fit.attrs.get("url")))
    chains_and_draws(fit)  # Refuses a fit that has no draws.
    warn_unless_converged(fit)
    return fit


def _scales(fit: xr.DataTree, scale: Scale, method: str | None = None) -> list[ReportingScale]:
    if line := linear_scale(scale):
        return [line] * len(design_of(fit).traits)
    return enem_scales(open_scores(url_of(fit)), method)


def _finished(table: pd.DataFrame, csv: PathLike | None) -> xr.Dataset:
    columns = {str(name): column.to_numpy() for name, column in table.items()}
    if csv:
        write_csv(csv, [columns])
    return xr.Dataset({name: ("row", column) for name, column in columns.items()})
