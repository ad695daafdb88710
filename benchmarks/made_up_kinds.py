"""An exam with every kind of item, made apart from the package's simulator, on the logit scale."""

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from hmirt_dask import Model

LAMBDA = {"x": 0.9, "y": 0.8, "z": 0.7}
KINDS = "two", "guess", "credit", "two", "graded", "credit"


def mixed_exam(subjects, each=6, seed=0, people=0, harder=None, **options):
    """(answers, the model, the truth by a summary's labels).

    All of x's items have one slope, and so have y's first three. One item of partial credit is on
    both y and z. The steps are in any order, and a tenth of the answers are missing. `seed` sets
    the items and `people` who answers them; `harder` is added to some items' cuts, by name.
    """
    random, luck = np.random.default_rng(seed), np.random.default_rng([seed, people, 1])
    general, noise = luck.normal(size=subjects), luck.normal(size=(3, subjects))
    theta = {
        t: v * general + np.sqrt(1 - v * v) * e
        for (t, v), e in zip(LAMBDA.items(), noise, strict=True)
    }
    truth, columns, equal = {f"lambda[{t}]": v for t, v in LAMBDA.items()}, {}, []
    for trait in LAMBDA:
        shared = random.uniform(1.1, 1.6)
        for k in range(each):
            kind = KINDS[k % len(KINDS)]
            name, slopes = f"{trait}{k}_{kind}", {trait: random.uniform(0.9, 2.2)}
            if trait == "x" or (trait == "y" and k < 3):
                equal.append(name)
                slopes[trait] = shared
            if name == "z2_credit":
                slopes["y"] = 0.6
            eta = sum(a * theta[t] for t, a in slopes.items())
            answers, values = _answers(kind, eta - (harder or {}).get(name, 0), random, luck)
            columns[name] = np.where(luck.random(subjects) < 0.1, np.nan, answers)
            truth |= {label.format(name): value for label, value in values.items()}
            truth |= {f"a[{name}, {t}]": a for t, a in slopes.items()}
    model = Model(
        {"x": "x*", "y": ["y*", "z2_credit"], "z": "z*"},
        traits={"general": list(LAMBDA)},
        link="logit",
        guessing="*_guess",
        partial_credit="*_credit",
        equal_slopes=equal,
        **options,
    )
    return pd.DataFrame(columns), model, pd.Series(truth)


def _answers(kind, eta, random, luck):
    u = luck.random((len(eta), 1))
    if kind in ("two", "guess"):
        b, c = random.normal(0.3, 0.8), 0.2 * (kind == "guess")
        return u[:, 0] < c + (1 - c) * expit(eta - b), {"b[{}]": b} | ({"c[{}]": c} if c else {})
    if kind == "graded":
        cuts = np.sort(random.normal(size=3)) + np.array([-0.4, 0, 0.4])
        at_most = expit(cuts - eta[:, None])
    else:
        cuts = random.normal(0, 0.8, 3)
        heights = np.cumsum(np.c_[0 * eta, eta[:, None] - cuts], axis=1)
        at_most = softmax(heights, axis=1).cumsum(axis=1)[:, :-1]
    return (u > at_most).sum(axis=1), {f"threshold[{{}}, {m + 1}]": b for m, b in enumerate(cuts)}
