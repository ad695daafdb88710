"""Tilted distributions: a normal cavity N(m, v) times a site's exact likelihood.

Each `tilt_` function gives the log mass and three cumulants, with subjects in the vector lanes.
"""

import math

import numpy as np

from hmirt_dask._model.items.curve import curve_of, response
from hmirt_dask._posterior.ep.sites import SiteModel
from hmirt_dask._simd.jit import inline
from hmirt_dask._simd.special import DENSITY_AT_0, LOG_2, exp, exp2, log, ndtr
from hmirt_dask._simd.trace import LANES, lanewise
from hmirt_dask._simd.vectors import (
    Lanes,
    broadcast,
    load,
    maximum,
    minimum,
    sqrt,
    where,
)

_REACH = 4.9
_WIDEST_STEP = 0.7
_STEP = 1.4
_MOST_NODES = 200
"""A sum over one answer's curve reaches so many SDs either way, in steps of at most the second. For
a dichotomous item they are at most the third in η, which leaves errors of about 0.001 SD."""

LEAST_LOG_WEIGHT = -40.0
"""Of a node, below the highest. It keeps products clear of subnormal numbers."""


@inline
def tilt_table(logs: np.ndarray, nodes: np.ndarray, m: Lanes, v: Lanes) -> tuple[Lanes, ...]:
    """By the trapezoid rule, from the site's `logs` (node, lane)."""
    curvature = 0.5 / v
    flat = logs[0]
    peak = broadcast(-1e30)
    mode = broadcast(0.0)
    for g in range(len(nodes)):
        d = nodes[g] - m
        value = load(flat, g * LANES) - curvature * d * d
        mode = where(value > peak, broadcast(nodes[g]), mode)
        peak = maximum(value, peak)
    m0 = m1 = m2 = m3 = broadcast(0.0)
    for g in range(len(nodes)):
        d = nodes[g] - m
        x = nodes[g] - mode
        p = exp2(
            maximum(load(flat, g * LANES) - curvature * d * d - peak, LEAST_LOG_WEIGHT)
            * (1 / LOG_2)
        )
        m0 += p
        m1 += p * x
        m2 += p * x * x
        m3 += p * x * x * x
    spacing = (nodes[-1] - nodes[0]) / (len(nodes) - 1)
    mean, variance, third = _cumulants(m0, m1, m2, m3)
    log_mass = peak + log(m0 * (spacing * DENSITY_AT_0) / sqrt(v))
    # All the mass may lie on one node, of a grid that is then found too coarse.
    return log_mass, mode + mean, maximum(variance, (0.1 * spacing) ** 2), third


@lanewise
def tilt_probit(
    m: Lanes, v: Lanes, lower: Lanes, upper: Lanes, floor: Lanes, weight: Lanes
) -> tuple[Lanes, ...]:
    """For one answer to a probit item, from the derivatives of the mass in m."""
    scale = 1.0 / sqrt(1.0 + v)
    lower = (lower - m) * scale
    upper = (upper - m) * scale
    # Reflect the interval to the left, and pull it in by `excess` to where float32 holds its mass.
    high = minimum(upper, -lower)
    excess = maximum(-8.0 - high, 0.0)
    low = maximum(minimum(lower, -upper) + excess, -11.0)
    high = minimum(high + excess, 11.0)
    excess = where(floor > 0.0, 0.0 * excess, excess)  # Out there a floor takes over.
    mass = maximum(floor + weight * (ndtr(high) - ndtr(low)), 1e-30)
    share = DENSITY_AT_0 * weight / mass
    p = share * exp(-0.5 * low * low)
    q = share * exp(-0.5 * high * high)
    k1 = p - q
    k2 = low * p - high * q - k1 * k1
    k3 = (low * low - 1.0) * p - (high * high - 1.0) * q - k1 * (3.0 * k2 + k1 * k1)
    gain = v * where(upper <= -lower, scale, -scale)
    variance = v + gain * gain * maximum(k2, -1.0)
    log_mass = log(mass) - excess * (8.12 + 0.5 * excess)  # Beyond 8 SDs, a parabola.
    return log_mass, m + gain * (k1 - excess), variance, gain * gain * gain * k3


@inline
def tilt_curve(
    model: SiteModel, site: int, item: int, category: Lanes, m: Lanes, v: Lanes
) -> tuple[Lanes, ...]:
    """For one answer to any item, by the trapezoid rule. Its nodes follow the item alone."""
    curve = curve_of(model.items, item, model.values)
    steepness = 1e-9
    for loading in model.loadings[site]:
        steepness += abs(loading) * math.sqrt(curve.categories - 1)
    half = min(math.ceil(_REACH / min(_WIDEST_STEP, _STEP / steepness)), _MOST_NODES)
    step = _REACH / half
    sd = sqrt(v)
    origin = response(curve, category, m)[1]
    m0 = m1 = m2 = m3 = broadcast(0.0)
    for node in range(-half, half + 1):
        z = node * step
        p, extra, _, _ = response(curve, category, m + sd * z)
        p *= exp2(minimum(maximum(extra - origin - z * z * (0.5 / LOG_2), -60.0), 60.0))
        m0 += p
        m1 += p * z
        m2 += p * (z * z)
        m3 += p * (z * z * z)
    mean, variance, third = _cumulants(m0, m1, m2, m3)
    log_mass = log(m0 * (step * DENSITY_AT_0)) + origin * LOG_2
    return log_mass, m + sd * mean, v * maximum(variance, 0.01 * step * step), v * sd * third


@lanewise
def _cumulants(m0: Lanes, m1: Lanes, m2: Lanes, m3: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """From sums of the powers 0 to 3."""
    mean = m1 / m0
    square = m2 / m0
    return mean, square - mean * mean, m3 / m0 - mean * (3.0 * square - 2.0 * mean * mean)
