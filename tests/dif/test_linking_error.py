"""The linking error is the spread of the cohort's mean over other choices of anchors."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import log_ndtr, logsumexp

import hmirt_dask as hm
from benchmarks.indices import drifted_link
from hmirt_dask._results.terminal import summary_text
from hmirt_dask._store.fit import cohort_of, design_of, draws_of


def mean_and_sd(answers, a, b):
    """Of a normal population, by maximum likelihood on items with these values."""
    nodes = np.linspace(-4, 4, 25)

    def loss(x):
        eta = np.outer(a, x[0] + x[1] * nodes) - b[:, None]
        logs = answers @ log_ndtr(eta) + (1 - answers) @ log_ndtr(-eta) - nodes**2 / 2
        return -logsumexp(logs, axis=1).mean()

    return minimize(loss, [0.5, 1.0], tol=1e-4).x


def test_it_is_the_jackknife_of_links_made_without_each_anchor():
    fit = drifted_link(1, anchors=24, drift=0.2, subjects=800)
    design = design_of(fit)
    answers = cohort_of(fit).reader(design.items, design.codes).responses(np.arange(800)).dense()
    values = draws_of(fit)[0, 0]
    links = [
        mean_and_sd(answers[:, kept].astype(float), values.a[kept, 0], values.cuts[kept, 0])
        for kept in ~np.eye(24, dtype=bool)
    ]
    of_mean, of_sd = np.sqrt(23 * np.var(links, axis=0))
    (found,) = hm.open_fit(fit.attrs["url"]).attrs["linking_errors"]
    assert (found["mean"], found["sd"]) == pytest.approx((of_mean, of_sd), rel=0.15)
    text = " ".join(summary_text(fit, hm.summary(fit)).split())
    assert f"Linking error: {found['mean']:.3f} in the mean of theta and {found['sd']:.3f}" in text


def test_two_anchors_cannot_tell_it():
    fit = drifted_link(1, anchors=2, subjects=200)
    assert "linking error of theta takes three anchors" in summary_text(fit, hm.summary(fit))
