"""Setting a fit's items against a cohort that it may not have seen."""

import re
from collections.abc import Mapping, Sequence

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._model.design import Design
from hmirt_dask._model.patterns import missing_option
from hmirt_dask._store.cohort import Cohort

_MOST_REMEDIES = 3


def report_match(cohort: Cohort, design: Design) -> None:
    """Say where the cohort's items and codes differ from the fit's. Refuse if none agree."""
    observed, known = cohort.observed, dict(zip(design.items, design.codes, strict=True))
    if not any(item in observed for item in known):
        raise InputError(
            f"{cohort.url} has none of the fit's items ({some(design.items)}). "
            f"It has: {some(cohort.items)}."
        )
    if unknown := [item for item in observed if item not in known]:
        log.warning("Not items of the fit, so left out: %s.", some(unknown))
    if absent := [item for item in known if item not in observed]:
        log.info("Items of the fit that the data lack, taken as unanswered: %s.", some(absent))
    unseen = [
        f"{code} as {min(codes, key=lambda other: abs(other - code))} in {item} ({count:,} times)"
        for item, codes in known.items()
        for code, count in observed.get(item, {}).items()
        if code not in codes
    ]
    if unseen:
        log.warning(
            "Codes that the fit never saw count as the nearest that it did: %s. %s",
            some(unseen),
            _remedy(observed, known),
        )


def _remedy(
    observed: Mapping[str, Mapping[float, int]], known: Mapping[str, Sequence[float]]
) -> str:
    """A mark that no fitted subject happened to get is an answer, and must not be dropped."""
    suspects: dict[float, list[str]] = {}
    marks = set()
    for item, codes in known.items():
        for code in observed.get(item, ()):
            if _may_mean_no_answer(code, codes):
                suspects.setdefault(code, []).append(item)
            else:
                marks.add(code)
    remedies = [
        f"If {code} means no answer, give {missing_option(code, items, only=code in marks)}."
        for code, items in list(suspects.items())[:_MOST_REMEDIES]
    ]
    general = (
        "A true mark may stay, and a fit to data that have it would give it a place of its own. If "
        "the data are coded otherwise than the fit's were, recode them."
    )
    return " ".join([*remedies, general])


def _may_mean_no_answer(code: float, scale: Sequence[float]) -> bool:
    """Whether it is a usual code for that, and lies well off the item's scale."""
    low, high = min(scale), max(scale)
    if code < 0 <= low and code == round(code):  # A fraction may be a penalty.
        return True
    is_usual = re.fullmatch(r"-?([6-9]|9+[5-9]|66+|77+|88+)", f"{code:g}") is not None
    return is_usual and max(code - high, low - code) >= high - low
