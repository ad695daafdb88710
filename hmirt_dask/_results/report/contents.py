"""All that a report says about a fit, computed once and as data."""

import math
import tomllib
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hmirt_dask._analyses.checks.dimensions import structure_table
from hmirt_dask._analyses.checks.items import check_items, item_curves
from hmirt_dask._analyses.checks.overall import overall_fit
from hmirt_dask._analyses.checks.persons import person_statistics
from hmirt_dask._analyses.checks.view import dependent_pairs
from hmirt_dask._analyses.classical import (
    RawScores,
    unasked_blanks,
)
from hmirt_dask._analyses.convergence import Convergence, FreeDraws
from hmirt_dask._analyses.findings.slopes import Flags, slope_flags
from hmirt_dask._analyses.loadings import factor_draws
from hmirt_dask._analyses.scores.draws import Draws, thinned
from hmirt_dask._analyses.study import Study
from hmirt_dask._errors import InputError, log, some
from hmirt_dask._files import PathLike
from hmirt_dask._messages import language, localized, tr, tr_plural, translatable
from hmirt_dask._model.design import Design
from hmirt_dask._model.labels import STRUCTURAL_KINDS, Label, labels
from hmirt_dask._model.values import NameMatcher
from hmirt_dask._results.drawing import area_names, short
from hmirt_dask._results.parameters import ItemParameters, PopulationSummary
from hmirt_dask._results.report.groups import DifSearch, GroupRequest, GroupResults, search_for_dif
from hmirt_dask._results.report.scale import PageScale, ScoresInPoints
from hmirt_dask._results.scores import (
    StoredScores,
    binned_scores,
    measured,
    trait_summary,
)
from hmirt_dask._results.summary import summary
from hmirt_dask._results.verdict import verdict
from hmirt_dask._store.background import Column
from hmirt_dask._store.cohort import CHUNK, Cohort
from hmirt_dask._store.fit import cohort_of, design_of, free_draws, has_scores

CLASS = 200
"""Up to so many subjects are listed by name, and told what so few can show."""
EXCLUDED = translatable("Excluded by the model")
NOBODY_RIGHT = translatable("Nobody answered it correctly")
_LANGUAGES = {"English": translatable("English"), "Spanish": translatable("Spanish")}
"""Of Enem's items in a foreign language."""
_ALIKE = 0.8
"""Raw scores can be compared if nine sheets in ten offer this share of the longest's points."""
_MOST_VALUES = 2**25
_MOST_HELD = 2**26
"""Of draws: those that `structure` unpacks, and those that are held while the checks run."""
_CHECKED_AN_ITEM = 200_000
"""Answers, beyond which items and sheets are checked on a sample. They give an RMSD to 0.001."""
_SLOWEST = 2
_MOST_LAMBDAS = 3
"""Traces: of the parameters that are slowest to mix, and of the slowest between traits."""


