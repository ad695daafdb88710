"""Doubts about the items' codes, above all those that probably stand for a missing answer."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping

import numpy as np

from hmirt_dask._errors import log, some
from hmirt_dask._model.values import missing_option
from hmirt_dask._readers.formats.table import code_of, is_word_for_nothing, normal_form
from hmirt_dask._readers.names import unaccented
from hmirt_dask._readers.table.coding import CodingRules, ColumnCodes
from hmirt_dask._text import number

_Counts = Mapping[int, int]

_LARGE_SAMPLE = 100
"""Answers from which on an unused stretch of a scale is no longer put down to chance."""
_SURE = 24
"""From this product of the answers at a scale's end and the unused codes beyond it, the gap is no
chance. A smaller one would name more codes in small classes, and some of them wrongly."""
_MOST_OUTLYING = 4
_MOST_WARNINGS = 30
_NO_ANSWER = re.compile(
    r"\b(missing|omit\w*|skip\w*|refus\w*|invalid\w*|blank|dk|n/a|ns/n[cr]|do ?n[o']?t know|"
    r"no (answer|response|sabe|contesta|responde|aplica)|em branco|en blanco|nulo|ausente|"
    r"not (reached|administered|applicable|answered|asked|stated)|recus\w*|dupla marcacao|"
    r"nao (sabe|sei|respond\w*|se aplica|aplic\w*|alcanc\w*|inform\w*)|se[mn] resposta|"
    r"sin respuesta|keine angabe|weiss nicht|sans reponse|ne sait pas)\b"
)
_ALPHABETICAL = 3
"""The fewest labels whose alphabetical order is worth a warning."""


def warn_of_codes(items: Mapping[str, ColumnCodes], rules: CodingRules, *, for_a_fit: bool) -> None:
    unmarked = {name: m.counts for name, m in items.items() if name not in rules.table.marks}
    counts = {
        name: {int(code): count for code, count in codes.items()}
        for name, codes in unmarked.items()
        if not items[name].has_fractions
    }
    if two_digits := [name for name in counts if has_two_digit_codes(counts[name])]:
        log.warning(
            "%s seem%s to hold two-digit codes (%s), which are ranked as they stand. If the first "
            "digit is the credit, give --recode '%s: 0x=0, 7x=0, 1x=1, 2x=2, 9x=missing'.",
            *(some(two_digits), "s" if len(two_digits) == 1 else ""),
            some(sorted({code for name in two_digits for code in counts[name]}), 12),
            ",".join(two_digits) if len(two_digits) <= 8 else "PATTERN",
        )
        counts = {name: codes for name, codes in counts.items() if name not in two_digits}
    # A fit knows its items' codes, and names any other by itself.
    likely = {} if for_a_fit else likely_missing(counts)
    for code, names in list(likely.items())[:_MOST_WARNINGS]:
        is_needed = sum(code in meaning.counts for meaning in items.values()) > len(names)
        log.warning(
            "The code %d in %s looks like a missing code, but is read as an answer. If it "
            "means no answer, declare it with %s.",
            *(code, some(names), missing_option(code, names, only=is_needed)),
        )
    rare = _rare_third_codes(unmarked) if unmarked else {}
    if slips := [f"{item} (code {code})" for item, code in rare.items() if code not in likely]:
        log.warning(
            "A code that occurs once or twice makes a graded item of %s. If it is a slip, "
            "correct it or declare it for that item with --missing 'ITEM:CODE'.",
            some(slips),
        )
    if not for_a_fit and (empty := [name for name, m in items.items() if not m.counts]):
        log.warning("Taken as items, though nobody answered them: %s.", some(empty))
    _on_recoding(items, rules)
    _on_key(items, rules)


def _on_recoding(items: Mapping[str, ColumnCodes], rules: CodingRules) -> None:
    recoded = {name: m for name, m in items.items() if m.recoded and name not in rules.key}
    if kept := [f"{some(sorted(m.kept))} in {name}" for name, m in recoded.items() if m.kept]:
        log.warning("Not in the recoding, so kept as they are: %s.", "; ".join(kept[:8]))
    if flat := [name for name, m in recoded.items() if m.recoded > 1 and len(m.counts) == 1]:
        log.warning("The recoding gives all answers one code in %s. Is it meant there?", some(flat))


def _on_key(items: Mapping[str, ColumnCodes], rules: CodingRules) -> None:
    unrecognised = [
        (value, name) for name, meaning in items.items() for value in meaning.unrecognised
    ]
    if words := [
        f"{value!r} in {name}" for value, name in unrecognised if is_word_for_nothing(value)
    ]:
        log.warning(
            "Read as an option, and wrong: %s. If it means no answer, declare it with --missing.",
            some(words),
        )
    if odd := [
        f"{value!r} in {name}" for value, name in unrecognised if not is_word_for_nothing(value)
    ]:
        log.warning(
            "Unlike any answer in the key, and counted as wrong: %s. If one means no answer, "
            "declare it with --missing.",
            some(odd),
        )
    if rules.key and (unkeyed := [name for name in items if name not in rules.key]):
        log.warning("Not in the key, so read as already scored: %s.", some(unkeyed))


def likely_missing(items: Mapping[str, _Counts]) -> dict[int, list[str]]:
    """Each suspect code, and the items in which it is one."""
    used = Counter(code for counts in items.values() for code in counts)
    above = {item: _above(counts, used, len(items)) for item, counts in items.items()}
    for item, codes in _outlying(items).items():
        above[item] = sorted({*above[item], *codes})
    signed = {
        code
        for item, counts in items.items()
        if min(counts, default=0) < 0
        for code in counts
        if code not in above[item]
    }
    found: dict[int, list[str]] = {}
    for item, counts in items.items():
        for code in above[item] + _below(counts, signed):
            found.setdefault(code, []).append(item)
    return dict(sorted(found.items()))


def has_two_digit_codes(counts: _Counts) -> bool:
    """Whether the first digit is the credit and the second the kind of answer, as in PISA and
    TIMSS: 10, 11, 20, and for wrong answers 00, 01 or 70, 79."""
    codes = sorted(code for code in counts if 0 <= code < 90)
    credited = [code for code in codes if 10 <= code < 40]
    wrong = [code for code in codes if code < 10 or code // 10 == 7]
    if not credited or not wrong or len(credited) + len(wrong) < len(codes):
        return False
    if any(code % 10 in (6, 7, 8) for code in credited) or min(code % 10 for code in credited) > 1:
        return False
    if codes[-1] >= 70:
        return codes[-1] != 77 or 70 in codes
    # 0, 10, 20 is a scale with a step of ten, and 0 to 12 one with a step of one.
    uneven = len(set(np.diff(codes))) > 1 and any(code % 5 for code in codes)
    enough = 2 * len(codes) if len(credited) > 1 else 40
    return uneven and wrong[-1] < 5 and sum(counts[code] for code in codes) >= enough


def _rare_third_codes(items: Mapping[str, Mapping[float, int]]) -> dict[str, float]:
    """Items that are graded only through a code seen once or twice, in a dichotomous test."""
    usual, count = Counter(frozenset(counts) for counts in items.values()).most_common(1)[0]
    if len(usual) != 2 or count < 0.75 * len(items):
        return {}
    return {
        item: code
        for item, counts in items.items()
        if len(counts) == 3 and usual < set(counts) and sum(counts.values()) >= _LARGE_SAMPLE
        for code in set(counts) - usual
        if counts[code] <= 2
    }


def _outlying(items: Mapping[str, _Counts]) -> dict[str, list[int]]:
    """Codes of any value beyond a gap at a scale's end, in one item or in all items together."""
    pooled: Counter[int] = Counter()
    for counts in items.values():
        pooled.update(counts)
    everywhere = _beyond_gap(pooled, alone=True)
    found = {item: _beyond_gap(counts, alone=False) for item, counts in items.items()}
    for item, counts in items.items():
        # An item scored 0 or 5 has a weight, and no third code.
        if len(counts) > 2 or 0 not in counts or sum(counts.values()) < _SURE:
            found[item] += [code for code in everywhere if code in counts]
    return found


