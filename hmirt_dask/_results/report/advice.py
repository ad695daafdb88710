"""What was found and what to do, in the words with which the page opens."""

import posixpath
import shlex
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hmirt_dask._analyses.checks import persons
from hmirt_dask._analyses.checks.view import dependent_pairs, pairs_advice
from hmirt_dask._analyses.findings.dimensionality import own_traits
from hmirt_dask._errors import counted, some
from hmirt_dask._model.regression import NO_VALUE, Regression, linked_traits
from hmirt_dask._results.report.comparisons import group_name, meaning
from hmirt_dask._results.report.exam import CLASS
from hmirt_dask._results.report.findings import Checked, Findings, Opening
from hmirt_dask._results.report.groups import Population
from hmirt_dask._results.report.items import DISTRACTOR, Items
from hmirt_dask._results.report.left_out import NOBODY_RIGHT
from hmirt_dask._results.report.parameters import Estimate
from hmirt_dask._results.report.scores import FEWEST_FOR_RELIABILITY, in_order, typical_error
from hmirt_dask._results.report.tables import number, span
from hmirt_dask._results.verdict import DriftedAnchors, Verdict
from hmirt_dask._results.wording import REMEDIES, RESUME, finding_message, remedy_text
from hmirt_dask.plots._axes import short

_RELIABLE = {
    0.9: "high enough for decisions on one {person}",
    0.8: "enough to tell {people} apart, but not those who lie close together",
    0.7: "enough for groups, and a rough guide to one {person}",
    -np.inf: "too low for decisions on one {person}",
}
"""The usual rules of thumb, by the least reliability that each takes."""
_REMEDIES = REMEDIES | {
    "first draws": "run the same `hmirt fit` command with --resume --draws {amount}.",
    "more draws": "mixing is too slow for a run this short, so run the same `hmirt fit` command "
    "with --resume --draws {amount}.",
}
"""Whoever reads the page has not just typed that command."""
_OFF_TARGET = 1.0
"""A gap between the median difficulty and the mean score, in SDs, that is worth a word."""
_MANY_UNUSUAL = 2
"""Times the share that chance flags."""


class Point(NamedTuple):
    """`link` is the id of the section with the evidence."""

    head: str
    text: str
    link: str
    action: str = ""


def fit_name(found: Opening) -> str:
    return posixpath.basename(found.fit.attrs.get("url", "fit"))


def command(found: Opening, verb: str, *words: str) -> str:
    """One that can be pasted into a shell, in the marks by which the page knows it."""
    return f"`{shlex.join(['hmirt', verb, fit_name(found), *words])}`"


def remedies(verdict: Verdict) -> list[str]:
    """What to do about a fit that is unfinished or has not converged."""
    texts = [remedy_text(remedy, _REMEDIES) for remedy in verdict.remedies]
    return [_sentence(text) for text in (texts if verdict.finished else [RESUME, *texts])]


def _sentence(text: str) -> str:
    return short(text[0].upper() + text[1:], 1500)


