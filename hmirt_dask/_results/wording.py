"""A verdict in words, for the terminal and the report alike.

Each sentence goes whole through `tr`, so that the report can give it in another language.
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
from hmirt_dask._errors import some
from hmirt_dask._messages import tr, tr_plural, translatable, with_marks
from hmirt_dask._model.labels import RESIDUAL, Label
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

RESUME = translatable("run the same `hmirt fit` command with --resume to complete it.")
_REMEDIES = {
    "first draws": translatable("run the same `hmirt fit` command with --resume --draws {amount}."),
    "more draws": translatable(
        "mixing is too slow for a run this short, so run the same `hmirt fit` command with "
        "--resume --draws {amount}."
    ),
    "longer warm-up": translatable(
        "the chains disagree, so fit again with a longer warm-up, such as --warmup {amount}. If "
        "the same items stay slowest, look at their keys and slopes, and exclude them or tighten "
        "their priors."
    ),
    "not paper": translatable(
        "fit again with --sampler fast, which has the same posterior. The paper's sampler is slow "
        "in mixing: an item that is hard or has guessing can take it tens of thousands of "
        "iterations for one independent draw."
    ),
    "not marginal": translatable(
        "the chains disagree, so fit again with --sampler fast, which has the same posterior."
    ),
    "nan": translatable("some draws are not finite numbers. Do not use this fit."),
}
"""By `Remedy.kind`."""
_PARAMETERS = {
    "a": translatable("slope"),
    "b": translatable("intercept"),
    "c": translatable("guessing"),
    "threshold": translatable("intercept"),
    "lambda": translatable("lambda"),
    "correlation": translatable("correlation"),
    "effect": translatable("effect"),
    "group_mean": translatable("group mean"),
    "group_sd": translatable("group sd"),
    "cluster_sd": translatable("cluster sd"),
}
"""By stored name."""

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
    messages = map(finding_message, verdict.findings)
    return [tr("Warning: {message}", message=message) for message in messages]


def sampler_lines(verdict: Verdict, *, brief: bool = False) -> Iterator[str]:
    """Whether the chains have converged, and if not what to do."""
    convergence = verdict.convergence
    if not verdict.finished:
        yield tr("Unfinished: {remedy}", remedy=tr(RESUME))
    yield _headline(convergence)
    if verdict.slowest and not (brief and convergence.converged):
        parameters = "; ".join(
            tr(
                "{parameter} (ESS {ess:,}, R-hat {r_hat:.3f})",
                parameter=in_words(label),
                ess=int(ess),
                r_hat=rounded_up(r_hat),
            )
            for label, ess, r_hat in verdict.slowest
        )
        yield tr("Slowest to settle: {parameters}.", parameters=parameters)
    if verdict.slowest and convergence.chains == 1:
        yield tr(
            "With one chain, R-hat only compares its two halves and cannot reveal a second mode. "
            "Use --chains 4 for results that matter."
        )
    if verdict.subjects:
        yield _unsettled_subjects(verdict.subjects)
    for k, remedy in enumerate(map(remedy_text, verdict.remedies)):
        if k:
            yield tr("Besides that: {remedy}", remedy=remedy)
        else:
            yield tr("What to do: {remedy}", remedy=remedy)


def run_length(convergence: Convergence) -> str:
    """Such as "4 chains of 250 draws"."""
    draws = tr_plural("{count:,} draw", "{count:,} draws", convergence.draws)
    run = tr_plural(
        "{count:,} chain of {draws}", "{count:,} chains of {draws}", convergence.chains, draws=draws
    )
    if convergence.every > 1:
        return tr("{run}, 1 in {every} of those made", run=run, every=convergence.every)
    return run


def _headline(convergence: Convergence) -> str:
    run = run_length(convergence)
    total = len(convergence.ess)
    failing = np.count_nonzero(convergence.failing)
    if not total:
        return tr("Converged: every item parameter and lambda is fixed, so none has to mix.")
    if convergence.draws < LEAST_DRAWS:
        return tr("Not converged: with {run}, there are too few to judge.", run=run)
    if convergence.unsettled_mean:
        return tr(
            "Not converged: the chains disagree on the mean {parameter} over all items ({run}).",
            parameter=parameter_word(convergence.unsettled_mean),
            run=run,
        )
    if convergence.unsettled_prior:
        return tr(
            "Not converged: the chains disagree on the learnt item priors, where {name} has an "
            "R-hat of {r_hat:.3f}, above {allowed} ({run}).",
            name=convergence.unsettled_prior.name,
            r_hat=rounded_up(convergence.unsettled_prior.r_hat),
            allowed=PRIOR_R_HAT_ALLOWED,
            run=run,
        )
    fields = dict(failing=failing, total=total, ess=ESS_NEEDED, r_hat=R_HAT_ALLOWED, run=run)
    if convergence.excused:
        return tr(
            "Converged: all but {failing:,} of {total:,} free parameters have a bulk ESS of at "
            "least {ess} and R-hat of at most {r_hat} ({run}). So few, so near it, miss it by "
            "chance among so many.",
            **fields,
        )
    if failing:
        return tr(
            "Not converged: {failing:,} of {total:,} free parameters fall short of a bulk ESS of "
            "at least {ess} and R-hat of at most {r_hat} ({run}).",
            **fields,
        )
    return tr(
        "Converged: all {total:,} free parameters have a bulk ESS of at least {ess} and R-hat of "
        "at most {r_hat} ({run}).",
        **fields,
    )


def _unsettled_subjects(found: UnsettledSubjects) -> str:
    subjects = [tr("{subject} ({trait}, R-hat {r_hat:.3f})", **x._asdict()) for x in found.worst]
    return tr(
        "Not yet settled: the chains disagree on the traits of {above:,} of {total:,} subjects "
        "(R-hat above {allowed}), most for {subjects}. That is about the sampler, and says "
        "nothing against them.",
        above=found.above,
        total=found.total,
        allowed=SUBJECT_R_HAT_ALLOWED,
        subjects="; ".join(subjects),
    )


def remedy_text(remedy: Remedy | BimodalItems) -> str:
    if isinstance(remedy, Remedy):
        return tr(_REMEDIES[remedy.kind], amount=remedy.amount)
    text = [tr("the chains disagree on whether an item's curve rises or falls.")]
    if items := some(remedy.u_shaped, _MOST_NAMED):
        text.append(
            tr(
                "The curve of {items} is U-shaped: the weakest and the ablest both do better than "
                "the rest.",
                items=items,
            )
        )
    if items := some([item for item in remedy.items if item not in remedy.u_shaped], _MOST_NAMED):
        text.append(
            tr("The curve of {items} is flat, or U-shaped only at its far ends.", items=items)
        )
    flags = " ".join(f"--exclude {shlex.quote(item)}" for item in remedy.items[:_MOST_NAMED])
    text.append(
        tr(
            "The model has no such curve, and a longer run will hardly help. Look at the key and "
            "the distractors, and fit again with {flags}",
            flags=flags,
        )
    )
    return " ".join(text)


@singledispatch
def finding_message(finding: Finding) -> Message:
    """Each kind of finding registers its own below."""
    raise NotImplementedError(finding)


@finding_message.register
def _arbitrary_direction(found: ArbitraryDirection) -> Message:
    sides = {
        "positive": some(found.positive, _MOST_NAMED),
        "negative": some(found.negative, _MOST_NAMED),
    }
    if found.upper:
        text = tr(
            "{positive} run against {negative}. As fitted, a high score goes with high scores on "
            "the former. To set the direction, list the items of one group's traits under "
            "`reverse` in the model, or correct their keys.",
            **sides,
        )
    else:
        text = tr(
            "{positive} run against {negative}. As fitted, a high score goes with high codes on "
            "the former. To set the direction, list the items of one group under `reverse` in the "
            "model, or correct their keys.",
            **sides,
        )
    head = tr(
        "The direction of {trait} is arbitrary, so its scores may be upside down:",
        trait=found.trait,
    )
    return Message(head, text)


@finding_message.register
def _omitted_correlations(found: OmittedCorrelations) -> Message:
    pairs = [
        tr("{one} and {other} (about {r:.1f})", one=one, other=other, r=r)
        for one, other, r in found.pairs
    ]
    if not found.correlated:
        remedy = tr("To estimate them, free the lambdas that are fixed at 0.")
    elif found.general_trait:
        remedy = tr("With a trait on all the items, this calls for other groups of items.")
    else:
        remedy = tr(
            "To estimate them, put correlated = {traits} at the top of the model file.",
            traits=json.dumps(found.correlated, ensure_ascii=False),
        )
    text = tr("{pairs}. Its correlations of 0 are no estimates.", pairs=some(pairs, 4))
    return Message(tr("The model keeps traits apart that plainly correlate:"), f"{text} {remedy}")


@finding_message.register
def _own_trait(found: OwnTrait) -> Message:
    return Message(
        tr("Some items of {trait} form a trait of their own:", trait=found.trait),
        tr(
            "{items}. They go together far more than {trait} explains, so its scores say little "
            "about what they measure. Another fit may follow these items instead, and fit much "
            "better. Give them a trait of their own under [items], or several, and fit again.",
            items=some(found.items, 20),
            trait=found.trait,
        ),
    )


@finding_message.register
def _weights(found: WeightSummary) -> Message:
    if found.counts:
        return Message(*counts_warning(found))
    return Message(
        tr(
            'The weights "{column}" leave an effective sample size of {effective:,.0f} of '
            "{subjects:,}.",
            **found._asdict(),
        ),
        tr(
            "The fit's SDs and intervals do not allow for that, so the true errors may be "
            "{inflation:.1f} times as large. Look for a slip among the largest weights. The errors "
            "of `hmirt estimate` allow for them.",
            inflation=found.inflation,
        ),
    )


@finding_message.register
def _outliers(found: Outliers) -> Message:
    return Message(
        tr('An outlier decides the effect of "{column}":', column=found.column),
        tr(
            "the value {values}, of {subjects}, makes {share:.0%} of its variance. If that is a "
            "slip, correct it, and if it stands for no value, empty those cells. If it is true, "
            "transform the covariate, as by its logarithm or rank. Then fit again.",
            values=alternatives([with_marks(number_label(value)) for value in found.values]),
            subjects=_subjects(found.subjects, [f'"{found.example}"']),
            share=found.share,
        ),
    )


@finding_message.register
def _bank_parts(found: BankParts) -> Message:
    total, largest, outside = found
    shown = [_bank_part(part) for part in largest[:_MOST_PARTS]]
    if more := total - len(shown):
        shown.append(tr("and {more:,} more", more=more))
    return Message(
        tr("The items fall into {total:,} parts that no subject connects:", total=total),
        tr(
            "{parts}. Scores and difficulties can be compared within a part. Between parts they "
            "rest on the assumption that each part's subjects come from the same population, so a "
            "difference between parts, or the lack of one, is no finding. To link the parts, add "
            "subjects who answer items of several, or fix items of each on one scale. Subjects "
            "outside the largest part: {outside:,}.",
            parts="; ".join(shown),
            outside=outside,
        ),
    )


def _bank_part(part: BankPart) -> str:
    items = f"{count_of_items(part.items)} ({_examples(part.items, part.first_items)})"
    subjects = _subjects(part.subjects, part.first_subjects)
    return tr("{items} with {subjects}", items=items, subjects=subjects)


def _subjects(count: int, examples: list[str]) -> str:
    return f"{count_of_subjects(count)} ({_examples(count, examples)})"


def _examples(count: int, examples: list[str]) -> str:
    """Such as "q1, q2, ..."."""
    return ", ".join([*examples, "..."] if count > len(examples) else examples)


@finding_message.register
def _drifted_anchors(found: DriftedAnchors) -> Message:
    items = some([_drift(drift) for drift in found.items])
    if found.fixed:
        return Message(
            tr("some fixed items have drifted, beside the others:"),
            tr(
                "{items}. That biases the link to the earlier scale. Leave them out of the fixed "
                "items, and fit again.",
                items=items,
            ),
        )
    return Message(
        tr("some items that link the groups have drifted:"),
        tr(
            "{items}. That biases the groups' means. Give each a column of its own in each group, "
            "or exclude it, and fit again. `hmirt dif` gives every shift.",
            items=items,
        ),
    )


def _drift(drift: Drift) -> str:
    item, group, against, shift, _, ratio, flag = drift
    shifted, in_slope = DIF_FLAGS[flag]
    changes = []
    if shifted and shift > 0:
        changes.append(tr("{size:.2f} SD harder", size=shift))
    elif shifted:
        changes.append(tr("{size:.2f} SD easier", size=abs(shift)))
    if in_slope:
        changes.append(tr("{ratio:.2f} times the slope", ratio=ratio))
    change = ", ".join(changes)
    if group is not None:
        change = tr("{change} in {group} than in {base}", change=change, group=group, base=against)
    return f"{item} ({change})"


def count_of_items(count: int) -> str:
    return tr_plural("{count:,} item", "{count:,} items", count)


def count_of_subjects(count: int) -> str:
    return tr_plural("{count:,} subject", "{count:,} subjects", count)


def alternatives(names: list[str]) -> str:
    """Such as "A or B"."""
    word = tr("or")
    return f" {word} ".join(names)


def parameter_word(kind: str) -> str:
    """What a reader is shown for a parameter's stored name."""
    return tr(_PARAMETERS[kind]) if kind in _PARAMETERS else kind.replace("_", " ")