def _beyond_gap(counts: _Counts, *, alone: bool) -> list[int]:
    """`alone` if there are no other answers that could show the gap to be chance."""
    signed = sum(n for code, n in counts.items() if code < 0) > sum(counts.values()) / 5
    codes = sorted(code for code in counts if code >= 0 or signed)
    if len(codes) < 3:
        return []
    if alone and len(codes) > 10 and codes[-1] - codes[-2] > 2 * (codes[-2] - codes[0]):
        return codes[-1:]
    if high := _past_run(codes, counts, alone):
        return high
    low = _past_run(codes[::-1], counts, alone)
    return low if len(low) == 1 and len(codes) > 3 else []


def _past_run(codes: list[int], counts: _Counts, alone: bool) -> list[int]:
    """The codes that follow the evenly spaced run with which `codes` start, if they stand apart."""
    steps = np.abs(np.diff(codes))
    size = next((k + 1 for k, step in enumerate(steps) if step != steps[0]), len(codes))
    run, outlying = codes[:size], codes[size:]
    if not 0 < len(outlying) <= _MOST_OUTLYING or (size == 2 and steps[0] > 1):
        return []
    unused = steps[size - 1] // steps[0] - 1
    at_end = counts[run[-1]]
    beyond = sum(counts[code] for code in outlying)
    if unused < 1 or beyond > 2 * sum(counts[code] for code in run):
        return []
    far = alone and unused >= size and len(outlying) <= 2 and min(run) in (0, 1)
    return sorted(outlying) if far or at_end * min(unused, 8) >= _SURE else []


