"""A smooth distribution of any shape, with a mean of 0 and an SD of 1. Its log density is

    log φ(x) + Σ β_k B_k(x) + γ₀ + γ₁ x + γ₂ x² − (x / 5.5)¹².

The β are its parameters, each with a standard normal prior, and 0 gives N(0, 1). The γ follow from
them: they give the total, the mean and the variance. The B are polynomials in x / √(4 + x²), so
they level off where answers say little. They are the principal components of a Gaussian process,
less what the γ undo, so each is smaller than the last. The last term ends the tails within a grid.
"""

import math
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebval, chebvander
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr, softmax

TERMS = 6
SHAPE_KINDS = "shape", "skewness", "kurtosis"
ENTRY_KINDS = ("shape",) * TERMS + SHAPE_KINDS[1:]
"""What a fit stores of a shape: the β, and two figures that only describe them."""

BEND = 2.0
WALL = 5.5
DEGREE = 8
_FIRST_SD = 1.5
_DECAY = 0.85
"""The process gives Chebyshev's first polynomial this SD, and each later one this share of the one
before. A wider prior lets mass appear far out in a tail, where it only unsettles the unit. Stored β
mean what these constants make of them, so none may change."""

SPACING = 1 / 16
POINTS = np.arange(-120, 121) * SPACING
_POWERS = np.vander(POINTS, 3, increasing=True)
_FIVE_POWERS = POINTS ** np.arange(5)[:, None]

_COVARIATE_NODES = 5
_MOST_STEPS = 60
_EXACT = 1e-22
_NEAR = 1e-6
"""The log-likelihood of one subject that may be left to gain: by the γ, and by the β."""
_KNOWN = 1e5
"""A distribution that is known counts as so many subjects."""


def log_normal(x: np.ndarray) -> np.ndarray:
    return -(x * x + math.log(2 * math.pi)) / 2


def _log_base(x: np.ndarray) -> np.ndarray:
    return log_normal(x) - (x / WALL) ** 12


def _bounded(x: np.ndarray) -> np.ndarray:
    return x / np.hypot(BEND, x)


_LOG_BASE = _log_base(POINTS)
_POLYNOMIALS = chebvander(_bounded(POINTS), DEGREE)


