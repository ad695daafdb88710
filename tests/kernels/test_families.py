"""Each family's probabilities and derivatives, in vectors and in tables, against its definition.

The tests at the end run for whatever is in `FAMILIES`, and hold its parts against each other.
"""

import numpy as np
import pytest

from hmirt_dask._model.design import MISSING
from hmirt_dask._model.items.curve import curve_at, gradient_by_cut, response
from hmirt_dask._model.items.families import FAMILIES, LOGIT, PARTIAL, PROBIT
from hmirt_dask._model.items.table import CategoryRows, FreeCoordinates
from hmirt_dask._simd.jit import kernel
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import broadcast, load, store
from tests.curves import log_chances

KINDS = {"probit": PROBIT, "logit": LOGIT, "partial": PARTIAL}
ETA = np.r_[np.linspace(-12, 12, 192), np.geomspace(12, 100, 32), -np.geomspace(12, 100, 32)]
ETA = ETA.astype(np.float32).astype(float)
ITEMS = [
    ("logit", [0.25], 0.0),
    ("logit", [-1.5], 0.25),
    ("logit", [1.0], 2.0**-24),
    ("logit", [-2.0, 0.5, 0.5 + 2.0**-14, 0.625, 0.75, 3.0], 0.0),
    ("partial", [-1.0, 1.0], 0.0),
    ("partial", [2.0, -1.5, 0.25, 0.25, -3.0], 0.0),
    ("partial", np.arange(-50, 50) / 16, 0.0),
]


@kernel
def respond(values, kind, category, eta, out):
    curve = curve_at(values, 0, len(values), kind)
    for k in range(0, len(eta), LANES):
        p, extra, slope, weight = response(curve, broadcast(category), load(eta, k))
        store(out[0], k, p)
        store(out[1], k, extra)
        store(out[2], k, slope)
        store(out[3], k, weight)


def responses(kind, cuts, c, categories):
    """The log chance, its slope and the information, each (η, category)."""
    out = np.empty((len(categories), 4, len(ETA)), np.float32)
    for category, own in zip(categories, out, strict=True):
        respond(np.r_[cuts, c].astype("f4"), kind, category, ETA.astype("f4"), own)
    p, extra, slope, weight = out.astype(float).transpose(1, 2, 0)
    return np.log(p) + extra * np.log(2), slope, weight


@pytest.mark.parametrize(("curve", "cuts", "c"), ITEMS)
def test_vectors_have_the_chance_and_its_derivatives_far_into_the_tails(curve, cuts, c):
    log_p, slope, weight = responses(KINDS[curve], cuts, c, range(len(cuts) + 1))
    below, here, above = (log_chances(curve, ETA + h, cuts, c) for h in (-1e-3, 0, 1e-3))
    # float32 rounds once a category, and the height that it rounds grows with η and with them.
    rounding = 3e-6 + 4e-7 * len(cuts) ** 1.5 * (1 + np.abs(ETA[:, None]))
    assert np.max(np.abs(log_p - here) / rounding) < 1
    truth = (above - below) / 2e-3
    np.testing.assert_allclose(slope, truth, atol=2e-5 * len(cuts), rtol=1e-5)
    if len(cuts) == 1:
        information = (np.exp(here) * truth**2).sum(axis=1, keepdims=True).repeat(2, axis=1)
    else:
        wider = sum(log_chances(curve, ETA + h, cuts, c) for h in (-1e-2, 1e-2))
        information = (2 * here - wider) / 1e-4
    # It is the difference of two moments about the answer, each up to the categories' square.
    np.testing.assert_allclose(weight, information, atol=1e-5 * len(cuts) ** 2 + 1e-5, rtol=1e-3)


@pytest.mark.parametrize(("curve", "cuts", "c"), ITEMS)
def test_no_answer_counts_for_nothing(curve, cuts, c):
    assert not np.any(responses(KINDS[curve], cuts, c, [MISSING]))


