"""A verdict in words, for the terminal and the report alike.

Each sentence stands whole, with named fields, so that a catalogue of messages can take it.
"""

import json
import shlex
from collections.abc import Iterator
from functools import singledispatch
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hmirt_dask._analyses.convergence import (
    ESS_NEEDED,
    LEAST_DRAWS,
    PRIOR_R_HAT_ALLOWED,
    R_HAT_ALLOWED,
    Convergence,
)
from hmirt_dask._analyses.findings.dimensionality import OmittedCorrelations, OwnTrait
from hmirt_dask._analyses.findings.influence import Outliers, WeightSummary, counts_warning
from hmirt_dask._analyses.findings.linking import DIF_FLAGS, BankPart, BankParts, Drift
from hmirt_dask._analyses.findings.slopes import ArbitraryDirection, BimodalItems
from hmirt_dask._errors import counted, some
from hmirt_dask._model.items.families import WORDS
from hmirt_dask._model.labels import Label
from hmirt_dask._model.regression import number_label
from hmirt_dask._results.verdict import (
    SUBJECT_R_HAT_ALLOWED,
    DriftedAnchors,
    Finding,
    Remedy,
    UnsettledSubjects,
    Verdict,
)
from hmirt_dask._text import printable

RESUME = "run the same `hmirt fit` command with --resume to complete it."
_REMEDIES = {
    "first draws": "run the same `hmirt fit` command with --resume --draws {amount}.",
    "more draws": "mixing is too slow for a run this short, so run the same `hmirt fit` command "
    "with --resume --draws {amount}.",
    "longer warm-up": "the chains disagree, so fit again with a longer warm-up, such as --warmup "
    "{amount}. If the same items stay slowest, look at their keys and slopes, and exclude them or "
    "tighten their priors.",
    "not paper": "fit again with --sampler fast, which has the same posterior. The paper's sampler "
    "is slow in mixing: an item that is hard or has guessing can take it tens of thousands of "
    "iterations for one independent draw.",
    "not marginal": "the chains disagree, so fit again with --sampler fast, which has the same "
    "posterior.",
    "nan": "some draws are not finite numbers. Do not use this fit.",
}
"""By `Remedy.kind`."""

_MOST_NAMED = 12
_MOST_PARTS = 4


class Message(NamedTuple):
    """A `head` that says what was found, and the `text` that follows it."""

    head: str
    text: str

    def __str__(self) -> str:
        return f"{self.head} {self.text}"


def verdict_text(verdict: Verdict, *, brief: bool = False) -> str:
    """`brief` leaves out the parameters that were slowest, if they too have settled."""
    lines = [*sampler_lines(verdict, brief=brief), *warning_lines(verdict)]
    return "\n".join(map(printable, lines))


def warning_lines(verdict: Verdict) -> list[str]:
    return [f"Warning: {message}" for message in map(finding_message, verdict.findings)]


def sampler_lines(verdict: Verdict, *, brief: bool = False) -> Iterator[str]:
    """Whether the chains have converged, and if not what to do."""
    convergence = verdict.convergence
    if not verdict.finished:
        yield f"Unfinished: {RESUME}"
    yield _headline(convergence)
    if verdict.slowest and not (brief and convergence.converged):
        parameters = "; ".join(
            f"{in_words(label)} (ESS {int(ess):,}, R-hat {rounded_up(r_hat):.3f})"
            for label, ess, r_hat in verdict.slowest
        )
        yield f"Slowest to settle: {parameters}."
    if verdict.slowest and convergence.chains == 1:
        yield (
            "With one chain, R-hat only compares its two halves and cannot reveal a second mode. "
            "Use --chains 4 for results that matter."
        )
    if verdict.subjects:
        yield _unsettled_subjects(verdict.subjects)
    for k, remedy in enumerate(map(remedy_text, verdict.remedies)):
        yield f"Besides that: {remedy}" if k else f"What to do: {remedy}"


