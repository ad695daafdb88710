"""A smooth distribution of any shape, with a mean of 0 and an SD of 1.

It is that of (z − μ) / σ, where μ and σ are the mean and SD of a variable z with the density

    g(z) ∝ φ(z) exp Σ β_k B_k(z).

The β are the shape's parameters, each with a standard normal prior, and 0 gives N(0, 1). The B are
polynomials in z / √(3.5² + z²). So they level off where answers say little, and the tails are
normal. Their sum is a Gaussian process, given that it neither shifts nor stretches z to first
order, and they are its principal components under N(0, 1): each is smaller than the last.
"""

import math
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebval, chebvander
from numpy.polynomial.hermite_e import hermegauss
from scipy.linalg import null_space
from scipy.special import ndtr, softmax

TERMS = 8
SHAPE_KINDS = "shape", "skewness", "kurtosis"
ENTRY_KINDS = ("shape",) * TERMS + SHAPE_KINDS[1:]
"""What a fit stores of a shape: the β, and two figures that only describe them."""

BEND = 3.5
DEGREE = 12
_FIRST_SD = 3.0
_DECAY = 0.9
"""The process gives Chebyshev's first polynomial this SD, and each later one this share of the one
before. Half of its shapes have a skewness within ±0.5, and two deep humps are 3 SDs out."""

_SPACING = 1 / 16
_POINTS = np.arange(-160, 161) * _SPACING
"""Of z. Stored β mean what these constants make of them, so none may change."""

_COVARIATE_NODES = 5
_MOST_STEPS = 30
_SETTLED = 2e-5
"""Of the search for the nearest shape: the log-likelihood of one subject that is left to gain."""
_KNOWN = 1e4
"""A distribution that is known counts as so many subjects."""


def log_normal(x: np.ndarray) -> np.ndarray:
    return -(x * x + math.log(2 * math.pi)) / 2


def _bounded(z: np.ndarray) -> np.ndarray:
    return z / np.hypot(BEND, z)


def _principal_components() -> np.ndarray:
    """(degree + 1, term) the B, as Chebyshev series. Each is positive at z = 3."""
    weights = softmax(log_normal(_POINTS))
    polynomials = chebvander(_bounded(_POINTS), DEGREE)
    process = np.diag(_FIRST_SD * _DECAY ** np.arange(-1, DEGREE))[:, 1:]
    shift_and_stretch = np.array([_POINTS, _POINTS**2 - 1]) * weights
    process = process @ null_space(shift_and_stretch @ polynomials @ process)
    process[0] = -weights @ polynomials @ process
    axes = np.linalg.svd(np.sqrt(weights)[:, None] * polynomials @ process, full_matrices=False).Vh
    terms = process @ axes[:TERMS].T
    return terms * np.sign(chebval(_bounded(np.array(3.0)), terms))


_TERMS = _principal_components()
REFLECTION = np.r_[np.sign(chebval(-0.5, _TERMS) * chebval(0.5, _TERMS)), -1, 1]
"""Times this, a shape's entries are those of its mirror image."""


def terms_at(z: np.ndarray) -> np.ndarray:
    """(..., term) the B."""
    return chebvander(_bounded(z), DEGREE) @ _TERMS


_AT_POINTS = terms_at(_POINTS)
TERM_SIZES = np.sqrt(softmax(log_normal(_POINTS)) @ _AT_POINTS**2)
"""Their SDs under N(0, 1)."""