def to_act_on(found: Findings, items: Items) -> Iterator[Point]:
    """The most pressing first."""
    exam, checked = found.exam, found.checked
    yield from _keys(found, items)
    for finding in found.verdict.findings:
        head, text = finding_message(finding)
        link = "drift" if isinstance(finding, DriftedAnchors) else ""
        yield Point(_sentence(head), short(text, 1500), link)
    if found.misses_pairs:
        head, _, text = found.structure.partition(": ")
        yield Point(f"{head}:", short(text, 1500), "scores")
    yield from _guessing(found)
    faults = {
        "negative": (
            "working backwards",
            f"Abler {exam.people} do worse on",
            "Check the key and the wording. Exclude a faulty item, and fit again."
            + " A statement worded in reverse belongs under `reverse` in the model."
            * (not items.keys),
        ),
        DISTRACTOR: (
            "with a distractor that draws the abler",
            "The key holds up among the very ablest, but a wrong option misleads the next best on",
            "Read that option, which the table of options marks. Exclude the item if it is unfair.",
        ),
        "misfit": (
            "with misfit",
            "The answers stray from the model's curve on",
            "Look at each curve, and read the item for a second defensible answer or a trap.",
        ),
        "flat": (
            "adding little",
            f"Strong and weak {exam.people} do about equally well on",
            "Such an item hardly moves the scores. Rewrite or replace it for the next test.",
        ),
    }
    told = {*items.likely_keys, *items.named("drifted")}
    # Such items only look flat or backwards, and excluding them would lose what they measure.
    told.update(item for own in own_traits(found.fit) for item in own.items)
    for flag, (head, text, action) in faults.items():
        if names := [name for name in items.named(flag) if name not in told]:
            told.update(names)
            text = f"{text} {exam.listed(names)}."
            yield Point(f"{counted(len(names), 'item')} {head}.", text, "flagged", action)
    if checked and len(pairs := dependent_pairs(checked.pairs)):
        named = [
            f"{exam.named(x)} with {exam.named(y)}" for x, y in pairs[["item", "other"]].values
        ]
        yield Point(
            f"{counted(len(pairs), 'pair')} of dependent items.",
            f"These go together beyond the traits, which overstates the reliability: "
            f"{some(named, 3)}.",
            "pairs",
            pairs_advice(pairs, found.design),
        )
    if names := items.named("DIF"):
        names = list(checked.dif.flagged["item"].unique()) if checked and checked.dif else names
        yield Point(
            f"{counted(len(names), 'item')} working differently between groups (DIF).",
            f"Equally able {exam.people} of different groups fare differently on "
            f"{exam.listed(names)}.",
            "dif",
            "Have someone who knows the content read them for bias. Exclude any that is unfair.",
        )


def _keys(found: Findings, items: Items) -> Iterator[Point]:
    exam, likely = found.exam, items.likely_keys
    if likely:
        named = [
            f"{exam.named(item)} is keyed {items.keys.get(item, 'otherwise')}, but the likely "
            f"right answer is {label}."
            for item, label in likely.items()
        ]
        more = f" The table of options has {len(named) - 5:,} more." * (len(named) > 5)
        yield Point(
            f"The key seems wrong for {counted(len(likely), 'item')}.",
            f"{' '.join(named[:5])}{more} That goes by what the abler {exam.people} chose.",
            "options",
            "Read the item. If the key is wrong, correct it and fit again, since the scores "
            "will change. If the key is right, the item misleads, so exclude it.",
        )
    if names := [item for item in found.left_out.get(NOBODY_RIGHT, ()) if item not in likely]:
        text = f"The fit had to leave out {exam.listed(names)}."
        head = f"{counted(len(names), 'item')} that nobody answered correctly."
        yield Point(head, text, "left-out", "Check the key.")


def _guessing(found: Findings) -> Iterator[Point]:
    if traits := [title for title, flags in _whole_flags(found).items() if "guessing" in flags]:
        assert found.checked
        where = f" in {some(traits, 5)}" * (found.design.n_first > 1)
        text = f"Even the weakest get items right{where}, which the model does not allow for."
        if found.checked.tests["either"].any():
            text += " A skewed population may explain that as well."
        action = (
            "If the items can be guessed, set `guessing = true` in the model and fit again, before "
            "you act on any item's misfit."
        )
        yield Point("The test as a whole calls for guessing.", text, "", action)


def _shape(found: Findings) -> Iterator[Point]:
    flags = _whole_flags(found).items()
    if named := [f"{shape} on {t}" for t, own in flags for shape in own if shape != "guessing"]:
        text = (
            f"It is {some(named, 5)}. That is no fault of the items. Scores keep their order, but "
            "are drawn towards a normal shape."
        )
        yield Point("The population is not normal.", text, "whole")


def _whole_flags(found: Findings) -> dict[str, list[str]]:
    """Those of `trait_fit`, by the trait's title."""
    flags = found.checked.tests["flag"].values.tolist() if found.checked else []
    pairs = zip(found.exam.titles.values(), flags, strict=False)
    return {title: text.split(", ") for title, text in pairs if text}


