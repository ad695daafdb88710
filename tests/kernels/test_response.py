"""One response's probability, derivatives and latent draw, against SciPy in float64."""

from functools import cache

import numba
import numpy as np
import pytest
from scipy.special import log_ndtr, ndtri_exp
from scipy.stats import norm

from hmirt_dask._model.items.probit import (
    _FAR,
    dichotomous,
    draw_dichotomous,
    draw_graded,
    graded,
    rounded_guessing,
    thresholds_around,
)
from hmirt_dask._simd.special import log_of, times
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import broadcast, load, store

ETA = np.r_[np.linspace(-12, 12, 481), np.geomspace(12, 100, 60), -np.geomspace(12, 100, 60)]
GUESSES = [0.0, 2.0**-24, 2.0**-10, 0.25, 1 - 2.0**-10]
# Both ends of the generator's range, and its middle.
WORDS = np.r_[0, 2 ** np.arange(1, 32, 3), np.arange(1, 16) * 2**28 + 12345].astype(np.uint32)
WORDS = np.r_[WORDS, ~WORDS]
INTERVALS = [(-_FAR, -1.5), (2.0, _FAR), (-3.0, 4.0)] + [
    (0.5, 0.5 + gap) for gap in (1.0, 0.1, 1e-2, 2e-3, 3e-4, 1e-5)
]


def evaluate(function, *arguments):
    """The outputs in float64, with (p, extra) joined into a log, and the inputs as rounded."""
    arguments = [np.asarray(x) for x in arguments]
    rounded = [x.astype(np.float32 if x.dtype.kind == "f" else np.uint32) for x in arguments]
    columns = [x.ravel() for x in np.broadcast_arrays(*rounded)]
    rows = [_compiled(function)(*row) for row in zip(*columns, strict=True)]
    p, extra, *rest = np.array(rows, float).T
    inputs = [x.astype(float) for x in columns]
    return np.log(p) + extra * np.log(2), *rest, *inputs


@cache
def _compiled(function):
    return numba.njit(lambda *row: function(*row))


def assert_within(found, truth, bound):
    assert np.max(np.abs(found - truth) / bound) <= 1


def log_mass(low, high):
    """log(Φ(high) - Φ(low))."""
    low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)
    return log_ndtr(high) + np.log(-np.expm1(log_ndtr(low) - log_ndtr(high)))


def truncated_quantile(log_below, log_above, low, high):
    """The point of a normal within (low, high) that has these shares on either side."""
    mass = log_mass(low, high)
    left = np.logaddexp(log_ndtr(low), log_below + mass)
    right = np.logaddexp(log_ndtr(-high), log_above + mass)
    return np.where(left < right, 1, -1) * ndtri_exp(np.minimum(left, right))


