"""Setting a fit's items against a cohort that it may not have seen."""

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._model.design import Design
from hmirt_dask._store.cohort import Cohort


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
            "Codes that the fit never saw count as the nearest that it did: %s. If one means no "
            "answer, declare it with --missing. If the data are coded otherwise than the fit's "
            "were, recode them.",
            some(unseen),
        )
