"""Whether the chances of `export --cut --places` are calibrated, for each way to score.

    python -m benchmarks.decisions

Each exam has three tests with guessing, and its items are estimated from 5,000 of its subjects. All
sit it twice. A chance's error is the gap between the mean chance and the share for whom it came
true, in the worst band of chances with 2,000 subjects, for one trait and for a composite.
"""

import logging

import numpy as np
import pandas as pd
from scipy.special import expit

import hmirt_dask as hm
from benchmarks.harness import table

SUBJECTS = 100_000
TRAITS = ["x", "y", "z"]
LAMBDA = np.array([0.9, 0.8, 0.7])
WEIGHTS = np.array([0.25, 0.25, 0.5])
CUTS = [-1, 0, 1]
BANDS = [0.02, 0.15, 0.4, 0.6, 0.85, 0.98]
QUIET = {"threads": 1, "progress": False}
EXAMS = {"6 items": (6, 1.7), "8 steep items": (8, 3.2), "30 items": (30, 1.7)}
"""Each test's length, and its mean discrimination with D = 1."""


def exam(length: int, discrimination: float, seed: int) -> tuple[np.ndarray, list[pd.DataFrame]]:
    """The true traits, and the answers at two sittings."""
    random = np.random.default_rng(seed)
    a = discrimination * random.uniform(0.6, 1.4, 3 * length)
    difficulty = random.normal(0.4, 0.8, 3 * length)
    general = random.normal(size=(SUBJECTS, 1))
    theta = LAMBDA * general + np.sqrt(1 - LAMBDA**2) * random.normal(size=(SUBJECTS, 3))
    chance = 0.2 + 0.8 * expit(a * (theta.repeat(length, axis=1) - difficulty))
    items = [f"{trait}{k}" for trait in TRAITS for k in range(length)]
    sheets = (random.random(chance.shape) < chance for _ in range(2))
    return theta, [pd.DataFrame(answers.astype(np.int8), columns=items) for answers in sheets]


def error(chance: pd.Series, happened: np.ndarray) -> float:
    bands = (happened - chance).groupby(np.digitize(chance, BANDS))
    return bands.mean()[bands.size() >= 2000].abs().max()


def figures(first, second, theta: np.ndarray) -> list[str]:
    truths = {"x": theta[:, 0], "total": theta @ WEIGHTS}
    places = {"x": 30_000, "total": 5000}
    options = {"composite": {"total": dict(zip(TRAITS, WEIGHTS, strict=True))}, "progress": False}
    exported = hm.export(first, cut=dict.fromkeys(truths, CUTS), places=places, **options)
    found = exported.to_dataframe()
    again = hm.export(second, **options)
    above = [
        error(found[f"{name}_above_{cut}"], truth > cut)
        for name, truth in truths.items()
        for cut in CUTS
    ]
    placed = [
        error(found[f"{name}_placed"], truth >= np.sort(truth)[-places[name]])
        for name, truth in truths.items()
    ]
    z = (truths["total"] - found["total_mean"]) / found["total_sd"]
    cells = [f"{max(above):.3f}", f"{max(placed):.3f}", f"{np.sqrt(np.mean(z**2)):.2f}"]
    for key, other in ("accuracy", truths["total"]), ("consistency", again["total_mean"]):
        observed = np.mean(found["total_level"] == np.digitize(other, CUTS))
        cells.append(f"{exported.attrs[f'total_{key}']:.3f} / {observed:.3f}")
    return cells


def main() -> None:
    logging.getLogger("hmirt_dask").setLevel(logging.ERROR)
    items = {trait: f"{trait}*" for trait in TRAITS}
    model = hm.Model(items, traits={"g": TRAITS}, guessing=True, link="logit")
    rows = []
    for seed, (name, shape) in enumerate(EXAMS.items()):
        theta, sittings = exam(*shape, seed)
        fit = hm.fit(sittings[0][:5000], model, seed=seed, sampler="marginal", **QUIET)
        for method in ("joint", "own", "wle"):
            stores = [hm.score(sheets, fit=fit, method=method, **QUIET) for sheets in sittings]
            rows.append([name, method, *figures(*stores, theta)])
    header = ["each test", "method", "cuts", "places", "RMS of z"]
    table([*header, "accuracy: said / true", "consistency: said / true"], rows)


if __name__ == "__main__":
    main()