def name_of(label: Label) -> str:
    """Such as `a[q1, verbal]`, `threshold[q2, 1]` or `lambda[verbal]`."""
    return f"{label.parameter}[{', '.join(str(part) for part in label[1:] if part is not None)}]"


def in_words(label: Label) -> str:
    """Such as "slope of q1 on verbal", "intercept 2 of q2" or "lambda of verbal"."""
    kind, item, trait, step, term = label
    word = parameter_word(kind)
    owner = item or term
    if step:
        return tr("{parameter} {step} of {item}", parameter=word, step=step, item=item or trait)
    if kind == "correlation":
        return tr("correlation of {one} and {other}", one=term, other=trait)
    if kind == RESIDUAL:
        return tr("residual correlation of {one} and {other}", one=term, other=trait)
    if kind == "lambda" and term:
        return tr("{parameter} of {owner} on {trait}", parameter=word, owner=trait, trait=term)
    if owner and trait:
        return tr("{parameter} of {owner} on {trait}", parameter=word, owner=owner, trait=trait)
    return tr("{parameter} of {owner}", parameter=word, owner=owner or trait)


def rounded_up(r_hat: ArrayLike) -> np.ndarray:
    """To three decimals, so that a figure never seems to meet a standard that it misses."""
    return np.ceil(np.multiply(r_hat, 1000)) / 1000
