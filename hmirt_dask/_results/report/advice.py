"""What was found to be wrong, and what to do about it, in the words with which the page opens."""

from collections.abc import Iterator
from typing import NamedTuple

from hmirt_dask._analyses.checks.dimensions import TREE_MISFITS, missed_advice
from hmirt_dask._analyses.checks.view import pairs_advice
from hmirt_dask._analyses.findings.dimensionality import OwnTrait
from hmirt_dask._errors import some
from hmirt_dask._messages import tr, tr_plural, translatable
from hmirt_dask._results.drawing import short
from hmirt_dask._results.report.contents import NOBODY_RIGHT, CohortChecks, Contents
from hmirt_dask._results.report.items import DISTRACTOR, ItemListing
from hmirt_dask._results.verdict import DriftedAnchors, Verdict
from hmirt_dask._results.wording import RESUME, count_of_items, finding_message, remedy_text

_FAULTS = {
    "negative": (
        translatable("{items} working backwards."),
        translatable("Abler {people} do worse on {items}."),
        translatable("Check the key and the wording. Exclude a faulty item, and fit again."),
    ),
    DISTRACTOR: (
        translatable("{items} with a distractor that draws the abler."),
        translatable(
            "The key holds up among the very ablest, but a wrong option misleads the next best on "
            "{items}."
        ),
        translatable(
            "Read that option, which the table of options marks. Exclude the item if it is unfair."
        ),
    ),
    "misfit": (
        translatable("{items} with misfit."),
        translatable("The answers stray from the model's curve on {items}."),
        translatable(
            "Look at each curve, and read the item for a second defensible answer or a trap."
        ),
    ),
    "flat": (
        translatable("{items} adding little."),
        translatable("Strong and weak {people} do about equally well on {items}."),
        translatable(
            "Such an item hardly moves the scores. Rewrite or replace it for the next test."
        ),
    ),
}
"""By flag, the most pressing first: a head with their count, a text with their names, an action."""
_MOST_KEYS = 5


class Remark(NamedTuple):
    """`anchor` is the id of the section with the evidence."""

    head: str
    text: str
    anchor: str
    action: str = ""


def remedies(verdict: Verdict) -> list[str]:
    """What to do about a fit that is unfinished or has not converged."""
    texts = [remedy_text(remedy) for remedy in verdict.remedies]
    return [_sentence(text) for text in (texts if verdict.finished else [tr(RESUME), *texts])]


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
        yield Remark(f"{tr(TREE_MISFITS)}:", short(text, 1500), "scores")
    if contents.checked:
        yield from _guessing(contents, contents.checked)
    yield from _faults(contents, items)
    if contents.checked:
        yield from _dependence(contents, contents.checked)
    yield from _dif(contents)


def _keys(contents: Contents, items: ItemListing) -> Iterator[Remark]:
    exam = contents.exam
    likely = items.likely_keys
    if likely:
        text = [
            tr(
                "{item} is keyed {key}, but the likely right answer is {label}.",
                item=exam.named(name),
                key=items.keys.get(name, tr("otherwise")),
                label=label,
            )
            for name, label in list(likely.items())[:_MOST_KEYS]
        ]
        if more := len(likely) - len(text):
            text.append(tr("The table of options has {more:,} more.", more=more))
        text.append(tr("That goes by what the abler {people} chose.", people=exam.people))
        yield Remark(
            tr("The key seems wrong for {items}.", items=count_of_items(len(likely))),
            " ".join(text),
            "options",
            tr(
                "Read the item. If the key is wrong, correct it and fit again, since the scores "
                "will change. If the key is right, the item misleads, so exclude it."
            ),
        )
    if names := [item for item in contents.left_out.get(NOBODY_RIGHT, ()) if item not in likely]:
        yield Remark(
            tr("{items} that nobody answered correctly.", items=count_of_items(len(names))),
            tr("The fit had to leave out {items}.", items=exam.listed(names)),
            "left-out",
            tr("Check the key."),
        )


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
            actions = [tr(action)]
            if flag == "negative" and not items.keys:
                actions.append(
                    tr("A statement worded in reverse belongs under `reverse` in the model.")
                )
            yield Remark(
                tr(head, items=count_of_items(len(names))),
                tr(text, people=contents.exam.people, items=contents.exam.listed(names)),
                "flagged",
                " ".join(actions),
            )


def _dependence(contents: Contents, checked: CohortChecks) -> Iterator[Remark]:
    if len(pairs := checked.pairs):
        names = pairs[["item", "other"]].map(contents.exam.named).values
        listed = [tr("{item} with {other}", item=item, other=other) for item, other in names]
        yield Remark(
            tr_plural(
                "{count:,} pair of dependent items.",
                "{count:,} pairs of dependent items.",
                len(pairs),
            ),
            tr(
                "These go together beyond the traits, which overstates the reliability: {pairs}.",
                pairs=some(listed, 3),
            ),
            "pairs",
            pairs_advice(pairs, contents.design),
        )


def _dif(contents: Contents) -> Iterator[Remark]:
    if contents.dif and (names := list(contents.dif.flagged["item"].unique())):
        count = count_of_items(len(names))
        yield Remark(
            tr("{items} working differently between groups (DIF).", items=count),
            tr(
                "Equally able {people} of different groups fare differently on {items}.",
                people=contents.exam.people,
                items=contents.exam.listed(names),
            ),
            "dif",
            tr(
                "Have someone who knows the content read them for bias. Exclude any that is unfair."
            ),
        )


def _guessing(contents: Contents, checked: CohortChecks) -> Iterator[Remark]:
    if not (titles := [contents.exam.titles[t.trait] for t in checked.traits if t.has_guessing]):
        return
    text = tr("Even the weakest get items right, which the model does not allow for.")
    if contents.design.n_first > 1:
        text = tr(
            "Even the weakest get items right in {traits}, which the model does not allow for.",
            traits=some(titles, 5),
        )
    if any(trait.either for trait in checked.traits):
        text += " " + tr("A skewed population may explain that as well.")
    action = tr(
        "If the items can be guessed, set `guessing = true` in the model and fit again, before "
        "you act on any item's misfit."
    )
    yield Remark(tr("The test as a whole calls for guessing."), text, "", action)