def _on_powers(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(3, any) the regression of (point, any) `values` on 1, x and x²."""
    weighted = _POWERS.T * weights
    return np.linalg.solve(weighted @ _POWERS, weighted @ values)


def _principal_components() -> tuple[np.ndarray, np.ndarray]:
    """(degree + 1, term) the B as Chebyshev series, and the SDs of what is left of them under
    N(0, 1). That is positive at x = 3, so a positive first β gives a positive skewness."""
    weights = softmax(_LOG_BASE)
    process = np.diag(_FIRST_SD * _DECAY ** np.arange(-1, DEGREE))[:, 1:]
    left = _POLYNOMIALS @ process
    left -= _POWERS @ _on_powers(weights, left)
    _, sizes, axes = np.linalg.svd(np.sqrt(weights)[:, None] * left, full_matrices=False)
    axes = axes[:TERMS].T
    return process @ axes * np.sign(left[POINTS == 3] @ axes), sizes[:TERMS]


_SERIES, TERM_SIZES = _principal_components()
_AT_POINTS = _POLYNOMIALS @ _SERIES
_FIRST_GAMMA = -_on_powers(softmax(_LOG_BASE), _AT_POINTS)[1:]
"""(2, term) γ₁ and γ₂ to first order in the β."""
REFLECTION = np.r_[np.sign(_AT_POINTS[0] * _AT_POINTS[-1]), -1, 1]
"""Times this, a shape's entries are those of its mirror image."""


def terms_at(x: np.ndarray) -> np.ndarray:
    """(..., term) the B."""
    return chebvander(_bounded(x), DEGREE) @ _SERIES


def matching_tilt(
    log_base: np.ndarray,
    terms: np.ndarray,
    means: np.ndarray,
    precision: np.ndarray,
    settled: float = _NEAR,
) -> np.ndarray:
    """The coefficients of (point, term) `terms` that tilt a distribution until they have `means`.

    That is maximum likelihood, by Newton's method, with a normal penalty of this (term,) precision.
    """

    def objective(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        logs = log_base + terms @ coefficients
        masses = np.exp(logs - logs.max())
        value = means @ coefficients - logs.max() - np.log(masses.sum())
        return value - precision @ coefficients**2 / 2, masses / masses.sum()

    found = np.zeros(len(means))
    value, weights = objective(found)
    for _ in range(_MOST_STEPS):
        centred = terms - weights @ terms
        gradient = means - weights @ terms - precision * found
        step = np.linalg.solve(centred.T * weights @ centred + np.diag(precision + 1e-12), gradient)
        if not gradient @ step > settled:
            break
        while (trial := objective(found + step))[0] < value - 1e-12:
            step /= 2
        found += step
        value, weights = trial
    return found


def _standardising_tilt(logs: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """γ₁ and γ₂ for these log masses, from a first guess. A sampler needs them at each of its
    steps, so Newton's method is first tried in scalars, at a third of `matching_tilt`'s cost."""
    least = math.inf
    gamma = np.zeros(2)
    step = guess.copy()
    for _ in range(_MOST_STEPS):
        trial = gamma + step
        tilted = logs + trial @ _FIVE_POWERS[1:3]
        top = tilted.max()
        sums = _FIVE_POWERS @ np.exp(tilted - top)
        loss = top + math.log(sums[0]) - trial[1]
        _, first, second, third, fourth = (sums / sums[0]).tolist()
        variance = second - first * first
        across = third - first * second
        of_square = fourth - second * second
        determinant = variance * of_square - across * across
        if not (loss < least + 1e-12 and determinant > 0):
            step /= 2
            continue
        gamma = trial
        least = loss
        if first * first + (1 - second) ** 2 < _EXACT:
            return gamma
        step[0] = (-first * of_square - (1 - second) * across) / determinant
        step[1] = ((1 - second) * variance + first * across) / determinant
    return matching_tilt(logs, _POWERS[:, 1:], np.array([0, 1]), np.zeros(2), _EXACT)


class Shape:
    """From its β, which may be followed by its other `entries`.

    series  Σ β B, as a Chebyshev series.
    gamma   The three γ.
    """

    def __init__(self, entries: np.ndarray) -> None:
        self._beta = entries[:TERMS]
        self.series = _SERIES @ self._beta
        logs = _LOG_BASE + _AT_POINTS @ self._beta
        standard = _standardising_tilt(logs, _FIRST_GAMMA @ self._beta)
        logs += _POWERS[:, 1:] @ standard
        masses = np.exp(logs - logs.max())
        self.gamma = np.append(-logs.max() - np.log(masses.sum() * SPACING), standard)
        self._weights = masses / masses.sum()

    @property
    def entries(self) -> np.ndarray:
        """As `ENTRY_KINDS` names them. The kurtosis is the excess over the normal's."""
        return np.r_[self._beta, _FIVE_POWERS[3:] @ self._weights - [0, 3]]

    def log_density(self, x: np.ndarray, correlation: float = 1.0) -> np.ndarray:
        """Of a trait that has this `correlation` with it, and a normal residual."""
        residual = math.sqrt(max(1 - correlation**2, 0.0))
        if residual < SPACING:
            x = math.copysign(1, correlation) * x
            quadratic = np.polyval(self.gamma[::-1], x)
            return _log_base(x) + chebval(_bounded(x), self.series) + quadratic
        densities = np.exp(log_normal((x[..., None] - correlation * POINTS) / residual))
        return np.log((densities @ self._weights / residual).clip(1e-300))

    def slope(self, x: np.ndarray) -> np.ndarray:
        """The derivative of the log density."""
        of_series = chebval(_bounded(x), chebder(self.series)) * BEND**2 / np.hypot(BEND, x) ** 3
        of_base = -x - 12 / WALL * (x / WALL) ** 11
        return of_base + of_series + self.gamma[1] + 2 * self.gamma[2] * x

    def scores(self, x: np.ndarray) -> np.ndarray:
        """(..., term) the derivatives of the log density by the β, with the γ following."""
        return terms_at(x) - x[..., None] ** np.arange(3) @ self._undone

    def masses_and_derivatives(self) -> np.ndarray:
        """(point, 1 + term) its masses at the `POINTS`, and their derivatives by the β."""
        scores = _AT_POINTS - _POWERS @ self._undone
        return np.column_stack([self._weights, self._weights[:, None] * scores])

    @cached_property
    def _undone(self) -> np.ndarray:
        return _on_powers(self._weights, _AT_POINTS)

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        """Its quantiles at those of N(0, 1)."""
        edges = np.r_[POINTS - SPACING / 2, POINTS[-1] + SPACING / 2]
        return np.interp(ndtr(z), np.r_[0, self._weights.cumsum()], edges)

    def reach(self, half: float) -> float:
        """The half-width that leaves out no more of it than `half` does of N(0, 1), or `half`."""
        return max(half, float(np.abs(self.from_normal(np.array([-half, half]))).max()))

    @property
    def narrowest(self) -> float:
        """The SD of the normal density with as much information on its mean: 1 or less."""
        return float(self._weights @ self.slope(POINTS) ** 2) ** -0.5

    def mixed(
        self, shares: np.ndarray, mean: np.ndarray, sd: np.ndarray, explained: np.ndarray
    ) -> "Shape":
        """The nearest shape to that of a whole population, whose groups have these `shares`.

        Each group has this shape at its `mean` and `sd`, plus a normal whose SD is `explained`.
        """
        nodes, node_weights = hermegauss(_COVARIATE_NODES)
        x = (mean + sd * POINTS[::4, None] + explained * nodes[:, None, None]).ravel()
        weights = (shares * self._weights[::4, None] * node_weights[:, None, None]).ravel()
        weights /= weights.sum()
        x -= weights @ x
        x = (x / np.sqrt(weights @ x**2)).clip(-WALL - 1, WALL + 1)
        means = np.r_[0, 1, weights @ chebvander(_bounded(x), DEGREE) @ _SERIES]
        terms = np.hstack([_POWERS[:, 1:], _AT_POINTS])
        precision = np.r_[0, 0, np.full(TERMS, 1 / _KNOWN)]
        return Shape(matching_tilt(_LOG_BASE, terms, means, precision)[2:])