def _above(counts: _Counts, used: Counter[int], items: int) -> list[int]:
    """7, 8, 9, 77, 98, 999 and the like, when they stand well clear of the item's other codes."""
    codes = sorted(code for code in counts if code >= 0)
    if len(codes) > 2 and len(set(np.diff(codes))) == 1:
        return []
    for k, code in enumerate(codes):
        if not all(re.fullmatch(r"[789]|9+[5-9]|66+|77+|88+", str(c)) for c in codes[k:]):
            continue
        # With nothing below it in this item, the other items show where the scale ends.
        top = codes[k - 1] if k else max((c for c in used if c < code), default=code)
        is_large = sum(counts.values()) >= _LARGE_SAMPLE
        if (code, top) == (9, 7) and is_large and 6 in used and 8 not in used:
            return codes[k:]
        if code - top < 3 or (code > 9 and code < 1.5 * top) or (not k and code <= 9 and top > 2):
            continue
        # A few answers on a long scale leave gaps anywhere.
        if code <= 9 and not is_large and top - min(counts) > 4:
            continue
        bridges = sum(n for other, n in used.items() if top < other < code)
        if bridges < items / 2 or (is_large and k and top <= 2):
            return codes[k:]
    return []


def _below(counts: _Counts, signed: set[int]) -> list[int]:
    """Negative codes that no scale around 0 explains. `signed` has all such items' codes."""
    negative = [code for code in counts if code < 0]
    positive = [code for code in signed if code > 0]
    if not positive:
        return [code for code in negative if code + 1 not in signed and code < -2]
    # -1/1 is a coding of its own, but -1/0/1 cannot be told from 0/1 with a missing code.
    if (positive == [1] and 0 in signed) or (
        set(counts) == {-1, 0, 1} and sum(counts.values()) >= _LARGE_SAMPLE
    ):
        return negative
    if sum(-code in signed for code in positive) <= len(positive) / 2:
        return negative
    return [code for code in negative if code < -1.5 * max(positive)]


def warn_of_labels(items: Mapping[str, ColumnCodes], rules: CodingRules) -> None:
    """Where labels show that an item's codes, taken as they stand, are not its scores."""
    unanswered: dict[str, list[str]] = defaultdict(list)
    disordered: dict[tuple[str, str], list[str]] = defaultdict(list)
    for name, meaning in items.items():
        variable = rules.table.codebook.get(name)
        recoding = rules.recodings.get(name)
        if not variable or name in rules.key or (recoding and len(recoding.scores) > 1):
            continue
        scale = []
        for code in sorted(code for code in meaning.counts if code in variable.labels):
            if _NO_ANSWER.search(unaccented(str(normal_form(variable.labels[code])))):
                unanswered[variable.shown(code)].append(name)
            else:
                scale.append(code)
        if doubt := _doubt([variable.labels[code] for code in scale]):
            disordered[some([variable.shown(code) for code in scale]), doubt].append(name)
    for shown, names in unanswered.items():
        log.warning(
            "The code %s in %s is read as an answer, as the file does not declare it missing. If "
            "it means no answer, give it to --missing.",
            *(shown, some(names)),
        )
    for (shown, doubt), names in disordered.items():
        log.warning("%s: the categories rise as %s. %s", some(names), shown, doubt)


def _doubt(labels: list[str]) -> str | None:
    """Why these labels, in the order of their codes, may be no rising scale."""
    bare = [unaccented(label).casefold().strip() for label in labels]
    if len(labels) > 1 and all(re.fullmatch(r"[a-z][*.)]?", label) for label in bare):
        return "These look like options: score them with --key."
    worded = all(number(label) is None for label in labels)
    if worded and [code_of(normal_form(label)) for label in labels] == [1, 0]:
        return f"To have them the other way, give --recode '{labels[1]} < {labels[0]}'."
    if (
        len(labels) >= _ALPHABETICAL
        and bare == sorted(bare)
        and not re.search(r"\d", "".join(bare))
    ):
        return "That is the alphabet's order. If it is not the scale's, give that with --recode."
    return None