class Shape:
    """From its β, which may be followed by its other `entries`.

    origin, unit  μ and σ.
    series        Σ β B as a Chebyshev series, with the constant that makes `log_density` one.
    """

    def __init__(self, entries: np.ndarray) -> None:
        self._beta = entries[:TERMS]
        logs = log_normal(_POINTS) + _AT_POINTS @ self._beta
        masses = np.exp(logs - logs.max())
        self._weights = masses / masses.sum()
        self.origin = self._weights @ _POINTS
        self.unit = np.sqrt(self._weights @ (_POINTS - self.origin) ** 2).clip(_SPACING)
        self._points = (_POINTS - self.origin) / self.unit
        self.series = _TERMS @ self._beta
        self.series[0] += np.log(self.unit / (masses.sum() * _SPACING)) - logs.max()

    @property
    def entries(self) -> np.ndarray:
        """As `ENTRY_KINDS` names them. The kurtosis is the excess over the normal's."""
        skewness = self._weights @ self._points**3
        return np.r_[self._beta, skewness, self._weights @ self._points**4 - 3]

    def log_density(self, x: np.ndarray, correlation: float = 1.0) -> np.ndarray:
        """Of a trait that has this `correlation` with it, and a normal residual."""
        residual = math.sqrt(max(1 - correlation**2, 0.0))
        if residual < _SPACING:
            z = self.origin + math.copysign(self.unit, correlation) * x
            return log_normal(z) + chebval(_bounded(z), self.series)
        densities = np.exp(log_normal((x[..., None] - correlation * self._points) / residual))
        return np.log((densities @ self._weights / residual).clip(1e-300))

    def slope(self, x: np.ndarray) -> np.ndarray:
        """The derivative of the log density."""
        z = self.origin + self.unit * x
        by_bounded = chebval(_bounded(z), chebder(self.series))
        return self.unit * (by_bounded * BEND**2 / np.hypot(BEND, z) ** 3 - z)

    def scores(self, x: np.ndarray) -> np.ndarray:
        """(..., term) the derivatives of the log density by the β, which also move μ and σ."""
        mean, by_origin, by_log_unit = self._term_moments
        slope = self.slope(x)[..., None]
        moved = slope * by_origin + (1 + slope * x[..., None]) * by_log_unit
        return terms_at(self.origin + self.unit * x) - mean + moved

    @cached_property
    def _term_moments(self) -> np.ndarray:
        """(3, term) the means of the B, and the derivatives by the β of μ, over σ, and of log σ."""
        x = self._points
        return np.array([np.ones_like(x), x, (x * x - 1) / 2]) * self._weights @ _AT_POINTS

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        """Its quantiles at those of N(0, 1)."""
        above = np.r_[self._weights[::-1].cumsum()[::-1], 0]
        below = np.r_[0, self._weights.cumsum()]
        half = _SPACING / self.unit / 2
        edges = np.r_[self._points - half, self._points[-1] + half]
        return np.where(
            z < 0, np.interp(ndtr(z), below, edges), np.interp(-ndtr(-z), -above, edges)
        )

    def reach(self, half: float) -> float:
        """The half-width that leaves out no more of it than `half` does of N(0, 1), or `half`."""
        return max(half, float(np.abs(self.from_normal(np.array([-half, half]))).max()))

    @property
    def narrowest(self) -> float:
        """The SD of the normal density with as much information on its mean: 1 or less."""
        return float(self._weights @ self.slope(self._points) ** 2) ** -0.5

    def mixed(
        self, shares: np.ndarray, mean: np.ndarray, sd: np.ndarray, explained: np.ndarray
    ) -> "Shape":
        """The nearest shape to that of a whole population, whose groups have these `shares`.

        Each group has this shape at its `mean` and `sd`, plus a normal whose SD is `explained`.
        """
        nodes, node_weights = hermegauss(_COVARIATE_NODES)
        x = (mean + sd * self._points[::4, None] + explained * nodes[:, None, None]).ravel()
        weights = (shares * self._weights[::4, None] * node_weights[:, None, None]).ravel()
        weights /= weights.sum()
        x -= weights @ x
        x /= np.sqrt(weights @ x**2)
        # Each value is shared between its two neighbours among the points.
        below, part = np.divmod((x.clip(*_POINTS[[0, -2]]) - _POINTS[0]) / _SPACING, 1)
        places = np.r_[below, below + 1].astype(int)
        masses = np.bincount(places, np.r_[weights * (1 - part), weights * part], len(_POINTS))
        return self.fitted(_POINTS, _KNOWN * masses)

    def fitted(self, x: np.ndarray, counts: np.ndarray) -> "Shape":
        """The posterior's mode, were `counts` of subjects seen at `x`. Scoring starts from here."""

        def log_posterior(shape: Shape) -> float:
            return counts @ shape.log_density(x) - shape._beta @ shape._beta / 2

        shape = self
        for _ in range(_MOST_STEPS):
            scores = shape.scores(x)
            gradient = counts @ scores - shape._beta
            step = np.linalg.solve(scores.T * counts @ scores + np.eye(TERMS), gradient)
            if not gradient @ step > _SETTLED * counts.sum():
                break
            before = log_posterior(shape)
            while log_posterior(moved := Shape(shape._beta + step)) < before:
                step /= 2
            shape = moved
        return shape