def _headline(convergence: Convergence) -> str:
    chains = counted(convergence.chains, "chain")
    draws = counted(convergence.draws, "draw")
    every = convergence.every
    run = (
        f"{chains} of {draws}, 1 in {every} of those made" if every > 1 else f"{chains} of {draws}"
    )
    total = len(convergence.ess)
    failing = np.count_nonzero(convergence.failing)
    if not total:
        return "Converged: every item parameter and lambda is fixed, so none has to mix."
    if convergence.draws < LEAST_DRAWS:
        return f"Not converged: with {run}, there are too few to judge."
    if convergence.unsettled_mean:
        kind = WORDS[convergence.unsettled_mean]
        return f"Not converged: the chains disagree on the mean {kind} over all items ({run})."
    if convergence.unsettled_prior:
        name = convergence.unsettled_prior.name
        r_hat = rounded_up(convergence.unsettled_prior.r_hat)
        return (
            f"Not converged: the chains disagree on the learnt item priors, where {name} has an "
            f"R-hat of {r_hat:.3f}, above {PRIOR_R_HAT_ALLOWED} ({run})."
        )
    if convergence.excused:
        return (
            f"Converged: all but {failing:,} of {total:,} free parameters have a bulk ESS of at "
            f"least {ESS_NEEDED} and R-hat of at most {R_HAT_ALLOWED} ({run}). So few, so near it, "
            "miss it by chance among so many."
        )
    if failing:
        return (
            f"Not converged: {failing:,} of {total:,} free parameters fall short of a bulk ESS of "
            f"at least {ESS_NEEDED} and R-hat of at most {R_HAT_ALLOWED} ({run})."
        )
    return (
        f"Converged: all {total:,} free parameters have a bulk ESS of at least {ESS_NEEDED} and "
        f"R-hat of at most {R_HAT_ALLOWED} ({run})."
    )


def _unsettled_subjects(found: UnsettledSubjects) -> str:
    above, total, worst = found
    subjects = "; ".join(f"{name} ({trait}, R-hat {r_hat:.3f})" for name, trait, r_hat in worst)
    return (
        f"Not yet settled: the chains disagree on the traits of {above:,} of {total:,} subjects "
        f"(R-hat above {SUBJECT_R_HAT_ALLOWED}), most for {subjects}. That is about the sampler, "
        "and says nothing against them."
    )


def remedy_text(remedy: Remedy | BimodalItems) -> str:
    if isinstance(remedy, Remedy):
        return _REMEDIES[remedy.kind].format(amount=remedy.amount)
    text = ["the chains disagree on whether an item's curve rises or falls."]
    if items := some(remedy.u_shaped, _MOST_NAMED):
        text.append(
            f"The curve of {items} is U-shaped: the weakest and the ablest both do better than the "
            "rest."
        )
    if items := some([item for item in remedy.items if item not in remedy.u_shaped], _MOST_NAMED):
        text.append(f"The curve of {items} is flat, or U-shaped only at its far ends.")
    flags = " ".join(f"--exclude {shlex.quote(item)}" for item in remedy.items[:_MOST_NAMED])
    text.append(
        "The model has no such curve, and a longer run will hardly help. Look at the key and the "
        f"distractors, and fit again with {flags}"
    )
    return " ".join(text)


@singledispatch
def finding_message(finding: Finding) -> Message:
    """Each kind of finding registers its own below."""
    raise NotImplementedError(finding)


@finding_message.register
def _arbitrary_direction(found: ArbitraryDirection) -> Message:
    trait = found.trait
    positive = some(found.positive, _MOST_NAMED)
    negative = some(found.negative, _MOST_NAMED)
    if found.upper:
        text = (
            f"{positive} run against {negative}. As fitted, a high score goes with high scores on "
            "the former. To set the direction, list the items of one group's traits under "
            "`reverse` in the model, or correct their keys."
        )
    else:
        text = (
            f"{positive} run against {negative}. As fitted, a high score goes with high codes on "
            "the former. To set the direction, list the items of one group under `reverse` in the "
            "model, or correct their keys."
        )
    return Message(
        f"The direction of {trait} is arbitrary, so its scores may be upside down:", text
    )


@finding_message.register
def _omitted_correlations(found: OmittedCorrelations) -> Message:
    pairs = some([f"{one} and {other} (about {r:.1f})" for one, other, r in found.pairs], 4)
    if not found.correlated:
        remedy = "To estimate them, free the lambdas that are fixed at 0."
    elif found.general_trait:
        remedy = "With a trait on all the items, this calls for other groups of items."
    else:
        traits = json.dumps(found.correlated, ensure_ascii=False)
        remedy = f"To estimate them, put correlated = {traits} at the top of the model file."
    return Message(
        "The model keeps traits apart that plainly correlate:",
        f"{pairs}. Its correlations of 0 are no estimates. {remedy}",
    )


@finding_message.register
def _own_trait(found: OwnTrait) -> Message:
    trait = found.trait
    items = some(found.items, 20)
    return Message(
        f"Some items of {trait} form a trait of their own:",
        f"{items}. They go together far more than {trait} explains, so its scores say little about "
        "what they measure. Another fit may follow these items instead, and fit much better. Give "
        "them a trait of their own under [items], or several, and fit again.",
    )


