"""An item's p-value and RMSD, from its answers and their chances given the subjects' other answers.

Given the others, an answer is a plain draw with its predicted chance. So the gaps between observed
and predicted counts, in bins that the other answers decide, are independent with known variances,
as in Orlando and Thissen's S-X². The steps of a graded item are independent too, and add up.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import chdtrc, ndtri

from hmirt_dask._model.items.families import PROBIT

_LEAST_VARIANCE = 4.0
"""Bins are merged until a count has this variance, and so is nearly normal."""
_SLACK = 3.0
"""Priors and a short run leave a fit a little off its own answers: by less than this many times
the variance that chance would."""


class Form(NamedTuple):
    """An item's kind and c. If its slope is `tied` to others', a wrong one is a misfit of form."""

    kind: int
    c: float
    tied: bool


class Parts(NamedTuple):
    """A χ² and its degrees of freedom, split by whether other parameters would remove it."""

    form: float
    form_freedom: int
    values: float
    values_freedom: int


def p_value(sums: np.ndarray, form: Form, *, learnt: bool, ratio: float) -> float:
    """From an item's sums (step, bin, 5), as the kernel `predict` makes them.

    learnt  Whether the item's values come from this cohort. Then only its form can be tested, and
            its values count only where they are far off.
    ratio   The subjects here over those behind its values: 0 for a fixed item.
    """
    total = Parts(*np.sum([_parts(step, form) for step in sums], axis=0))
    doubt = _SLACK * max(ratio, 1.0) if learnt else 1 + ratio
    whole = chdtrc(total.form_freedom + total.values_freedom, total.form + total.values / doubt)
    if learnt and total.form_freedom:
        return float(min(whole, chdtrc(total.form_freedom, total.form)))
    return float(whole)


def rmsd(sums: np.ndarray) -> float:
    """The root mean square gap between proportions, less chance, at the item's worst step."""
    count, _, observed, expected, variance = np.moveaxis(sums, -1, 0)
    excess = ((np.square(observed - expected) - variance) / count.clip(1)).sum(axis=1)
    return float(np.sqrt(excess.max(initial=0) / count[0].sum()))


def falls(sums: np.ndarray, level: float) -> bool:
    """Whether abler subjects, as their other answers tell, do worse. The item's curve has no say.

    Cochran and Armitage's trend must be negative at a one-sided `level`. A falling curve must also
    fit better than a rising one, since many a hard item dips before it climbs.
    """
    score = variance = advantage = 0.0
    for step in sums:
        count, position, observed = step[step[:, 0] > 0, :3].T
        if not 0 < observed.sum() < count.sum():
            continue
        share = observed.sum() / count.sum()
        deviation = position / count - position.sum() / count.sum()
        score += deviation @ observed
        variance += share * (1 - share) * (count @ deviation**2)
        rising = isotonic_regression(observed / count, weights=count).x
        falling = isotonic_regression(observed / count, weights=count, increasing=False).x
        advantage += (
            count @ ((falling - share) ** 2 - (rising - share) ** 2) / (share * (1 - share))
        )
    return bool(score < ndtri(level) * np.sqrt(variance) and advantage > 0)


def _parts(sums: np.ndarray, form: Form) -> Parts:
    count, position, observed, expected, variance = sums[sums[:, 0] > 0].T
    if not len(count):
        return Parts(0.0, 0, 0.0, 0)
    # How the expected counts would move with the item's cut, its slope and its asymptote.
    known = ((expected / count - form.c) / (1 - form.c)).clip(1e-9, 1 - 1e-9)
    density = np.exp(-(ndtri(known) ** 2) / 2) if form.kind == PROBIT else known * (1 - known)
    moves = [count * density, *[position * density] * (not form.tied)]
    moves += [count - expected] * bool(form.c)
    merged = np.add.reduceat(
        np.column_stack([variance, observed - expected, *moves]), _runs(variance)
    )
    # A lone bin of rare answers would reach a large χ² too easily.
    scaled = merged[:, 1:] / np.sqrt(merged[:, :1].clip(_LEAST_VARIANCE))
    gaps, directions = scaled[:, 0], np.linalg.qr(scaled[:, 1:]).Q
    removable, freedom = np.square(gaps @ directions).sum(), directions.shape[1]
    return Parts(max(gaps @ gaps - removable, 0.0), len(gaps) - freedom, removable, freedom)


def _runs(variance: np.ndarray) -> list[int]:
    """Where each run of merged bins starts."""
    starts, left = [0], np.cumsum(variance[::-1])[::-1]
    for k in range(1, len(variance)):
        if min(left[starts[-1]] - left[k], left[k]) >= _LEAST_VARIANCE:
            starts.append(k)
    return starts
