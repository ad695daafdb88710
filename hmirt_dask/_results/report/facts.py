"""What is worth knowing of a fit, and calls for no action, in the page's opening words."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from hmirt_dask._analyses.checks import persons
from hmirt_dask._errors import some
from hmirt_dask._messages import localized, tr, tr_plural, translatable
from hmirt_dask._model.regression import NO_VALUE, Regression, linked_traits
from hmirt_dask._results.drawing import short
from hmirt_dask._results.parameters import PopulationSummary, PosteriorSummary
from hmirt_dask._results.report.advice import Remark
from hmirt_dask._results.report.contents import CLASS, CohortChecks, Contents
from hmirt_dask._results.report.groups import GroupResults
from hmirt_dask._results.report.items import ItemListing
from hmirt_dask._results.report.tables import (
    FEWEST_FOR_RELIABILITY,
    group_name,
    meaning,
    number,
    span,
)
from hmirt_dask._results.wording import count_of_items

_RELIABLE = {
    0.9: translatable("high enough for decisions on one {person}"),
    0.8: translatable("enough to tell {people} apart, but not those who lie close together"),
    0.7: translatable("enough for groups, and a rough guide to one {person}"),
    -np.inf: translatable("too low for decisions on one {person}"),
}
"""The usual rules of thumb, by the least reliability that each takes."""
_TARGETING = {
    "hard": (
        translatable(
            "Most items are hard for these {people}, so the weaker ones are measured less well."
        ),
        translatable(
            "Most items of {traits} are hard for these {people}, so the weaker ones are measured "
            "less well."
        ),
    ),
    "easy": (
        translatable(
            "Most items are easy for these {people}, so the abler ones are measured less well."
        ),
        translatable(
            "Most items of {traits} are easy for these {people}, so the abler ones are measured "
            "less well."
        ),
    ),
}
"""For a model of one trait, and for several."""
_SHAPES = {
    "two-humped": translatable("two-humped on {trait}"),
    "skewed": translatable("skewed on {trait}"),
    "heavy-tailed": translatable("heavy-tailed on {trait}"),
    "light-tailed": translatable("light-tailed on {trait}"),
}
_OFF_TARGET = 1.0
"""A gap between the median difficulty and the mean score, in SDs, that is worth a word."""
_MANY_UNUSUAL = 2
"""Times the share that chance flags."""


def to_know(contents: Contents, items: ItemListing) -> Iterator[Remark]:
    if contents.scores and contents.exam.size >= FEWEST_FOR_RELIABILITY:
        yield _reliability(contents)
    if contents.checked:
        yield _difficulty(contents, contents.checked)
    if contents.compared:
        yield from _groups(contents, contents.compared, "by")
    if contents.population:
        yield from _population(contents, contents.population)
    if contents.exam.size <= CLASS:
        yield _small_class(contents, items)
    elif names := items.named("uncertain"):
        head = tr_plural(
            "{count:,} item that cannot be judged yet.",
            "{count:,} items that cannot be judged yet.",
            len(names),
        )
        text = tr(
            "They have too few answers, or too few that are not guesses, to show their worth."
        )
        yield Remark(head, text, "items")
    if contents.checked:
        yield from _shape(contents, contents.checked)
        yield from _sheets(contents, contents.checked)
    if absent := [item for names in contents.left_out.values() for item in names]:
        head = tr_plural("{count:,} item left out.", "{count:,} items left out.", len(absent))
        text = tr("The scores do not count {items}.", items=contents.exam.listed(absent))
        yield Remark(head if contents.checked else tr("Items left out."), text, "left-out")


def _reliability(contents: Contents) -> Remark:
    exam = contents.exam
    design = contents.design
    rounded = np.nan_to_num(contents.traits["reliability"].values.round(2))
    first = zip(design.traits[: design.n_first], rounded, strict=False)
    values = {trait: value for trait, value in first if trait in contents.scores}
    weakest = min(values, key=values.__getitem__)
    error = contents.scores[weakest].typical_error
    rule = next(rule for least, rule in _RELIABLE.items() if values[weakest] >= least)
    fields = {
        "verdict": tr(rule, person=exam.person, people=exam.people),
        "error": number(error, contents.scale.digits),
        "gap": number(1.96 * 2**0.5 * error, max(contents.scale.digits - 1, 0)),
    }
    if len(values) > 1:
        text = tr(
            "The lowest, in {trait}, is {verdict}. A score there has a standard error of about "
            "{error}, so two that are under {gap} apart may differ by luck alone.",
            trait=exam.titles[weakest],
            **fields,
        )
    else:
        text = tr(
            "That is {verdict}. A score has a standard error of about {error}, so two that are "
            "under {gap} apart may differ by luck alone.",
            **fields,
        )
    reliability = span(values[weakest], max(values.values()))
    return Remark(tr("The reliability is {range}.", range=reliability), text, "scores")


def _difficulty(contents: Contents, checked: CohortChecks) -> Remark:
    counts = checked.classical
    given = counts.answered > 0
    shares = counts.proportion[given]
    mean = np.average(shares, weights=counts.answered[given])
    text = [tr("By item it is {range}.", range=span(shares.min(), shares.max()))]
    if (each := counts.answered.sum() / contents.exam.size) < len(given) / 2:
        median = int(np.median(counts.answered))
        text.append(
            tr(
                "A {person} answered {each:,.0f} items on average, and the median item has "
                "{answers}.",
                person=contents.exam.person,
                each=each,
                answers=tr_plural("{count:,} answer", "{count:,} answers", median),
            )
        )
    text += _targeting(contents)
    head = tr("The mean proportion correct is {mean:.2f}.", mean=mean)
    if contents.design.graded.all():
        head = tr("The mean share of the points is {mean:.2f}.", mean=mean)
    return Remark(head, " ".join(text), "items")


def _targeting(contents: Contents) -> Iterator[str]:
    """A sentence on the traits whose items are too hard, and one on those too easy."""
    design = contents.design
    parameters = contents.parameters
    off_target: dict[str, list[str]] = {}
    for t, trait in enumerate(design.traits[: design.n_first]):
        own = parameters.difficulty[(parameters.home == t) & np.isfinite(parameters.difficulty)]
        if len(own) and trait in contents.scores:
            scale = contents.scale.endless(t)
            gap = (np.median(scale(own)) - contents.scores[trait].mean) / scale.unit
            if abs(gap) > _OFF_TARGET:
                kind = "hard" if gap > 0 else "easy"
                off_target.setdefault(kind, []).append(contents.exam.titles[trait])
    for kind, titles in off_target.items():
        of_one, of_several = _TARGETING[kind]
        sentence = of_several if design.n_first > 1 else of_one
        yield tr(sentence, traits=some(titles, 5), people=contents.exam.people)


def _population(contents: Contents, population: PopulationSummary) -> Iterator[Remark]:
    design = contents.design
    order = contents.trait_order
    for t in np.compress(linked_traits(design)[order], order)[:1]:
        yield _linked_mean(contents, population, t)
    top = order[0]
    if contents.modelled:
        yield from _groups(contents, contents.modelled, "groups")
    if design.regression.terms:
        effect = population.effect.at((slice(None), top))
        yield _effects(design.regression, effect, _on_trait(contents, top))


def _on_trait(contents: Contents, t: int) -> str:
    """Such as " on verbal". An only trait goes unnamed."""
    titles = list(contents.exam.titles.values())
    return " " + tr("on {trait}", trait=titles[t]) if titles[1:] else ""


def _linked_mean(contents: Contents, population: PopulationSummary, t: int) -> Remark:
    estimate = population.mean.at((-1, t))
    digits = contents.scale.digits
    return Remark(
        tr(
            "This cohort's mean{on_trait} is {mean}.",
            on_trait=_on_trait(contents, t),
            mean=number(estimate.mean.item(), digits),
        ),
        tr(
            "That is on the scale of the fixed items, with a 95% interval of {interval}. Its SD is "
            "{sd}.",
            interval=span(estimate.lower.item(), estimate.upper.item(), digits),
            sd=number(population.sd.mean[-1, t], digits),
        ),
        "groups",
    )


def _groups(contents: Contents, groups: GroupResults, anchor: str) -> Iterator[Remark]:
    """On the uppermost trait, among the groups that have a difference from the reference."""
    t = contents.trait_order[0]
    others = np.flatnonzero(np.isfinite(groups.difference.mean[:-1, t]))
    if not len(others := others[others != groups.base]):
        return
    names = [short(group_name(groups.column, label), 40) for label in groups.labels]
    gaps = groups.difference.at((others, t))
    base = names[groups.base]
    digits = contents.scale.digits
    if len(others) == 1:
        differ = gaps.is_clear.any()
        gap = gaps.at(0)
        text = tr(
            "The mean of {group}{on_trait} is {gap} {side} that of {base} (95% interval of the "
            "difference: {interval}).",
            group=names[others[0]],
            on_trait=_on_trait(contents, t),
            gap=number(abs(gap.mean.item()), digits),
            side=tr("above") if gap.mean > 0 else tr("below"),
            base=base,
            interval=span(gap.lower.item(), gap.upper.item(), digits),
        )
    else:
        compared = len(others)
        means = groups.mean.mean[:-1, t]
        # Among many groups, some interval leaves out 0 by chance. Hence Bonferroni's bound.
        differ = (np.abs(gaps.mean) > -ndtri(0.025 / compared) * gaps.sd).any()
        text = tr(
            "The highest mean{on_trait}, of {highest}, is {width} above the lowest, of {lowest}. "
            "The difference from {base} is clear for {clear:,} of {compared:,}; chance gives 1 in "
            "20.",
            on_trait=_on_trait(contents, t),
            highest=names[np.nanargmax(means)],
            width=number(np.nanmax(means) - np.nanmin(means), digits),
            lowest=names[np.nanargmin(means)],
            base=base,
            clear=gaps.is_clear.sum(),
            compared=compared,
        )
    column = short(groups.column, 40)
    head = tr("The groups of “{column}” differ.", column=column)
    if not differ:
        head = tr("The groups of “{column}” differ no more than chance explains.", column=column)
    yield Remark(head, text, anchor)


def _effects(regression: Regression, effect: PosteriorSummary, on_trait: str) -> Remark:
    """The largest first, but for those of empty cells."""
    terms = regression.terms
    size = np.abs(effect.mean) * [0 if term.level == NO_VALUE else term.scale for term in terms]
    listed = [
        f"{short(terms[k].name, 40)} ({_signed(effect.mean[k])} "
        f"{short(meaning(regression, terms[k]), 40)})"
        for k in np.argsort(-size)
        if effect.is_clear[k]
    ]
    head = tr(
        "Covariates with a clear effect{on_trait}: {clear:,} of {total:,}.",
        on_trait=on_trait,
        clear=len(listed),
        total=len(terms),
    )
    text = tr("With the others held equal: {effects}.", effects=some(listed, 3)) if listed else ""
    return Remark(head, text, "effects")


def _signed(value: float) -> str:
    """To two digits, but never as a power of ten."""
    return localized(value, "+.2g" if abs(value) < 10 else "+,.0f")


def _small_class(contents: Contents, items: ItemListing) -> Remark:
    exam = contents.exam
    if contents.design.fixed_item.all():
        worth = tr(
            "The items were calibrated before, so the scores are as sound as in a large cohort."
        )
    else:
        worth = tr(
            "They are enough to see who is ahead, which items were easy or hard, and often a wrong "
            "key. They are too few to calibrate items for later use."
        )
    # The half-widths of 95% intervals, at a proportion of 0.5 and a correlation of 0.
    noise = tr(
        "With other {people} like them, a proportion correct could move by {proportion:.2f}, and "
        "an item-rest correlation by {correlation:.2f}. Faults seldom show, so an unflagged item "
        "may have one.",
        people=exam.people,
        proportion=min(0.98 / exam.size**0.5, 1),
        correlation=min(1.96 / exam.size**0.5, 1),
    )
    text = [worth, noise]
    if names := items.named("uncertain"):
        count = count_of_items(len(names))
        text.append(tr("For {items}, flagged uncertain, even the slope is in doubt.", items=count))
    return Remark(tr("What {cohort} can show.", cohort=exam.count(exam.size)), " ".join(text), "")


def _shape(contents: Contents, checked: CohortChecks) -> Iterator[Remark]:
    titles: dict[str, list[str]] = {}
    for found in checked.traits:
        if found.shape:
            titles.setdefault(found.shape, []).append(contents.exam.titles[found.trait])
    if named := [tr(_SHAPES[shape], trait=some(own, 5)) for shape, own in titles.items()]:
        text = tr(
            "It is {shapes}. That is no fault of the items. Scores keep their order, but are "
            "drawn towards a normal shape.",
            shapes="; ".join(named),
        )
        remedy = tr('To learn the shape, add shape = "free" to [population] in the model.')
        text = f"{text} {remedy}"
        if contents.design.free_shape:
            text = tr(
                "It is {shapes}, and differs from the shape that the model has learnt. That is no "
                "fault of the items.",
                shapes="; ".join(named),
            )
        yield Remark(tr("The population is not normal."), text, "whole")


def _sheets(contents: Contents, checked: CohortChecks) -> Iterator[Remark]:
    if checked.unusual_sheets > _MANY_UNUSUAL * persons.LEVEL * checked.tested_sheets + 2:
        share = checked.unusual_sheets / checked.tested_sheets
        yield Remark(
            tr("{share:.1%} of the answer sheets are unusual.", share=share),
            tr("That is more than chance explains. Look for guessing, haste or slips in marking."),
            "persons",
        )
    if checked.blanks:
        head = tr_plural(
            "{count:,} blank read as missing, not as wrong.",
            "{count:,} blanks read as missing, not as wrong.",
            checked.blanks,
        )
        text = tr(
            "So a blank costs a {person} nothing. To count them as wrong, fit the table again "
            "with `--blanks wrong`.",
            person=contents.exam.person,
        )
        yield Remark(head, text, "")


def scale_of(contents: Contents) -> str:
    """What the scores' origin and unit mean."""
    scale = contents.scale
    if not scale.is_enem:
        return _linear_scale(contents)
    text = tr(
        "Scores are on INEP's scale, to which they are linked by rank: they are distributed as "
        "the official scores of these {people}, though single ones differ.",
        people=contents.exam.people,
    )
    if titles := [contents.exam.titles[trait] for trait in scale.unlinked]:
        text += " " + tr(
            "These could not be linked, and are in standard deviations (SDs): {traits}.",
            traits=some(titles),
        )
    return text


def _linear_scale(contents: Contents) -> str:
    regression = contents.design.regression
    linked = linked_traits(contents.design)
    centre, above = contents.scale.by_trait[0](np.arange(2))
    if linked.all() or contents.design.fixed_item.all():
        text = tr("Scores are on the scale of the fixed items, as they were calibrated before.")
        if contents.scale.given:
            text += " " + tr(
                "Its 0 is shown as {centre:g}, and its 1 as {above:g}.", centre=centre, above=above
            )
        return text
    whose = tr("these {people}", people=contents.exam.people)
    if regression.reference is not None:
        reference = group_name(regression.group_column, regression.groups[regression.reference])
        whose = tr("the group {group}", group=short(reference, 40))
    if linked.any():
        return tr(
            "A trait with fixed items is on their scale. On the others, {centre:g} is the mean of "
            "{whom}, and {above:g} is one standard deviation (SD) above it.",
            centre=centre,
            above=above,
            whom=whose,
        )
    return tr(
        "On the scale of scores, {centre:g} is the mean of {whom}, and {above:g} is one standard "
        "deviation (SD) above it.",
        centre=centre,
        above=above,
        whom=whose,
    )
