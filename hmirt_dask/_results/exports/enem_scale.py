"""The link from each trait to INEP's points.

It is equipercentile, within one group: the same candidates have our score and the official one, so
neither the sample's level nor either score's shrinkage enters. The two rank candidates a little
differently, so a best quarter that one of them picks favours that one. Hence several gaps.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._readers.enem import AREAS
from hmirt_dask._results.answered import whereabouts
from hmirt_dask._results.exports.equating import Curve, Line, Scale, equipercentile
from hmirt_dask._results.exports.official import FEWEST, Pairs
from hmirt_dask._store import scores as stored
from hmirt_dask._store.fit import design_of

_WIDEST_GAP = 7.5
"""Points. The aim is under 8, however a tie at the quarter's edge is broken."""
_LARGEST_SHIFT = 4.0
"""Points by which all of a test's scores may move for the sake of the best quarter."""
_ENOUGH = 1000
"""Candidates with which a scores store is linked by itself, though its fit may have more."""
_LEAST_CORRELATION = 0.5
"""Below this the two scores are not of one thing. Real tests have about 0.8 and more."""


class _Link(NamedTuple):
    """`ours` and `official` are (candidate,) points, both NaN where either is lacking."""

    curve: Curve
    ours: np.ndarray
    official: np.ndarray
    tests: list[str]

    @property
    def is_of_an_area(self) -> bool:
        return len(self.tests) == 1 and self.tests[0] in AREAS


def enem_scales(tree: xr.DataTree) -> list[Scale]:
    """A scale for each trait, with a note on it. A trait that cannot be linked gets NaN."""
    pairs = _pairs(tree)
    found = {trait: _link(pairs, t) for t, trait in enumerate(pairs.design.traits)}
    links = {trait: link for trait, link in found.items() if isinstance(link, _Link)}
    if not links:
        raise InputError(_nothing_to_link(pairs, found))
    if pairs.url != tree.attrs["url"]:
        log.info("These scores are linked as those of %s, which has more candidates.", pairs.url)
    log.info(
        "On INEP's scale, and so comparable with the official scores: %s. A candidate's two scores "
        "still differ, since they come from different models.",
        some(list(links)),
    )
    areas = [link for link in links.values() if link.is_of_an_area]
    overall = {}
    if len(areas) > 1:
        overall["the official mean of the tests"] = np.mean([a.official for a in areas], axis=0)
        overall["our mean of the tests"] = np.mean([a.ours for a in areas], axis=0)

    scales: list[Scale] = []
    for trait, link in found.items():
        if isinstance(link, str):
            log.warning("%s is not on INEP's scale, and is left empty: %s.", trait, link)
            scales.append(Line(np.nan, np.nan))
            continue
        gaps = _gaps(link, overall if link.is_of_an_area else {})
        shift = _shift(gaps.values()) if link.is_of_an_area else 0.0
        log.info("%s: %s", trait, _note(pairs, link, gaps, shift))
        scales.append(link.curve.moved(shift))
    return scales


def _pairs(tree: xr.DataTree) -> Pairs:
    """The store's own, or its fit's if the store has few."""
    pairs = Pairs(tree)
    if pairs.count < _ENOUGH:
        for fit in map(stored.open_scores, filter(stored.is_complete, whereabouts(tree, "fit"))):
            # A fit to other subjects may have taken its place, and would have another scale.
            same = tree.attrs.get("fit_fingerprint") in (None, fit.attrs["cohort_fingerprint"])
            if same and design_of(fit).to_json() == pairs.design.to_json():
                return max(pairs, Pairs(fit), key=lambda some: some.count)
    return pairs


def _link(pairs: Pairs, trait: int) -> _Link | str:
    """Or why there is none."""
    if not (tests := pairs.tests_of(trait)):
        return "it stands for no test with official scores or sound item parameters"
    theta = pairs.theta[:, trait]
    official = np.mean([pairs.official[test].points for test in tests], axis=0)
    both = np.isfinite(theta) & np.isfinite(official)
    if both.sum() < FEWEST:
        return f"{both.sum()} candidates have both scores, and a link needs {FEWEST}"
    varied = np.ptp(theta[both]) > 0 and np.ptp(official[both]) > 0
    correlation = np.corrcoef(theta[both], official[both])[0, 1] if varied else 0.0
    if correlation < _LEAST_CORRELATION:
        return f"its scores correlate with the official ones at only {correlation:.2f}"
    curve = equipercentile(theta[both], official[both])
    ours, official = np.where(both, [curve(theta), official], np.nan)
    return _Link(curve, ours, official, tests)


def _gaps(link: _Link, overall: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Ours less official in the best quarter, by what picks it. The first matter most."""
    own = {
        "the official score": link.official,
        "both": link.ours + link.official,
        "ours": link.ours,
    }
    gap, gaps = link.ours - link.official, {}
    for name, merit in (own | dict(overall)).items():
        if np.isfinite(merit).sum() >= FEWEST:
            gaps[name] = float(gap[merit >= np.nanquantile(merit, 0.75)].mean())
    return gaps


def _shift(gaps: Iterable[float]) -> float:
    """The least that brings as many gaps as it can within `_WIDEST_GAP`, from the first on."""
    low, high = -_LARGEST_SHIFT, _LARGEST_SHIFT
    for gap in gaps:
        narrowed = max(low, -_WIDEST_GAP - gap), min(high, _WIDEST_GAP - gap)
        if narrowed[0] > narrowed[1]:
            break
        low, high = narrowed
    return min(max(0.0, low), high)


def _note(pairs: Pairs, link: _Link, gaps: Mapping[str, float], shift: float) -> str:
    origins = " and ".join(dict.fromkeys(pairs.official[test].origin for test in link.tests))
    target = f"{'the mean of ' * (len(link.tests) > 1)}{origins} in {', '.join(link.tests)}"
    moved = f", then moved by {shift:+.1f}" if round(shift, 1) else ""
    listed = ", ".join(f"{gap + shift:+z.1f} by {name}" for name, gap in gaps.items())
    return (
        f"linked by rank to {target}, on {np.isfinite(link.ours).sum():,} candidates{moved}. "
        f"Ours less official in the best quarter: {listed}."
    )


def _nothing_to_link(pairs: Pairs, reasons: Mapping[str, object]) -> str:
    if pairs.official:
        cause = "; ".join(f"for {trait}, {reason}" for trait, reason in reasons.items()) + "."
    else:
        cause = (
            f"it takes {FEWEST} candidates with official scores (columns such as official_MT), or "
            "a cohort with INEP's item parameters. `hmirt enem` keeps both."
        )
    if not pairs.cohort:
        cause += " The cohort is not at hand; if it has moved, put it beside these scores."
    return (
        f"{pairs.url} cannot be linked to INEP's scale: {cause} "
        "For a scale with no link, give a mean and an SD, such as 500/100."
    )