@pytest.mark.parametrize(
    ("curve", "cuts", "c"), [*ITEMS[:-1], ("probit", [0.5], 0.2), ("probit", [-1, 0, 2], 0.0)]
)
def test_tables_have_the_chances_and_their_derivatives(curve, cuts, c):
    eta, cuts, kind = ETA[np.abs(ETA) < 25], np.array(cuts, float), KINDS[curve]
    rows = CategoryRows(np.array([len(cuts) + 1]), np.array([kind]))
    found = rows.curves(eta[None], cuts[None], np.array([c]))
    p = found.probability
    np.testing.assert_allclose(np.log(p), log_chances(curve, eta, cuts, c).T, atol=1e-5)

    def change(of_eta, of_cuts):
        ends = [log_chances(curve, eta + h * of_eta, cuts + h * of_cuts, c) for h in (-1e-7, 1e-7)]
        return (ends[1] - ends[0]).T / 2e-7

    np.testing.assert_allclose(rows.by_eta(found), p * change(1, 0), atol=1e-6)
    counts = np.random.default_rng(0).random(p.shape)
    minus = np.empty(len(eta))
    for m, step in enumerate(np.eye(len(cuts))):
        by_cut = rows.by_cuts(found, len(cuts))[:, m]
        np.testing.assert_allclose(by_cut, p * change(0, step), atol=1e-6)
        compiled_by_cut(kind, counts.ravel(), p.ravel(), found.density.ravel(), m + 1, minus)
        np.testing.assert_allclose(-minus, (counts * change(0, step)).sum(0), atol=1e-4, rtol=1e-3)


@kernel
def compiled_by_cut(kind, counts, p, density, m, out):
    gradient_by_cut(kind, counts, p, density, m, out)


@pytest.fixture(
    params=[
        pytest.param((family, cuts), id=f"{type(family).__name__}-{len(cuts) + 1}")
        for family in FAMILIES
        for cuts in ([0.4], [-1.0, 0.2, 0.9])
        if family.ordered or len(cuts) > 1
    ]
)
def item(request):
    family, cuts = request.param
    return family, np.array(cuts)


def table_of(family, cuts, eta):
    """(category, η)."""
    rows = CategoryRows(np.array([len(cuts) + 1]), np.array([family.kind]))
    return rows.probabilities(eta[None], cuts[None], np.zeros(1))


def test_a_family_stands_at_its_kind():
    assert [family.kind for family in FAMILIES] == list(range(len(FAMILIES)))


def test_a_familys_vectors_agree_with_its_tables(item):
    family, cuts = item
    near = np.abs(ETA) < 2.5
    log_p, slope, _ = responses(family.kind, cuts, 0.0, range(len(cuts) + 1))
    below, here, above = (np.log(table_of(family, cuts, ETA[near] + h)).T for h in (-1e-3, 0, 1e-3))
    np.testing.assert_allclose(log_p[near], here, atol=1e-5, rtol=1e-5)
    np.testing.assert_allclose(slope[near], (above - below) / 2e-3, atol=1e-4, rtol=1e-4)


def test_a_family_samples_from_its_tables(item):
    family, cuts = item
    n = 40_000
    for eta in (-1.0, 0.7):
        answers = family.sample(np.full(n, eta), cuts, np.random.default_rng(0))
        expected = n * table_of(family, cuts, np.array([eta]))[:, 0]
        found = np.bincount(answers, minlength=len(expected))
        assert np.all(np.abs(found - expected) < 4.5 * np.sqrt(expected))


def test_a_familys_jacobian_is_that_of_its_tables(item):
    family, cuts = item
    nodes = np.linspace(-3, 3, 13)
    rows = CategoryRows(np.array([len(cuts) + 1]), np.array([family.kind]))
    has_c = np.array([len(cuts) == 1])
    free = FreeCoordinates(rows, has_c)
    x = free.encode(np.array([1.2]), cuts[None], np.where(has_c, 0.2, 0.0))
    np.testing.assert_allclose(free.decode(x)[1], cuts[None])

    def curves(x):
        slope, cuts, c = free.decode(x)
        return rows.curves(slope[:, None] * nodes, cuts, c)

    jacobian, _ = free.jacobian(x, nodes, curves(x))
    for k in np.flatnonzero(free.exists[0]):
        step = 1e-4 * np.eye(x.shape[1])[k]
        change = (curves(x + step).probability - curves(x - step).probability) / 2e-4
        np.testing.assert_allclose(jacobian[:, k], change, atol=1e-5)