def _sheets(found: Findings, checked: Checked) -> Iterator[Point]:
    flagged, judged = checked.unusual
    if flagged > _MANY_UNUSUAL * persons.LEVEL * judged + 2:
        text = "That is more than chance explains. Look for guessing, haste or slips in marking."
        yield Point(f"{flagged / judged:.1%} of the answer sheets are unusual.", text, "persons")
    if checked.blanks:
        text = f"So a blank costs a {found.exam.person} nothing. To count them as wrong, fit the "
        text += "table again with `--blanks wrong`."
        yield Point(f"{counted(checked.blanks, 'blank')} read as missing, not as wrong.", text, "")


def to_know(found: Findings, items: Items) -> Iterator[Point]:
    if found.scores and found.exam.size >= FEWEST_FOR_RELIABILITY:
        yield _reliability(found)
    if found.checked:
        yield _difficulty(found)
    if found.population:
        yield from _population(found, found.population)
    if found.exam.size <= CLASS:
        yield _few(found, items)
    elif names := items.named("uncertain"):
        text = "They have too few answers, or too few that are not guesses, to show their worth."
        yield Point(f"{counted(len(names), 'item')} that cannot be judged yet.", text, "items")
    yield from _shape(found)
    if found.checked:
        yield from _sheets(found, found.checked)
    if absent := [item for names in found.left_out.values() for item in names]:
        head = f"{counted(len(absent), 'item')} left out." if found.checked else "Items left out."
        yield Point(head, f"The scores do not count {found.exam.listed(absent)}.", "left-out")


def scale_of(found: Findings) -> str:
    """What a score of 0 and a unit mean."""
    regression, linked = found.design.regression, linked_traits(found.design)
    whose = f"these {found.exam.people}"
    if regression.reference is not None:
        name = group_name(regression, regression.groups[regression.reference])
        whose = f"the group {short(name, 40)}"
    own = f"0 is the mean of {whose}, and 1 is one standard deviation (SD) above it"
    if linked.all() or found.design.fixed_item.all():
        return "Scores are on the scale of the fixed items, as they were calibrated before."
    if linked.any():
        return f"A trait with fixed items is on their scale. On the others, {own}."
    return f"On the scale of scores, {own}."


def _few(found: Findings, items: Items) -> Point:
    size, people = found.exam.size, found.exam.people
    if found.design.fixed_item.all():
        text = "The items were calibrated before, so the scores are as sound as in a large cohort. "
    else:
        text = "They are enough to see who is ahead, which items were easy or hard, and often a "
        text += "wrong key. They are too few to calibrate items for later use. "
    text += (
        f"With other {people} like them, a proportion correct could move by "
        f"{min(0.98 / size**0.5, 1):.2f}, and an item-rest correlation by "
        f"{min(1.96 / size**0.5, 1):.2f}. Faults seldom show, so an unflagged item may have one."
    )
    if unsure := len(items.named("uncertain")):
        text += f" For {counted(unsure, 'item')}, flagged uncertain, even the slope is in doubt."
    return Point(f"What {counted(size, found.exam.person)} can show.", text, "")


def _reliability(found: Findings) -> Point:
    exam, design = found.exam, found.design
    values = dict(zip(design.traits, found.traits["reliability"].values.round(2), strict=True))
    first = [t for t in design.traits[: design.n_first] if t in found.scores]
    weakest = min(first, key=lambda trait: np.nan_to_num(values[trait]))
    least, error = np.nan_to_num(values[weakest]), typical_error(found.scores[weakest])
    reading = next(text for floor, text in _RELIABLE.items() if least >= floor)
    text = f"The lowest, in {exam.titles[weakest]}, is" if first[1:] else "That is"
    text += f" {reading.format(person=exam.person, people=exam.people)}. "
    text += (
        f"A score{' there' * bool(first[1:])} has a standard error of about {error:.2f}, so two "
    )
    text += f"that are under {1.96 * 2**0.5 * error:.1f} apart may differ by luck alone."
    most = np.nan_to_num([values[trait] for trait in first]).max()
    return Point(f"The reliability is {span(least, most)}.", text, "scores")


