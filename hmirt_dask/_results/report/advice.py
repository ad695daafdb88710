"""What was found and what to do, in the words with which the page opens.

Each sentence stands whole, with named fields, so that a catalogue of messages can take it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hmirt_dask._analyses.checks import persons
from hmirt_dask._analyses.checks.dimensions import TREE_MISFITS, missed_advice
from hmirt_dask._analyses.checks.view import pairs_advice
from hmirt_dask._analyses.findings.dimensionality import OwnTrait
from hmirt_dask._errors import counted, some
from hmirt_dask._model.regression import NO_VALUE, Regression, linked_traits
from hmirt_dask._results.drawing import short
from hmirt_dask._results.parameters import PopulationSummary, PosteriorSummary
from hmirt_dask._results.report.contents import CLASS, NOBODY_RIGHT, CohortChecks, Contents
from hmirt_dask._results.report.items import DISTRACTOR, ItemListing
from hmirt_dask._results.report.tables import (
    FEWEST_FOR_RELIABILITY,
    group_name,
    meaning,
    number,
    span,
)
from hmirt_dask._results.verdict import DriftedAnchors, Verdict
from hmirt_dask._results.wording import RESUME, finding_message, remedy_text

_RELIABLE = {
    0.9: (
        "That is high enough for decisions on one {person}.",
        "The lowest, in {trait}, is high enough for decisions on one {person}.",
    ),
    0.8: (
        "That is enough to tell {people} apart, but not those who lie close together.",
        "The lowest, in {trait}, is enough to tell {people} apart, but not those who lie close "
        "together.",
    ),
    0.7: (
        "That is enough for groups, and a rough guide to one {person}.",
        "The lowest, in {trait}, is enough for groups, and a rough guide to one {person}.",
    ),
    -np.inf: (
        "That is too low for decisions on one {person}.",
        "The lowest, in {trait}, is too low for decisions on one {person}.",
    ),
}
"""The usual rules of thumb, by the least reliability that each takes. Here and in the next two, a
pair has the sentence for a model of one trait, and that for several."""
_TARGETING = {
    "hard": (
        "Most items are hard for these {people}, so the weaker ones are measured less well.",
        "Most items of {traits} are hard for these {people}, so the weaker ones are measured less "
        "well.",
    ),
    "easy": (
        "Most items are easy for these {people}, so the abler ones are measured less well.",
        "Most items of {traits} are easy for these {people}, so the abler ones are measured less "
        "well.",
    ),
}
_TWO_GROUPS = {
    "above": (
        "The mean of {group} is {gap:.2f} above that of {base} (95% interval of the difference: "
        "{interval}).",
        "The mean of {group} on {trait} is {gap:.2f} above that of {base} (95% interval of the "
        "difference: {interval}).",
    ),
    "below": (
        "The mean of {group} is {gap:.2f} below that of {base} (95% interval of the difference: "
        "{interval}).",
        "The mean of {group} on {trait} is {gap:.2f} below that of {base} (95% interval of the "
        "difference: {interval}).",
    ),
}
_SCALES = {
    "own": (
        "On the scale of scores, 0 is the mean of these {people}, and 1 is one standard deviation "
        "(SD) above it.",
        "On the scale of scores, 0 is the mean of the group {group}, and 1 is one standard "
        "deviation (SD) above it.",
    ),
    "partly linked": (
        "A trait with fixed items is on their scale. On the others, 0 is the mean of these "
        "{people}, and 1 is one standard deviation (SD) above it.",
        "A trait with fixed items is on their scale. On the others, 0 is the mean of the group "
        "{group}, and 1 is one standard deviation (SD) above it.",
    ),
}
"""Without a reference group, and with one."""
_FAULTS = {
    "negative": (
        "{count} working backwards.",
        "Abler {people} do worse on {items}.",
        "Check the key and the wording. Exclude a faulty item, and fit again.",
    ),
    DISTRACTOR: (
        "{count} with a distractor that draws the abler.",
        "The key holds up among the very ablest, but a wrong option misleads the next best on "
        "{items}.",
        "Read that option, which the table of options marks. Exclude the item if it is unfair.",
    ),
    "misfit": (
        "{count} with misfit.",
        "The answers stray from the model's curve on {items}.",
        "Look at each curve, and read the item for a second defensible answer or a trap.",
    ),
    "flat": (
        "{count} adding little.",
        "Strong and weak {people} do about equally well on {items}.",
        "Such an item hardly moves the scores. Rewrite or replace it for the next test.",
    ),
}
"""By flag, the most pressing first: a head, a text and an action."""
_MOST_KEYS = 5
_OFF_TARGET = 1.0
"""A gap between the median difficulty and the mean score, in SDs, that is worth a word."""
_MANY_UNUSUAL = 2
"""Times the share that chance flags."""


class Remark(NamedTuple):
    """`anchor` is the id of the section with the evidence."""

    head: str
    text: str
    anchor: str
    action: str = ""


def remedies(verdict: Verdict) -> list[str]:
    """What to do about a fit that is unfinished or has not converged."""
    texts = [remedy_text(remedy) for remedy in verdict.remedies]
    return [_sentence(text) for text in (texts if verdict.finished else [RESUME, *texts])]


def _sentence(text: str) -> str:
    return short(text[0].upper() + text[1:], 1500)


def to_act_on(contents: Contents, items: ItemListing) -> Iterator[Remark]:
    """The most pressing first."""
    yield from _keys(contents, items)
    for finding in contents.verdict.findings:
        head, text = finding_message(finding)
        anchor = "drift" if isinstance(finding, DriftedAnchors) else ""
        yield Remark(_sentence(head), short(text, 1500), anchor)
    if contents.structure is not None and contents.structure["missed"].any():
        text = missed_advice(contents.structure)
        yield Remark(f"{TREE_MISFITS}:", short(text, 1500), "scores")
    if contents.checked:
        yield from _guessing(contents, contents.checked)
    yield from _faults(contents, items)
    if contents.checked:
        yield from _dependence(contents, contents.checked)
        yield from _dif(contents, contents.checked)


def _keys(contents: Contents, items: ItemListing) -> Iterator[Remark]:
    exam = contents.exam
    people = exam.people
    likely = items.likely_keys
    if likely:
        text = []
        for name, label in list(likely.items())[:_MOST_KEYS]:
            item = exam.named(name)
            key = items.keys.get(name, "otherwise")
            text.append(f"{item} is keyed {key}, but the likely right answer is {label}.")
        if more := len(likely) - len(text):
            text.append(f"The table of options has {more:,} more.")
        text.append(f"That goes by what the abler {people} chose.")
        count = counted(len(likely), "item")
        yield Remark(
            f"The key seems wrong for {count}.",
            " ".join(text),
            "options",
            "Read the item. If the key is wrong, correct it and fit again, since the scores "
            "will change. If the key is right, the item misleads, so exclude it.",
        )
    if names := [item for item in contents.left_out.get(NOBODY_RIGHT, ()) if item not in likely]:
        count = counted(len(names), "item")
        listed = exam.listed(names)
        head = f"{count} that nobody answered correctly."
        yield Remark(head, f"The fit had to leave out {listed}.", "left-out", "Check the key.")


def _faults(contents: Contents, items: ItemListing) -> Iterator[Remark]:
    """An item is named once, for the most pressing of its faults."""
    told = {*items.likely_keys, *items.named("drifted")}
    for finding in contents.verdict.findings:
        if isinstance(finding, OwnTrait):
            # They only look flat or backwards, and excluding them would lose what they measure.
            told.update(finding.items)
    for flag, (head, text, action) in _FAULTS.items():
        if names := [name for name in items.named(flag) if name not in told]:
            told.update(names)
            if flag == "negative" and not items.keys:
                action += " A statement worded in reverse belongs under `reverse` in the model."
            yield Remark(
                head.format(count=counted(len(names), "item")),
                text.format(people=contents.exam.people, items=contents.exam.listed(names)),
                "flagged",
                action,
            )


def _dependence(contents: Contents, checked: CohortChecks) -> Iterator[Remark]:
    if len(pairs := checked.pairs):
        names = pairs[["item", "other"]].map(contents.exam.named).values
        listed = some([f"{item} with {other}" for item, other in names], 3)
        count = counted(len(pairs), "pair")
        yield Remark(
            f"{count} of dependent items.",
            f"These go together beyond the traits, which overstates the reliability: {listed}.",
            "pairs",
            pairs_advice(pairs, contents.design),
        )


def _dif(contents: Contents, checked: CohortChecks) -> Iterator[Remark]:
    if checked.dif and (names := list(checked.dif.flagged["item"].unique())):
        count = counted(len(names), "item")
        people = contents.exam.people
        listed = contents.exam.listed(names)
        yield Remark(
            f"{count} working differently between groups (DIF).",
            f"Equally able {people} of different groups fare differently on {listed}.",
            "dif",
            "Have someone who knows the content read them for bias. Exclude any that is unfair.",
        )


def _guessing(contents: Contents, checked: CohortChecks) -> Iterator[Remark]:
    if not (titles := [contents.exam.titles[t.trait] for t in checked.traits if t.has_guessing]):
        return
    text = "Even the weakest get items right, which the model does not allow for."
    if contents.design.n_first > 1:
        traits = some(titles, 5)
        text = f"Even the weakest get items right in {traits}, which the model does not allow for."
    if any(trait.either for trait in checked.traits):
        text += " A skewed population may explain that as well."
    action = (
        "If the items can be guessed, set `guessing = true` in the model and fit again, before "
        "you act on any item's misfit."
    )
    yield Remark("The test as a whole calls for guessing.", text, "", action)


def to_know(contents: Contents, items: ItemListing) -> Iterator[Remark]:
    if contents.scores and contents.exam.size >= FEWEST_FOR_RELIABILITY:
        yield _reliability(contents)
    if contents.checked:
        yield _difficulty(contents, contents.checked)
    if contents.population:
        yield from _population(contents, contents.population)
    if contents.exam.size <= CLASS:
        yield _small_class(contents, items)
    elif names := items.named("uncertain"):
        count = counted(len(names), "item")
        text = "They have too few answers, or too few that are not guesses, to show their worth."
        yield Remark(f"{count} that cannot be judged yet.", text, "items")
    if contents.checked:
        yield from _shape(contents, contents.checked)
        yield from _sheets(contents, contents.checked)
    if absent := [item for names in contents.left_out.values() for item in names]:
        count = counted(len(absent), "item")
        listed = contents.exam.listed(absent)
        head = f"{count} left out." if contents.checked else "Items left out."
        yield Remark(head, f"The scores do not count {listed}.", "left-out")


def _reliability(contents: Contents) -> Remark:
    exam = contents.exam
    design = contents.design
    rounded = np.nan_to_num(contents.traits["reliability"].values.round(2))
    first = zip(design.traits[: design.n_first], rounded, strict=False)
    values = {trait: value for trait, value in first if trait in contents.scores}
    weakest = min(values, key=values.__getitem__)
    error = contents.scores[weakest].typical_error
    gap = 1.96 * 2**0.5 * error
    of_one, of_several = next(t for least, t in _RELIABLE.items() if values[weakest] >= least)
    if len(values) > 1:
        text = of_several + (
            " A score there has a standard error of about {error:.2f}, so two that are under "
            "{gap:.1f} apart may differ by luck alone."
        )
    else:
        text = of_one + (
            " A score has a standard error of about {error:.2f}, so two that are under {gap:.1f} "
            "apart may differ by luck alone."
        )
    text = text.format(
        trait=exam.titles[weakest], person=exam.person, people=exam.people, error=error, gap=gap
    )
    reliability = span(values[weakest], max(values.values()))
    return Remark(f"The reliability is {reliability}.", text, "scores")


def _difficulty(contents: Contents, checked: CohortChecks) -> Remark:
    counts = checked.classical
    given = counts.answered > 0
    shares = counts.proportion[given]
    mean = np.average(shares, weights=counts.answered[given])
    extremes = span(shares.min(), shares.max())
    text = [f"By item it is {extremes}."]
    if (each := counts.answered.sum() / contents.exam.size) < len(given) / 2:
        person = contents.exam.person
        answers = counted(int(np.median(counts.answered)), "answer")
        text.append(
            f"A {person} answered {each:,.0f} items on average, and the median item has {answers}."
        )
    text += _targeting(contents)
    if contents.design.graded.all():
        return Remark(f"The mean share of the points is {mean:.2f}.", " ".join(text), "items")
    return Remark(f"The mean proportion correct is {mean:.2f}.", " ".join(text), "items")


def _targeting(contents: Contents) -> Iterator[str]:
    """A sentence on the traits whose items are too hard, and one on those too easy."""
    design = contents.design
    parameters = contents.parameters
    off_target: dict[str, list[str]] = {}
    for t, trait in enumerate(design.traits[: design.n_first]):
        own = parameters.difficulty[(parameters.home == t) & np.isfinite(parameters.difficulty)]
        if len(own) and trait in contents.scores:
            gap = np.median(own) - contents.scores[trait].mean
            if abs(gap) > _OFF_TARGET:
                kind = "hard" if gap > 0 else "easy"
                off_target.setdefault(kind, []).append(contents.exam.titles[trait])
    for kind, titles in off_target.items():
        of_one, of_several = _TARGETING[kind]
        sentence = of_several if design.n_first > 1 else of_one
        yield sentence.format(traits=some(titles, 5), people=contents.exam.people)


def _population(contents: Contents, population: PopulationSummary) -> Iterator[Remark]:
    design = contents.design
    order = contents.trait_order
    # An only trait goes unnamed.
    titles = list(contents.exam.titles.values()) if len(order) > 1 else [""]
    for t in np.compress(linked_traits(design)[order], order)[:1]:
        yield _linked_mean(population, t, titles[t])
    top = order[0]
    if len(population.groups) > 1:
        yield _groups(design.regression, population, top, titles[top])
    if design.regression.terms:
        yield _effects(design.regression, population.effect.at((slice(None), top)), titles[top])


def _linked_mean(population: PopulationSummary, t: int, trait: str) -> Remark:
    estimate = population.mean.at((-1, t))
    mean = number(estimate.mean.item(), 2)
    interval = span(estimate.lower.item(), estimate.upper.item())
    sd = population.sd.mean[-1, t]
    return Remark(
        f"This cohort's mean on {trait} is {mean}." if trait else f"This cohort's mean is {mean}.",
        f"That is on the scale of the fixed items, with a 95% interval of {interval}. Its SD is "
        f"{sd:.2f}.",
        "groups",
    )


def _groups(regression: Regression, population: PopulationSummary, t: int, trait: str) -> Remark:
    names = [short(group_name(regression, label), 40) for label in population.groups]
    gaps = population.difference.at((slice(len(names)), t))
    base = names[population.base]
    if len(names) == 2:
        differ = gaps.is_clear.any()
        gap = gaps.at(1 - population.base)
        of_one, of_several = _TWO_GROUPS["above" if gap.mean > 0 else "below"]
        text = (of_several if trait else of_one).format(
            group=names[1 - population.base],
            trait=trait,
            gap=abs(gap.mean),
            base=base,
            interval=span(gap.lower.item(), gap.upper.item()),
        )
    else:
        compared = len(names) - 1
        # Among many groups, some interval leaves out 0 by chance. Hence Bonferroni's bound.
        differ = (np.abs(gaps.mean) > -ndtri(0.025 / compared) * gaps.sd).any()
        highest = names[gaps.mean.argmax()]
        lowest = names[gaps.mean.argmin()]
        width = np.ptp(gaps.mean)
        clear = gaps.is_clear.sum()
        text = f"The highest mean, of {highest}, is {width:.2f} above the lowest, of {lowest}."
        if trait:
            text = (
                f"The highest mean on {trait}, of {highest}, is {width:.2f} above the lowest, of "
                f"{lowest}."
            )
        text += (
            f" The difference from {base} is clear for {clear:,} of {compared:,}; chance gives 1 "
            "in 20."
        )
    column = short(regression.group_column, 40)
    if differ:
        return Remark(f"The groups of “{column}” differ.", text, "groups")
    return Remark(f"The groups of “{column}” differ no more than chance explains.", text, "groups")


def _effects(regression: Regression, effect: PosteriorSummary, trait: str) -> Remark:
    """The largest first, but for those of empty cells."""
    terms = regression.terms
    size = np.abs(effect.mean) * [0 if term.level == NO_VALUE else term.scale for term in terms]
    listed = [
        f"{short(terms[k].name, 40)} ({effect.mean[k]:+.2g} "
        f"{short(meaning(regression, terms[k]), 40)})"
        for k in np.argsort(-size)
        if effect.is_clear[k]
    ]
    clear = len(listed)
    total = len(terms)
    head = f"Covariates with a clear effect: {clear:,} of {total:,}."
    if trait:
        head = f"Covariates with a clear effect on {trait}: {clear:,} of {total:,}."
    effects = some(listed, 3)
    return Remark(head, f"With the others held equal: {effects}." if effects else "", "effects")


def _small_class(contents: Contents, items: ItemListing) -> Remark:
    size = contents.exam.size
    people = contents.exam.people
    if contents.design.fixed_item.all():
        text = "The items were calibrated before, so the scores are as sound as in a large cohort."
    else:
        text = (
            "They are enough to see who is ahead, which items were easy or hard, and often a wrong "
            "key. They are too few to calibrate items for later use."
        )
    # The half-widths of 95% intervals, at a proportion of 0.5 and a correlation of 0.
    proportion = min(0.98 / size**0.5, 1)
    correlation = min(1.96 / size**0.5, 1)
    text += (
        f" With other {people} like them, a proportion correct could move by {proportion:.2f}, and "
        f"an item-rest correlation by {correlation:.2f}. Faults seldom show, so an unflagged item "
        "may have one."
    )
    if names := items.named("uncertain"):
        count = counted(len(names), "item")
        text += f" For {count}, flagged uncertain, even the slope is in doubt."
    cohort = counted(size, contents.exam.person)
    return Remark(f"What {cohort} can show.", text, "")


def _shape(contents: Contents, checked: CohortChecks) -> Iterator[Remark]:
    named = [f"{t.shape} on {contents.exam.titles[t.trait]}" for t in checked.traits if t.shape]
    if shapes := some(named, 5):
        text = (
            f"It is {shapes}. That is no fault of the items. Scores keep their order, but are "
            "drawn towards a normal shape."
        )
        yield Remark("The population is not normal.", text, "whole")


def _sheets(contents: Contents, checked: CohortChecks) -> Iterator[Remark]:
    if checked.unusual_sheets > _MANY_UNUSUAL * persons.LEVEL * checked.tested_sheets + 2:
        share = checked.unusual_sheets / checked.tested_sheets
        text = "That is more than chance explains. Look for guessing, haste or slips in marking."
        yield Remark(f"{share:.1%} of the answer sheets are unusual.", text, "persons")
    if checked.blanks:
        count = counted(checked.blanks, "blank")
        person = contents.exam.person
        text = (
            f"So a blank costs a {person} nothing. To count them as wrong, fit the table again "
            "with `--blanks wrong`."
        )
        yield Remark(f"{count} read as missing, not as wrong.", text, "")


def scale_of(contents: Contents) -> str:
    """What a score of 0 and a unit mean."""
    regression = contents.design.regression
    linked = linked_traits(contents.design)
    if linked.all() or contents.design.fixed_item.all():
        return "Scores are on the scale of the fixed items, as they were calibrated before."
    of_cohort, of_group = _SCALES["partly linked" if linked.any() else "own"]
    if regression.reference is None:
        return of_cohort.format(people=contents.exam.people)
    reference = group_name(regression, regression.groups[regression.reference])
    return of_group.format(group=short(reference, 40))