class Exam:
    """What the page calls things: those who sat the test, its traits, and its items' places.

    size    Subjects in the cohort.
    enem    What the importer of Enem recorded, if it made the cohort.
    """

    def __init__(self, fit: xr.DataTree, design: Design, cohort: Cohort | None) -> None:
        self.enem: dict[str, Any] = cohort.about.get("enem", {}) if cohort else {}
        scored = fit["scores"].sizes.get("subject", 0) if "scores" in fit.children else 0
        self.size: int = cohort.size if cohort else max(scored, fit.attrs["subjects"])
        self._traits = design.traits
        self._is_class = self.size <= CLASS and not design.graded.all()

    @cached_property
    def areas(self) -> dict[str, str]:
        return area_names(self._traits, sure=bool(self.enem))

    @cached_property
    def titles(self) -> dict[str, str]:
        """By trait."""
        areas = self.areas
        return {t: f"{areas[t]} ({t})" if t in areas else short(t, 40) for t in self._traits}

    @property
    def person(self) -> str:
        return self._noun(1)

    @property
    def people(self) -> str:
        return self._noun(2)

    def count(self, people: int) -> str:
        """Such as "30 pupils"."""
        return f"{localized(people, ',')} {self._noun(people)}"

    def _noun(self, count: int) -> str:
        if self.areas:
            return tr_plural("candidate", "candidates", count)
        if self._is_class:
            return tr_plural("pupil", "pupils", count)
        return tr_plural("subject", "subjects", count)

    def places(self, item: str) -> list[str]:
        """An Enem item's position in the booklet of each colour, blue first."""
        facts = self.enem.get("items", {}).get(item, {})
        places = [f"{p['colour'].capitalize()} {p['position']}" for p in facts.get("places", [])]
        if places and facts.get("language"):
            places[0] += f" ({tr(_LANGUAGES[facts['language']])})"
        return [short(place.strip(), 40) for place in places]

    def map_labels(self, items: list[str]) -> tuple[list[str], str]:
        """Short names for a map, and the colour of the booklet in which bare positions lie.

        An Enem item goes by its position. If two share one, their names follow.
        """
        facts = self.enem.get("items", {})
        booklets = {
            item: (facts[item]["area"], places[0]["colour"].capitalize())
            for item in items
            if (places := facts.get(item, {}).get("places"))
        }
        if not booklets:
            return items, ""
        ((usual, _),) = Counter(booklets.values()).most_common(1)
        positions = {}
        for item, booklet in booklets.items():
            words = [own for own, other in zip(booklet, usual, strict=True) if own != other]
            words.append(str(facts[item]["places"][0]["position"]))
            if tongue := facts[item].get("language"):
                words.append(tr(_LANGUAGES[tongue])[:3])
            positions[item] = " ".join(words)
        uses = Counter(positions.values())
        labels = {item: x if uses[x] == 1 else f"{x} ({item})" for item, x in positions.items()}
        return [labels.get(item, item) for item in items], usual[1]

    def named(self, item: str) -> str:
        """For a sentence."""
        if not (places := self.places(item)):
            return short(item, 40)
        return f"{item} ({self.enem['items'][item]['area']}, {places[0]})"

    def listed(self, items: list[str], most: int = 6) -> str:
        return some([*map(self.named, items[:most]), *items[most:]], most)


def left_out(fit: xr.DataTree, design: Design, cohort: Cohort | None) -> dict[str, list[str]]:
    """The items that the fit lacks, by reason. Without the cohort, the model's own patterns."""
    exclude = tomllib.loads(fit.attrs["model"]).get("exclude", [])
    patterns = [exclude] if isinstance(exclude, str) else exclude
    if cohort is None:
        return {EXCLUDED: patterns} if patterns else {}
    fitted = set(design.items)
    by_reason = defaultdict(list)
    absent = [item for item in cohort.items if item not in fitted]
    dropped = [name for name in cohort.about.get("dropped", ()) if name not in cohort.columns]
    excluded = NameMatcher([*absent, *dropped]).match_all(patterns) - {
        cohort.about.get("id_column")
    }
    dichotomous = not design.graded.all()
    for item in absent:
        codes = list(cohort.observed[item])
        by_reason[EXCLUDED if item in excluded else _reason(codes, dichotomous)].append(item)
    by_reason[EXCLUDED] += [name for name in dropped if name in excluded]
    by_reason[translatable("Annulled by INEP")] = cohort.about.get("enem", {}).get("annulled", [])
    return {reason: items for reason, items in by_reason.items() if items}


def _reason(codes: list[float], dichotomous: bool) -> str:
    if len(codes) > 1:
        return translatable("On none of the model's traits")
    if not codes:
        return translatable("Nobody answered it")
    if dichotomous and codes == [0]:
        return NOBODY_RIGHT
    if dichotomous and codes == [1]:
        return translatable("Everyone answered it correctly")
    return translatable("Everyone gave the same answer")


class SubjectScores(NamedTuple):
    """Single subjects' scores: all of a class, or a sample of a large cohort.

    ids        Only of a class.
    score, sd  (subject, trait) NaN where nothing on the trait was answered.
    raw        Of the same subjects, if the cohort is at hand.
    """

    ids: list[str]
    score: np.ndarray
    sd: np.ndarray
    raw: RawScores | None


class RawBesideScores(NamedTuple):
    """Raw scores in points, or if the sheets differ too much in length for that, in per cent.

    `most` is what the typical sheet offers.
    """

    raw: np.ndarray
    score: np.ndarray
    most: float
    in_points: bool


