"""The warnings about a trait's direction, and about traits that are kept apart."""

import numpy as np
import pandas as pd
import pytest

import hmirt_dask as hm

SHORT = {"chains": 2, "warmup": 60, "draws": 40, "seed": 1, "threads": 1, "progress": False}


def table(signs, correlation, subjects=400):
    """Graded items, named by their trait. `signs` has each trait's items' directions."""
    rng, columns = np.random.default_rng(1), {}
    theta = rng.multivariate_normal(np.zeros(len(signs)), correlation, subjects)
    for (trait, directions), own in zip(signs.items(), theta.T, strict=True):
        for k, sign in enumerate(directions):
            latent = float(f"{sign}1.2") * own + rng.normal(size=subjects)
            columns[f"{trait}{k}"] = np.digitize(latent, [-1, 0, 1])
    return pd.DataFrame(columns)


def judged(data, model, **options):
    """The verdict's warnings, and the flagged items."""
    found = hm.summary(hm.fit(data, model, **SHORT | options))
    lines = [line for line in found.attrs["verdict"].splitlines() if line.startswith("Warning")]
    return lines, {row.item: row.flag for row in found.to_dataframe().itertuples() if row.flag}


def test_a_balanced_scale_gets_a_warning_and_no_blame_but_one_stray_item_is_flagged():
    data = table({"x": "+-+-+-", "y": "+++++-"}, np.eye(2))
    (warning,), flags = judged(data, hm.Model({"x": "x*", "y": "y*"}), scores="chain")
    assert "direction of x is arbitrary" in warning
    assert "x0, x2, x4" in warning
    assert "x1, x3, x5" in warning
    assert flags == {"y5": "negative"}
    mended = hm.Model({"x": "x*", "y": "y*"}, reverse=["x[135]", "y5"])
    assert judged(data, mended, scores="chain") == ([], {})


def test_an_upper_trait_with_half_its_children_opposed_gets_one_too():
    lam = np.array([0.8, 0.8, -0.8, -0.8])
    data = table(dict.fromkeys("wxyz", "+++"), np.outer(lam, lam) + np.diag(1 - lam**2))
    model = hm.Model({trait: f"{trait}*" for trait in "wxyz"}, traits={"top": list("wxyz")})
    (warning,), _ = judged(data, model, scores="chain")
    assert "direction of top is arbitrary" in warning


def test_only_the_traits_that_correlate_are_named(caplog):
    data = table(dict.fromkeys("xyz", "++++"), [[1, 0, -0.5], [0, 1, 0], [-0.5, 0, 1]], 1000)
    (warning,), _ = judged(data, hm.Model({trait: f"{trait}*" for trait in "xyz"}))
    assert "correlate: x and z (about -0.5)." in warning
    assert 'correlated = ["x", "z"]' in warning
    assert warning in caplog.text


@pytest.mark.parametrize("scores", ["pass", "chain"])
def test_scores_that_correlate_through_shared_items_raise_no_alarm(scores):
    model = hm.Model({"x": ["x*", "both*"], "y": ["y*", "both*"]})
    items = {f"{name}{k}": 3 for name in ("x", "y") for k in range(3)}
    items |= {f"both{k}": 3 for k in range(8)}
    cohort = hm.simulate(model, items=items, subjects=1000, seed=1, progress=False)
    assert judged(cohort, model, scores=scores)[0] == []
