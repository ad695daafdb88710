"""INEP's Enem microdata, 2009 to 2025: into a cohort, or audited against the official scores.

Here are the exam's own rules: its layout by year, and INEP's scoring, whose grid and scale
constants are those of the R package microEnem.

files      finds the candidate and item files, and opens them as named columns
booklets   lines a candidate's 45 answers up with items
sheets     holds scored sheets between passes
reader     streams the candidate file into scored sheets
selection  decides which booklets and candidates share a scale
importing  writes the cohort and its model, with what INEP says of each item
audit      recomputes the official scores
typed      reads new sheets as a teacher types them
published  holds one area of the item file, with its known faults put right
scoring    gives new sheets the official scores
generate   writes made-up files in INEP's layout
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy.special import logsumexp, softmax

AREAS = ("CH", "CN", "LC", "MT")
LC = AREAS.index("LC")
LENGTH = 45
"""Questions that a candidate answers in each area."""
FOREIGN = 5
"""LC opens with this many questions in the foreign language that the candidate chose."""
ENGLISH = 0
SPANISH = 1
NO_LANGUAGE = 2
COMPETENCES = tuple(f"COMP{k}" for k in range(1, 6))


def essay_grid(year: int) -> np.ndarray:
    """The marks that a competence of the essay can get."""
    return np.array([0, *range(250, 1001, 125)] if year <= 2010 else range(0, 201, 20))


def valid_essay_status(year: int) -> str:
    """The TP_STATUS_REDACAO of an essay that was rated. The others carry zeros that are not."""
    return "P" if year <= 2012 else "7" if year <= 2014 else "1"


SCALES = {
    "CH": (112.310, 501.489),
    "CN": (113.102, 501.144),
    "LC": (108.086, 499.978),
    "MT": (129.646, 500.020),
}
"""(k, d) of score = kθ + d."""
TOLERANCE = 0.1
"""One step of the published scores."""
BLANK_IS_ZERO_FROM = 2014
_GRID = np.linspace(-4, 4, 40)
_STARTS = 16
"""Sheets from which an extreme score is sought. With 3, one of a real test was missed by 0.4."""

ItemParameters = Mapping[int, tuple[float, float, float]]
UNSCORED = (math.nan, math.nan, math.nan)


UNEXPLAINED = {(2011, "CN")}
"""Tests whose published parameters do not give the official scores, for no known cause."""


class OfficialScorer:
    """The EAP score (Bock and Mislevy, 1982) under the logistic 3PL and N(0, 1), on Enem's scale.

    With u the answers, 1 for right, the log posterior at a node is u · logit P + Σ log(1 − P) plus
    the log prior, so a block of sheets costs one product of matrices.
    """

    def __init__(self, area: str, parameters: np.ndarray) -> None:
        """`parameters` are (question, 3): a, b and c, or NaN for a question that is not scored."""
        self.scored = scored = np.isfinite(parameters).all(axis=1)
        a, b, c = parameters[scored].T[:, :, None]
        z = a * (_GRID - b)
        # The floors keep an impossible c, of 1 or below 0, to a finite and wrong score.
        with np.errstate(divide="ignore"):
            log_range = np.log(np.maximum(1 - c, 1e-300))
            log_right = np.logaddexp(np.log(np.maximum(c, 0)), log_range - np.logaddexp(0, -z))
        log_wrong = log_range - np.logaddexp(0, z)
        self._log_odds = np.zeros((len(parameters), len(_GRID)))
        self._log_odds[scored] = log_right - log_wrong
        self._all_wrong = log_wrong.sum(axis=0) - _GRID**2 / 2
        self._scale = SCALES[area]

    def __call__(self, right: np.ndarray) -> np.ndarray:
        """Scores of (row, question) answers, 1 for right."""
        return self._points(_mean(self._log_posterior(right)))

    def costs(self, right: np.ndarray) -> np.ndarray:
        """(row, question) the points that each wrong answer would add, were it alone right.

        NaN for a right answer, and for a question that is not scored.
        """
        weight = softmax(self._log_posterior(right), axis=1)
        odds = softmax(self._log_odds, axis=1).T
        mended = self._points((weight * _GRID) @ odds / (weight @ odds))
        cost = np.round(mended - self(right)[:, None], 1)
        return np.where(self.scored & (right == 0), cost, np.nan)

    def ranges(self) -> np.ndarray:
        """(number right, 2) the lowest and the highest score, from no right answer to all.

        A posterior that lies between two nodes is moved most by the questions whose log odds rise
        most between them. So each pair of nodes gives sheets to start from, and the best of those
        are improved by exchanging a right answer for a wrong one.
        """
        log_odds = self._log_odds[self.scored]
        low, high = np.triu_indices(len(_GRID), 1)
        rises = (log_odds[:, high] - log_odds[:, low]).T
        found = np.empty((len(log_odds) + 1, 2))
        for side, sign in enumerate((-1, 1)):
            ranks = np.argsort(-sign * rises, axis=1).argsort(axis=1)
            for count in range(len(found)):
                starts = np.array([*{row.tobytes(): row for row in ranks < count}.values()])
                best = np.argsort(-sign * _mean(starts @ log_odds + self._all_wrong))[:_STARTS]
                ends = [self._exchange(log_odds, right, sign) for right in starts[best]]
                found[count, side] = sign * max(ends)
        return self._points(found)

    def _exchange(self, log_odds: np.ndarray, right: np.ndarray, sign: int) -> float:
        """The highest `sign` times the EAP that exchanges lead to, from the sheet `right`."""
        while True:
            log_posterior = right @ log_odds + self._all_wrong
            now = sign * float(_mean(log_posterior))
            after = sign * _mean(log_posterior - log_odds[right, None] + log_odds[~right])
            if not after.size or after.max() <= now + 1e-9:
                return now
            lost, gained = np.unravel_index(after.argmax(), after.shape)
            right[[np.flatnonzero(right)[lost], np.flatnonzero(~right)[gained]]] = False, True

    def _points(self, theta: np.ndarray) -> np.ndarray:
        k, d = self._scale
        return np.round(k * theta + d, 1)

    def log_likelihood(self, right: np.ndarray) -> np.ndarray:
        """(row,) the marginal one, but for a constant."""
        return logsumexp(self._log_posterior(right), axis=1)

    def _log_posterior(self, right: np.ndarray) -> np.ndarray:
        return right @ self._log_odds + self._all_wrong


def _mean(log_posterior: np.ndarray) -> np.ndarray:
    """Of θ, with the nodes on the last axis."""
    weight = np.exp(log_posterior - log_posterior.max(axis=-1, keepdims=True))
    return (weight @ _GRID) / weight.sum(axis=-1)