def subject_scores(
    scores: StoredScores, cohort: Cohort | None, raw: RawScores | None
) -> SubjectScores | None:
    size = scores.stored.sizes["subject"]
    first = scores.stored["subject"][:CHUNK].values.tolist()
    if cohort and (size, first) != (cohort.size, cohort.subjects(0, CHUNK).tolist()):
        raw = None  # The fit's subjects were selected.
    if not size or (raw is None and size > CLASS):
        return None
    rows = np.arange(size) if raw is None else raw.rows
    parts = []
    for run, block in scores.blocks(["mean", "sd"]):
        own = rows[(rows >= run.start) & (rows < run.stop)] - run.start
        known = measured(block)[own]
        parts.append([np.where(known, block[k].values[own], np.nan) for k in ("mean", "sd")])
    score, sd = np.hstack(parts)
    return SubjectScores(first if size <= CLASS else [], score, sd, raw)


def raw_beside_scores(subjects: SubjectScores | None, trait: int) -> RawBesideScores | None:
    """Of those who answered anything on a first-level trait."""
    if subjects is None or subjects.raw is None:
        return None
    given = subjects.raw.most[:, trait] > subjects.raw.least[:, trait]
    given &= np.isfinite(subjects.score[:, trait])
    if not given.any():
        return None
    points, least, most = (x[given, trait].astype(float) for x in subjects.raw[1:])
    shorter, longest = np.quantile(most, [0.1, 0.99])
    if shorter >= _ALIKE * longest:
        return RawBesideScores(points, subjects.score[given, trait], float(np.median(most)), True)
    percent = np.round(100 * (points - least) / (most - least))
    return RawBesideScores(percent, subjects.score[given, trait], 100, False)


class TracedParameter(NamedTuple):
    """A parameter's (chain, draw) values."""

    draws: np.ndarray
    label: Label


class CohortChecks:
    """What takes the cohort.

    items, flags, traits  As in `ItemChecks`, and so is `classical`.
    overall               From `model_fit`.
    share                 Of the subjects, on which those and `persons` rest.
    pairs                 Those that are dependent.
    carried               The cohort's further columns that the fit and the page make no use of.
    unread                The table's columns that the import took as no item, id or column.
    blanks                How many of a keyed test's were read as missing, for want of a choice.
    simulated             From `summary`, if the cohort has true parameters.
    """

    def __init__(self, study: Study, excluded: list[str], tongue: str) -> None:
        design = study.design
        cohort = study.cohort
        self.share = study.subjects_for(_CHECKED_AN_ITEM * len(design.items)) / cohort.size
        checks = check_items(study, share=self.share)
        self.items, self.flags, pairs, self.traits, self.classical = checks
        self.pairs = dependent_pairs(pairs)
        columns = person_statistics(study, self.share)
        self.persons = xr.Dataset({name: ("subject", x) for name, x in columns.items()})
        self.unusual_sheets = int(self.persons["flagged"].sum())
        self.tested_sheets = int(self.persons["lz"].count())
        with language(tongue):
            self.overall = overall_fit(study)
        self.carried = [
            name
            for name in cohort.columns
            if not name.startswith(("official_", "true_")) and name not in design.regression.columns
        ]
        used = {*cohort.columns, cohort.about.get("id_column"), *excluded}
        self.unread = [name for name in cohort.about.get("dropped", ()) if name not in used]
        self.blanks = unasked_blanks(cohort)
        self.simulated = summary(study.fit) if "truth" in cohort.about else None


class Overview:
    """What any fit has. `verdict` is of all its draws, though `fit` may have been thinned."""

    def __init__(self, fit: xr.DataTree, cohort: Cohort | None) -> None:
        is_large = sum(draws.size for draws in free_draws(fit).values()) > _MOST_HELD
        self.fit = _lightened(fit) if is_large else fit
        self.design = design_of(fit)
        self.cohort = cohort
        self.exam = Exam(fit, self.design, cohort)
        self.verdict = verdict(fit)
        self.left_out = left_out(fit, self.design, cohort)


