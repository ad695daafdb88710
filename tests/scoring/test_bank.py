"""Posteriors of listed sheets, against brute force."""

from dataclasses import replace

import numpy as np
import pytest

from hmirt_dask._analyses.scores.bank import Bank
from hmirt_dask._analyses.scores.bank_scorer import BankScorer
from hmirt_dask._analyses.scores.draws import Draws
from hmirt_dask._model.design import MISSING, Parameters
from hmirt_dask._model.layout import ParameterDraws, layout_of
from hmirt_dask._model.responses import DenseResponses
from tests.scoring import exact


def sheets_of(design, values, count, lengths, seed=0):
    """From the model's definition. The first is all lowest, and the second all highest."""
    random = np.random.default_rng(seed)
    theta = random.multivariate_normal(
        np.zeros(len(design.traits)), design.correlation(values), count
    )
    latent = theta[:, : design.n_first] @ values.a.T + random.normal(size=(count, len(values.a)))
    sheets = (latent[..., None] > values.cuts).sum(axis=2)
    sheets = np.maximum(sheets, random.random(sheets.shape) < values.c).astype(np.uint8)
    sheets[0], sheets[1] = 0, design.categories - 1
    for sheet, length in zip(sheets, np.resize(lengths, count), strict=True):
        sheet[random.permutation(len(sheet))[length:]] = MISSING
    return sheets


def found_by(design, values, sheets):
    width = len(design.traits)
    moments, evidence = np.empty((len(sheets), width + 2, width)), np.empty(len(sheets))
    bank = Bank(ParameterDraws(design, layout_of(design).pack(values)[None]))
    for rows, [found] in bank.posteriors(DenseResponses(sheets).sparse()):
        moments[rows], evidence[rows] = found.moments, found.evidence
    return moments, evidence


FAR = [([1.5], [1.5 * place], 0.0) for place in np.linspace(-7, 7, 400)]
CASES = {
    "one trait": ([-1], [0], exact.items_of(1, 900, c=0.2), 0.005),
    "graded": ([-1], [0], exact.items_of(1, 400, categories=5), 0.005),
    "steep": ([-1], [0], exact.items_of(1, 100, slopes=(1, 30)), 0.005),
    "far out": ([-1], [0], FAR, 0.005),
    "unrelated": ([-1, -1], [0, 0], exact.items_of(2, 20, c=0.2), 0.005),
    "tree": ([2, 2, -1], [0.9, -0.8, 0], exact.items_of(2, 20, c=0.2), 0.03),
    "one in all but name": ([2, 2, -1], [1, 1, 0], exact.items_of(2, 20), 0.03),
    "shared": ([2, 2, -1], [0.7, 0.7, 0], exact.items_of(2, 20, shared=0.4, categories=3), 0.03),
}


@pytest.mark.parametrize("case", CASES)
def test_posteriors_match_brute_force(case):
    *model, tolerance = CASES[case]
    design, values = exact.model(*model)
    sheets = sheets_of(design, values, 42, [900, 900, 0, 1, 3, 10, 30])
    moments, evidence = found_by(design, values, sheets)
    mean, cov, third, expected = exact.posterior(design, values, sheets)
    sd = np.sqrt(cov.diagonal(axis1=1, axis2=2))
    assert exact.rms((moments[:, -2] - mean) / sd) < tolerance
    assert exact.rms((moments[:, :-2] - cov) / sd[:, None] / sd[:, :, None]) < 2 * tolerance
    assert exact.rms((moments[:, -1] - third) / sd**3) < 5 * tolerance
    assert exact.rms(evidence - expected) < tolerance


def test_the_doubt_in_a_sheets_own_items_reaches_its_score():
    """Half of the items are hardly known. A few draws must do what all 400 would."""
    design, values = exact.model([-1], [0], exact.items_of(1, 200, slopes=(0.6, 1.4)))
    random, doubt = np.random.default_rng(1), np.repeat([0.02, 0.5], 100)[:, None]
    draws = [
        replace(
            values,
            a=values.a * np.exp(doubt / 2 * random.normal(size=doubt.shape)),
            cuts=values.cuts + doubt * random.normal(size=doubt.shape),
        )
        for _ in range(400)
    ]
    sheets = sheets_of(design, values, 60, [40])
    sheets[::2, :100] = sheets[1::2, 100:] = MISSING
    each = np.array([found_by(design, draw, sheets)[0][:, :2, 0] for draw in draws])
    mean, variance = each[..., 1].mean(0), each[..., 0].mean(0) + each[..., 1].var(0)
    assert (each[:, ::2, 1].var(0) / variance[::2]).mean() > 0.1

    stacked = Parameters(*map(np.array, zip(*(vars(d).values() for d in draws), strict=True)))
    scorer = BankScorer.plan(Draws(design, stacked), seed=1)
    found = scorer(DenseResponses(sheets).sparse())
    for half in (slice(0, None, 2), slice(1, None, 2)):
        sd = np.sqrt(variance[half])
        assert exact.rms((found["mean"][half, 0] - mean[half]) / sd) < 0.03
        assert exact.rms(found["sd"][half, 0] / sd - 1) < 0.03
    alone = scorer(DenseResponses(sheets[7:8]).sparse())
    for name, value in alone.items():
        np.testing.assert_array_equal(value[0], found[name][7])