def _difficulty(found: Findings) -> Point:
    assert found.checked
    counts, design, parameters = found.checked.classical, found.design, found.parameters
    given = counts.answered > 0
    share = counts.proportion[given]
    mean, off = np.average(share, weights=counts.answered[given]), dict[str, list[str]]()
    for t, trait in enumerate(design.traits[: design.n_first]):
        own = parameters.difficulty[(parameters.home == t) & np.isfinite(parameters.difficulty)]
        if len(own) and trait in found.scores:
            gap = np.median(own) - found.scores[trait].alone.mean.item()
            if abs(gap) > _OFF_TARGET:
                off.setdefault("hard" if gap > 0 else "easy", []).append(found.exam.titles[trait])
    text = f"By item it is {span(share.min(), share.max())}."
    if (each := counts.answered.sum() / found.exam.size) < len(given) / 2:
        text += f" A {found.exam.person} answered {each:,.0f} items on average, and the median "
        text += f"item has {counted(int(np.median(counts.answered)), 'answer')}."
    for kind, traits in off.items():
        where = f" of {some(traits, 5)}" * (design.n_first > 1)
        text += f" Most items{where} are {kind} for these {found.exam.people}, so the "
        text += f"{'weaker' if kind == 'hard' else 'abler'} ones are measured less well."
    what = "share of the points" if design.graded.all() else "proportion correct"
    return Point(f"The mean {what} is {mean:.2f}.", text, "items")


def _population(found: Findings, population: Population) -> Iterator[Point]:
    design, order = found.design, in_order(found)
    on = [f" on {title}" * (len(order) > 1) for title in found.exam.titles.values()]
    for t in np.compress(linked_traits(design)[order], order)[:1]:
        mean, sd = population.mean.at((-1, t)), population.sd.mean[-1, t]
        text = "That is on the scale of the fixed items, with a 95% interval of "
        text += f"{span(mean.lower.item(), mean.upper.item())}. Its SD is {sd:.2f}."
        yield Point(f"This cohort's mean{on[t]} is {number(mean.mean.item(), 2)}.", text, "groups")
    if len(population.groups) > 1:
        yield _groups(design.regression, population, order[0], on[order[0]])
    if design.regression.terms:
        yield _effects(
            design.regression, population.effect.at((slice(None), order[0])), on[order[0]]
        )


def _groups(regression: Regression, population: Population, trait: int, on: str) -> Point:
    names = [short(group_name(regression, label), 40) for label in population.groups]
    gap, base = population.difference.at((slice(len(names)), trait)), names[population.base]
    if len(names) == 2:
        other, differ = gap.at(1 - population.base), gap.is_clear.any()
        text = f"The mean of {names[1 - population.base]}{on} is {abs(other.mean):.2f} "
        text += f"{'above' if other.mean > 0 else 'below'} that of {base} (95% interval of the "
        text += f"difference: {span(other.lower.item(), other.upper.item())})."
    else:
        # Among many groups, some interval leaves out 0 by chance.
        differ = (np.abs(gap.mean) > -ndtri(0.025 / (len(names) - 1)) * gap.sd).any()
        text = f"The highest mean{on}, of {names[gap.mean.argmax()]}, is {np.ptp(gap.mean):.2f} "
        text += f"above the lowest, of {names[gap.mean.argmin()]}. The difference from {base} is "
        text += f"clear for {gap.is_clear.sum():,} of {len(names) - 1:,}; chance gives 1 in 20."
    finding = "differ" if differ else "differ no more than chance explains"
    return Point(f"The groups of “{short(regression.group_column, 40)}” {finding}.", text, "groups")


def _effects(regression: Regression, effect: Estimate, on: str) -> Point:
    """The largest first, but for those of empty cells."""
    terms = regression.terms
    size = np.abs(effect.mean) * [term.scale * (term.level != NO_VALUE) for term in terms]
    clear = [
        f"{short(terms[k].name, 40)} ({effect.mean[k]:+.2g} "
        f"{short(meaning(regression, terms[k]), 40)})"
        for k in np.argsort(-size)
        if effect.is_clear[k]
    ]
    head = f"Covariates with a clear effect{on}: {len(clear):,} of {len(terms):,}."
    return Point(head, f"With the others held equal: {some(clear, 3)}." * bool(clear), "effects")