class Contents(Overview):
    """What a fit with usable draws has. What takes all of them comes first, the rest in `check`.

    trait_order  The traits' numbers, upper ones first.
    traits       From `trait_summary`.
    scores       By trait, for those that have any. Like `population`, they are in points.
    parameters   In θ.
    items        From `item_fit`; without the cohort, only its curves and information.
    structure    From `structure`, if there are several first-level traits.
    checked      None without the cohort.
    modelled     The groups of the model's population, and everyone.
    compared     The groups that the user named.
    dif          Between the `compared` groups, or else the `modelled` ones.
    """

    items: xr.Dataset
    flags: Flags
    structure: xr.Dataset | None = None
    checked: CohortChecks | None = None
    subjects: SubjectScores | None = None
    population: PopulationSummary | None = None
    modelled: GroupResults | None = None
    compared: GroupResults | None = None
    dif: DifSearch | None = None

    def __init__(
        self, fit: xr.DataTree, cohort: Cohort | None, scale: Sequence[float] | str | None
    ) -> None:
        super().__init__(fit, cohort)
        self.scale = PageScale(fit, scale)
        design = self.design
        upper = reversed(range(design.n_first, len(design.traits)))
        self.trait_order = [*upper, *range(design.n_first)]
        self.parameters = ItemParameters(fit)
        self.traces = _traces(design, free_draws(fit), self.verdict.convergence)
        self.traits = trait_summary(fit)
        self.loadings = factor_draws(fit).loading.mean(axis=0)
        if design.regression.places:
            self.population = PopulationSummary(fit, cohort, self.scale.put_in_points)
            column = design.regression.group_column or ""
            self.modelled = GroupResults.of_model(self.population, column, self.exam.size)
        binned = []
        if has_scores(fit):
            binned = binned_scores(ScoresInPoints(fit, self.scale), design.traits)
        self.scores = {scores.trait: scores for scores in binned}

    def check(self, where: dict[str, Any], show: bool, tongue: str, groups: GroupRequest) -> None:
        """`where` has the engine's options. `tongue` is the page's language."""
        fit = self.fit
        if self.design.n_first > 1:
            with language(tongue):
                self.structure = structure_table(_for_structure(fit, self.design))
        raw = None
        if self.cohort is None:
            self.items = item_curves(Draws(self.design, thinned(fit)))
            self.flags = slope_flags(fit)
        else:
            excluded = self.left_out.get(EXCLUDED, [])
            with Study(fit, self.cohort, where, show) as study:
                if by := groups.options.by:
                    self.compared = GroupResults.estimated(study, groups, self.scale.by_trait)
                if shown := self.compared or self.modelled:
                    self.dif = search_for_dif(study, by, shown)
                self.checked = CohortChecks(study, excluded, tongue)
            self.items = self.checked.items
            self.flags = self.checked.flags
            raw = self.checked.classical.raw
        if has_scores(fit):
            self.subjects = subject_scores(ScoresInPoints(fit, self.scale), self.cohort, raw)


def describe(
    fit: xr.DataTree,
    moved: PathLike | None,
    scale: Sequence[float] | str | None = None,
    by: Sequence[str] = (),
) -> Overview:
    """`moved` is the cohort's new place. It must carry the columns `by`."""
    if (cohort := cohort_of(fit, moved) if by else _cohort(fit, moved)) is not None:
        for name in by:
            Column(cohort, name, "--by")
        fit = fit.copy()
        fit.attrs = fit.attrs | {"cohort_url": cohort.url}
    is_finite = all(np.isfinite(draws.sum()) for draws in free_draws(fit).values())
    if fit["posterior"].sizes["draw"] and is_finite:
        return Contents(fit, cohort, scale)
    return Overview(fit, cohort)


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


def _traces(design: Design, free: FreeDraws, convergence: Convergence) -> list[TracedParameter]:
    """The parameters with the least ESS, the one with the highest R-hat, and the slowest λ."""
    kinds = labels(design)
    slowest = np.argsort(convergence.ess).tolist()
    places = [(kind, k) for kind, own in kinds.items() for k in range(len(own))]
    lambdas = [n for n in slowest if places[n][0] in STRUCTURAL_KINDS][:_MOST_LAMBDAS]
    chosen = dict.fromkeys([*slowest[:_SLOWEST], *np.argsort(-convergence.r_hat)[:1], *lambdas])
    return [
        TracedParameter(free[kind][..., k].copy(), kinds[kind][k])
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
    step = math.ceil(sizes["chain"] * sizes["draw"] * each / _MOST_VALUES)
    return fit.isel(draw=slice(None, None, step))
