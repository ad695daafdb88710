"""The key, the recoding and the missing codes of one import, from all that may give them."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

from hmirt_dask._errors import log, some
from hmirt_dask._model.recode import EVERY_ITEM, read_rules
from hmirt_dask._model.values import Columns
from hmirt_dask._readers.table import meaning
from hmirt_dask._readers.table.cells import (
    DECLARED,
    Tally,
    Value,
    folded,
    is_missing_mark,
    normal_form,
    value_of,
)
from hmirt_dask._readers.table.key import Answers
from hmirt_dask._readers.table.meaning import Accepted, Rules
from hmirt_dask._readers.table.options import Options, Purpose
from hmirt_dask._readers.table.shape import Shape

_BETWEEN = re.compile(
    r"(?i)\s*[,;/+&]\s*(?:(?:or|ou|and)\s+)?|\s+(?:or|ou|o|u|oder|and|e|y|und)\s+"
)
_MANY_TICKED = 0.25
"""From this share of answers with several options on, an item asks for all that apply."""


class Coding:
    """For the columns `names`. What is given now comes first, then the model, then the fit.

    rules  As far as they can be known before the values are; `settle` makes them final.
    named  The columns that something here shows to be items.
    keyed  Those that a key is for, even if they turn out to be scored already.
    """

    def __init__(
        self, shape: Shape, names: Sequence[str], options: Options, purpose: Purpose
    ) -> None:
        table = self._table = shape.table
        earlier = self._earlier = purpose.earlier
        lesser = (*options.missing_codes()[1], *purpose.model_rules())
        declined = options.declines("recode")
        given = (*(() if declined else read_rules(options.recode, "--recode")), *lesser)
        self._old_rules = meaning.bind(() if declined else earlier.recode, names, strict=False)
        recodings = meaning.bind(given, names, strict=True, then=self._old_rules)
        scores = [rule for rule in given if any(code is not None for _, code in rule.codes)]
        picked = [name for rule in scores for name in rule.items if name != EVERY_ITEM]
        self._picked = set(meaning.matching(Columns(names), picked, None))

        self._as_before = set() if given else set(self._old_rules)

        self._written = shape.key.bind(shape.sheet(names), strict=purpose.items is None)
        self._old_key = not shape.key and options.key is None
        key = {item: frozenset(map(normal_form, right)) for item, right in self._written.items()}
        if self._old_key:
            present = set(names)
            key = {item: frozenset(right) for item, right in earlier.key.items() if item in present}
        self.keyed = set(key)
        self.named = {*key, *self._picked, *table.marks}
        self.rules = Rules(table, shape.missing | {DECLARED}, key, recodings)

    def settle(self, tallies: Mapping[str, Tally]) -> None:
        rules = self.rules
        recodings = {name: rules.recodings[name] for name in tallies if name in rules.recodings}
        meaning.spare_single_digits(recodings, tallies, self._picked | self._as_before)
        key = rules.key
        if not self._old_key:
            recoded = {name for name, r in recodings.items() if r.scores and name in key}
            unchanged = {
                name: right for name, right in self._written.items() if name not in recoded
            }
            key = {name: key[name] for name in recoded} | settle(unchanged, tallies)
        elif key := {name: right for name, right in key.items() if name in tallies}:
            key = {} if self._is_scored(key, tallies) else key
        self._check_old_rules(tallies)
        self.rules = Rules(self._table, rules.missing, key, recodings)

    def _answers(self, tally: Tally) -> set[Value]:
        values = {value for value in tally.bytes if not is_missing_mark(value)}
        return {value for value in values if folded(value) not in self.rules.missing}

    def _is_scored(self, key: Accepted, tallies: Mapping[str, Tally]) -> bool:
        """Whether sheets that come to a fit with a key hold scores, and not options."""
        answers = {name: self._answers(tallies[name]) for name in key}
        found = set().union(*answers.values())
        if not found or not found <= {0, 1}:
            log.info("Scored with the fit's key. --key none reads the answers as they are.")
            return False
        letters = any(answers[n] and all(isinstance(a, str) for a in key[n]) for n in key)
        if letters or (0 in found and not self._earlier.zero_is_option):
            log.info(
                "The answers are all 0 or 1, so they are read as scored, without the fit's key."
            )
            return True
        log.warning(
            "The answers are all 0 or 1, and are read as options, to be scored with the fit's key. "
            "If they are scores already, give --key none."
        )
        return False

    def _check_old_rules(self, tallies: Mapping[str, Tally]) -> None:
        used = {name: r for name, r in self._old_rules.items() if name in tallies and r.scores}
        answers = {name: self._answers(tallies[name]) for name in used}
        changed = [name for name in used if any(map(used[name].changes, answers[name]))]
        if changed and all(answers[name] <= used[name].scores for name in used):
            log.warning(
                "The fit's recoding is applied to %s, though the answers could be its new codes. "
                "If they are recoded already, give --recode none.",
                some(changed),
            )
        elif changed:
            log.info("Recoded as the fit's responses were: %s.", some(changed))


def settle(key: Mapping[str, Answers], tallies: Mapping[str, Tally]) -> Accepted:
    """The accepted answers to the items that were read, with a word on each one in doubt."""
    accepted: Accepted = {}
    either, whole, unseen = [], [], []
    for item, answers in key.items():
        if item not in tallies:
            continue
        given = Counter(dict(zip(tallies[item].bytes, tallies[item].counts, strict=True)))
        seen = {folded(value) for value in given}
        right: set[Value] = set()
        for answer in answers:
            found = (seen & {normal_form(answer)}) or _respelt(answer, given)
            if not found and _may_be_options(answer, given):
                found = set(_parts(answer))
                either.append(f"{answer!r} in {item}")
            elif _may_be_options(answer, given):
                whole.append(f"{answer!r} in {item}")
            right |= found or {normal_form(answer)}
        accepted[item] = frozenset(right)
        if not all(map(is_missing_mark, seen)):
            spelt = {normal_form(answer): value_of(answer) for answer in answers}
            unseen += [f"{spelt.get(v, v)!r} in {item}" for v in sorted(right - seen, key=str)]
    if either:
        log.warning(
            "Read as several right answers, of which any one scores 1: %s. Written as B|C they "
            "leave no doubt.",
            some(either),
        )
    if whole:
        log.warning(
            "Read as one answer, right only if given whole: %s. If each part is right, write B|C.",
            some(whole),
        )
    if unseen:
        log.warning("Nobody gave the key's answer %s. Is the key right?", some(unseen, 20))
    return accepted


def _parts(answer: Value) -> tuple[Value, ...]:
    """The options that an answer may list."""
    text = str(answer).strip("()[]{} ")
    parts = [part.strip("'\"") for part in _BETWEEN.split(text)]
    if len(parts) == 1 and re.fullmatch(r"\w([ .-]\w)+|\w{2,4}", text):
        parts = re.findall(r"\w", text)
    return tuple(map(normal_form, parts))


def _respelt(answer: str, given: Counter[Value]) -> set[Value]:
    """The values that list the same options as `answer`, with other marks between them."""
    if len(parts := _parts(answer)) < 2 or not _BETWEEN.search(answer):
        return set()
    return {folded(value) for value in given if isinstance(value, str) and _parts(value) == parts}


def _may_be_options(answer: str, given: Counter[Value]) -> bool:
    """Whether people gave the parts of `answer` one at a time, and seldom several together."""
    seen, parts = {folded(value) for value in given}, _parts(answer)
    if len(set(parts)) < len(parts) or len(parts) < 2 or not seen & set(parts):
        return False
    if not all(part in seen or len(str(part)) == 1 for part in parts):
        return False
    answers = {value: n for value, n in given.items() if not is_missing_mark(value)}
    if all(len(str(part)) == 1 for part in parts):
        several = sum(n for value, n in answers.items() if len(str(value)) > 1)
    else:
        several = sum(n for value, n in answers.items() if _BETWEEN.search(str(value)))
    return several < _MANY_TICKED * sum(answers.values())