def uniforms(word):
    u = (word // 2 + 0.5) / 2**31
    return u, 1 - u


def log_right_and_wrong(eta, c):
    with np.errstate(divide="ignore"):
        return np.logaddexp(np.log(c), np.log1p(-c) + log_ndtr(eta)), np.log1p(-c) + log_ndtr(-eta)


def precision(eta):
    """Of a log-probability: the polynomials' error, and float32's rounding of η² / 2."""
    return 2e-6 + 1e-7 * eta**2


@pytest.mark.parametrize("c", GUESSES)
def test_dichotomous_probability_and_derivatives(c):
    log_p, slope, information, y, eta, c = evaluate(dichotomous, [[0], [1]], ETA, c)
    right, wrong = log_right_and_wrong(eta, c)
    truth, density = np.where(y == 1, right, wrong), np.log1p(-c) + norm.logpdf(eta)
    assert_within(log_p, truth, precision(eta))
    # Densities are held above 2**-50, which the least c of 2**-24 magnifies to 1e-8.
    truth = (2 * y - 1) * np.exp(density - truth)
    assert_within(slope, truth, 1e-8 + precision(np.minimum(abs(eta), 8.4)) * abs(truth))
    truth = np.exp(2 * density - right - wrong)
    assert_within(information, truth, 1e-12 + 2 * precision(eta) * truth)


@pytest.mark.parametrize("c", GUESSES)
def test_dichotomous_draw_inverts_its_uniform(c):
    log_p, noise, exists, y, eta, c, word = evaluate(
        draw_dichotomous, [[[0]], [[1]]], ETA[::4, None], c, WORDS
    )
    right, wrong = log_right_and_wrong(eta, c)
    assert_within(log_p, np.where(y == 1, right, wrong), precision(eta))

    u, rest = uniforms(word)
    guessed = np.zeros_like(u)
    guessed[(y == 1) & (c > 0)] = (c * np.exp(-np.maximum(right, -50)))[(y == 1) & (c > 0)]
    clear = (guessed == 0) | (abs(u - guessed) > 1e-6)
    assert np.array_equal(exists[clear] == 1, (u > guessed)[clear])

    # Next to the guesses' share, float32 places the uniform only to 1e-7 of that share.
    drawn = u - guessed > 0.02 * guessed
    sign, below, above = 1 - 2 * y[drawn], (u - guessed)[drawn], rest[drawn]
    shares = np.log(below / (below + above)), np.log(above / (below + above))
    truth = sign * truncated_quantile(*shares, -np.inf, -sign * eta[drawn])
    assert_within(noise[drawn], truth, 1e-5 * np.maximum(1, abs(truth)))


def interval_precision(eta, low, high):
    """A difference of two Φ magnifies their error, up to where the trapezoid rule takes over."""
    distance = abs(np.clip(eta, low, high) - eta)
    return precision(distance + 1) * (1 + 2 / np.maximum((high - low) * (1 + distance), 0.01))


@pytest.mark.parametrize(("low", "high"), INTERVALS)
def test_graded_probability_and_slope(low, high):
    log_p, slope, curvature, _, eta, low, high = evaluate(graded, 1, ETA, low, high)
    truth, error = log_mass(low - eta, high - eta), interval_precision(eta, low, high)
    assert_within(log_p, truth, error)
    at_low, at_high = (np.exp(norm.logpdf(cut - eta) - truth) for cut in (low, high))
    # Derivatives only shape proposals. Each is a difference of terms known to `error`.
    exact = at_low - at_high
    bound = 1e-12 + error * abs(exact) + precision(abs(eta) + 4) * 2 * (at_low + at_high)
    assert_within(slope, exact, bound)
    assert np.all((curvature >= 0) & (curvature <= 1))
    if high[0] - low[0] > 0.05:
        exact = exact**2 + (high - eta) * at_high - (low - eta) * at_low
        assert_within(curvature[abs(eta) < 8], exact[abs(eta) < 8], 5e-3)


@pytest.mark.parametrize(("low", "high"), INTERVALS)
def test_graded_draw_inverts_its_uniform(low, high):
    log_p, noise, exists, _, eta, low, high, word = evaluate(
        draw_graded, 1, ETA[::4, None], low, high, WORDS
    )
    assert exists.all()
    assert_within(log_p, log_mass(low - eta, high - eta), interval_precision(eta, low, high))
    u, rest = uniforms(word)
    shares = np.where(low + high > 2 * eta, [rest, u], [u, rest])
    truth = truncated_quantile(*np.log(shares), low - eta, high - eta)
    assert_within(noise, truth, 1e-5 * np.maximum(1, abs(truth)))
    rounding = 1e-7 * (4 + abs(eta))
    assert np.all((low - rounding <= eta + noise) & (eta + noise <= high + rounding))


@pytest.mark.parametrize(
    ("function", "rest"),
    [(dichotomous, (c,)) for c in (0.0, 0.25)] + [(graded, (-_FAR, _FAR))],
)
def test_missing_response_says_nothing(function, rest):
    log_p, slope, information, *_ = evaluate(function, 255, ETA, *rest)
    assert not np.any([log_p, slope, information])


@pytest.mark.parametrize(
    ("function", "rest"),
    [(draw_dichotomous, (0.25, 7)), (draw_graded, (-_FAR, _FAR, 7))],
)
def test_missing_response_has_no_latent_draw(function, rest):
    log_p, _, exists, *_ = evaluate(function, 255, ETA, *rest)
    assert not np.any([log_p, exists])


def test_categories_of_a_long_scale_multiply_without_underflow():
    @numba.njit
    def run(y, eta, cuts, out):
        product, power = broadcast(1.0), broadcast(0.0)
        for k in range(0, len(y), LANES):
            low, high = thresholds_around(load(y, k), cuts, 1, len(cuts))
            p, extra, _, _ = graded(load(y, k), load(eta, k), low, high)
            product, power = times(product, power, p, extra)
        store(out, 0, log_of(product, power))

    rng, out = np.random.default_rng(0), np.empty(LANES, np.float32)
    y = rng.permutation(np.tile(np.arange(101, dtype=np.uint8), LANES))
    eta, cuts = rng.normal(0, 6, len(y)).astype(np.float32), np.linspace(-5, 5, 101, dtype="f4")
    run(y, eta, cuts, out)
    edges = np.r_[-np.inf, cuts[1:], np.inf]
    truth = log_mass(edges[y] - eta, edges[y + 1] - eta).reshape(-1, LANES).sum(axis=0)
    assert truth.max() < -1000
    np.testing.assert_allclose(out, truth, rtol=1e-6)


@pytest.mark.parametrize("c", [0.0, 1e-30, 1e-3, 0.2, 1 - 1e-12])
def test_guess_has_an_exact_complement(c):
    found = np.float32(rounded_guessing.py_func(c))
    assert float(np.float32(1) - found) + float(found) == 1
    assert abs(float(found) - c) <= 2.0**-24
    assert (found > 0) == (c > 0)
    assert found < 1
