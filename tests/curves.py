"""Every kind of item from its definition, in plain NumPy and apart from the package."""

from dataclasses import replace

import numpy as np
from scipy.special import log_expit, log_ndtr, log_softmax

D = 1.702


def log_chances(curve, eta, cuts, c=0.0):
    """(..., category), for η and c (...) and cuts (..., cut) in the normal metric."""
    z, c = np.asarray(eta)[..., None] - cuts, np.asarray(c)[..., None]
    edge = np.ones((*z.shape[:-1], 1))
    if curve == "partial":
        return log_softmax(np.concatenate([0 * edge, D * z.cumsum(axis=-1)], axis=-1), axis=-1)
    log_cdf = log_ndtr if curve == "probit" else lambda x: log_expit(D * x)
    ends = np.concatenate([np.inf * edge, z, -np.inf * edge], axis=-1)
    high, low = ends[..., :-1], ends[..., 1:]
    high, low = log_cdf(np.minimum(high, -low)), log_cdf(np.minimum(low, -high))
    with np.errstate(divide="ignore"):
        logs = high + np.log(-np.expm1(low - high)) + np.log1p(-c)
        logs[..., -1:] = np.logaddexp(logs[..., -1:], np.log(c))
    return logs


def curve_of(design, i):
    partial = design.items[i] in design.partial_credit and len(design.codes[i]) > 2
    return "partial" if partial else design.link


def of_item(design, values, i, eta):
    """`log_chances` of item i. η has any leading axes of `values`, and one more."""
    cuts, c = values.cuts[..., i, None, : len(design.codes[i]) - 1], values.c[..., i, None]
    return log_chances(curve_of(design, i), eta, cuts, c)


def with_kinds(design, link, partial=(), equal=()):
    """`partial` and `equal` are items' numbers."""
    partial, equal = (tuple(design.items[i] for i in items) for items in (partial, equal))
    return replace(design, link=link, partial_credit=partial, equal_slopes=equal)