@finding_message.register
def _weights(found: WeightSummary) -> Message:
    column, subjects, _, effective, counts = found
    if counts:
        return Message(*counts_warning(found))
    inflation = found.inflation
    return Message(
        f'The weights "{column}" leave an effective sample size of {effective:,.0f} of '
        f"{subjects:,}.",
        "The fit's SDs and intervals do not allow for that, so the true errors may be "
        f"{inflation:.1f} times as large. Look for a slip among the largest weights. The errors of "
        "`hmirt estimate` allow for them.",
    )


@finding_message.register
def _outliers(found: Outliers) -> Message:
    column, _, count, example, share = found
    values = " or ".join(map(number_label, found.values))
    subjects = _with_examples(count, "subject", [f'"{example}"'])
    return Message(
        f'An outlier decides the effect of "{column}":',
        f"the value {values}, of {subjects}, makes {share:.0%} of its variance. If that is a slip, "
        "correct it, and if it stands for no value, empty those cells. If it is true, transform "
        "the covariate, as by its logarithm or rank. Then fit again.",
    )


@finding_message.register
def _bank_parts(found: BankParts) -> Message:
    total, largest, outside = found
    shown = [_bank_part(part) for part in largest[:_MOST_PARTS]]
    if more := total - len(shown):
        shown.append(f"and {more:,} more")
    parts = "; ".join(shown)
    return Message(
        f"The items fall into {total:,} parts that no subject connects:",
        f"{parts}. Scores and difficulties can be compared within a part. Between parts they rest "
        "on the assumption that each part's subjects come from the same population, so a "
        "difference between parts, or the lack of one, is no finding. To link the parts, add "
        "subjects who answer items of several, or fix items of each on one scale. Subjects outside "
        f"the largest part: {outside:,}.",
    )


def _bank_part(part: BankPart) -> str:
    items = _with_examples(part.items, "item", part.first_items)
    subjects = _with_examples(part.subjects, "subject", part.first_subjects)
    return f"{items} with {subjects}"


def _with_examples(count: int, noun: str, examples: list[str]) -> str:
    """Such as "5 items (q1, q2, ...)"."""
    names = ", ".join([*examples, "..."] if count > len(examples) else examples)
    return f"{counted(count, noun)} ({names})"


@finding_message.register
def _drifted_anchors(found: DriftedAnchors) -> Message:
    items = some([_drift(drift) for drift in found.items])
    if found.fixed:
        return Message(
            "some fixed items have drifted, beside the others:",
            f"{items}. That biases the link to the earlier scale. Leave them out of the fixed "
            "items, and fit again.",
        )
    return Message(
        "some items that link the groups have drifted:",
        f"{items}. That biases the groups' means. Give each a column of its own in each group, or "
        "exclude it, and fit again. `hmirt dif` gives every shift.",
    )


def _drift(drift: Drift) -> str:
    item, group, against, shift, _, ratio, flag = drift
    shifted, in_slope = DIF_FLAGS[flag]
    changes = []
    if shifted:
        size = abs(shift)
        changes.append(f"{size:.2f} SD harder" if shift > 0 else f"{size:.2f} SD easier")
    if in_slope:
        changes.append(f"{ratio:.2f} times the slope")
    change = ", ".join(changes)
    if group is None:
        return f"{item} ({change})"
    return f"{item} ({change} in {group} than in {against})"


def name_of(label: Label) -> str:
    """Such as `a[q1, verbal]`, `threshold[q2, 1]` or `lambda[verbal]`."""
    return f"{label.parameter}[{', '.join(str(part) for part in label[1:] if part is not None)}]"


def in_words(label: Label) -> str:
    """Such as "slope of q1 on verbal", "intercept 2 of q2" or "lambda of verbal"."""
    kind, item, trait, step, term = label
    word = WORDS.get(kind, kind.replace("_", " "))
    owner = item or term
    if step:
        return f"{word} {step} of {item}"
    if kind == "correlation":
        return f"{word} of {term} and {trait}"
    return f"{word} of {owner} on {trait}" if owner and trait else f"{word} of {owner or trait}"


def rounded_up(r_hat: ArrayLike) -> np.ndarray:
    """To three decimals, so that a figure never seems to meet a standard that it misses."""
    return np.ceil(np.multiply(r_hat, 1000)) / 1000
