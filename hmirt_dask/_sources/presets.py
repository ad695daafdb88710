"""Named designs to simulate: the paper's eight studies and an exam shaped like Enem.

A design is two models. The truth has every item and λ fixed; the other is the one to fit.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from hmirt_dask._model.model import Model

Items = dict[str, dict[str, Any]]
"""Item name -> its table under [fixed.items]."""

SUBJECTS = {
    "paper-1": 500,
    "paper-2": 2_000,
    **{f"paper-{k}": 5_000 for k in range(3, 8)},
    "paper-8": 10_000,
    "enem": 44_000,
    "enem-simple": 44_000,
}

_LAMBDA = (0.95, 0.90, 0.85, 0.80, 0.75)
_ENEM_LAMBDA = {"CH": 0.980, "CN": 0.964, "LC": 0.936, "MT": 0.892, "essay": 0.686}
_ENEM_TWO_TRAITS: Items = {
    "CH018": {"a": {"CH": 0.91, "LC": 0.31}, "b": 1.44, "c": 0.24},
    "CH043": {"a": {"CH": 0.63, "LC": 0.40}, "b": 1.52, "c": 0.21},
    "CN084": {"a": {"CN": 1.00, "MT": 0.73}, "b": 3.35, "c": 0.08},
    "CN086": {"a": {"CN": 0.65, "MT": 1.07}, "b": 4.66, "c": 0.09},
    "MT156": {"a": {"LC": 0.24, "MT": 2.23}, "b": 5.28, "c": 0.21},
    "COMP1": {"a": {"LC": 0.20, "essay": 1.31}},
}
_PER_TEST = 45


def preset(name: str, random: np.random.Generator) -> tuple[Model, Model]:
    """The true model and the model to fit."""
    is_enem = name in ("enem", "enem-simple")
    if is_enem:
        items, lam = _enem_items(random, two_traits=name == "enem"), _ENEM_LAMBDA
        patterns = {area: [f"{area}*"] for area in lam} | {"essay": ["COMP*"]}
    else:
        items = _paper_items(random, complete=name == "paper-8")
        count = 5 if name == "paper-8" else 4
        values = {"paper-5": [0.0] * 4, "paper-6": [1.0] * 4}.get(name, _LAMBDA[:count])
        lam = {f"theta{q}": value for q, value in enumerate(values, 1)}
        patterns = {trait: [f"t{q}_*"] for q, trait in enumerate(lam, 1)}
    for item, table in items.items():
        for trait in table["a"]:
            if not item.startswith(patterns[trait][0][:-1]):
                patterns[trait].append(item)

    def model(fixed: Mapping[str, Any]) -> Model:
        guessing = is_enem or name == "paper-8"
        traits, priors = {"general": list(lam)}, {"learn": is_enem}
        return Model(patterns, traits=traits, guessing=guessing, priors=priors, fixed=fixed)

    fixed: dict[str, Any] = {}
    if name in ("paper-4", "paper-5", "paper-6", "paper-7"):
        fixed["items"] = items
    if name == "paper-4":
        fixed["lambda"] = dict.fromkeys(lam, 0.0)
    return model({"items": items, "lambda": lam}), model(fixed)


def plain_item(
    random: np.random.Generator, traits: Sequence[str], categories: int, guessing: bool
) -> dict[str, Any]:
    """a ~ U(0.5, 2) on each trait, b ~ N(0, 1), c ~ U(0, 0.2); or well-spread thresholds."""
    a = {trait: random.uniform(0.5, 2) for trait in traits}
    item: dict[str, Any] = {"a": a, "codes": list(range(categories))}
    if categories == 2:
        return item | {"b": random.normal(), "c": random.uniform(0, 0.2) if guessing else 0.0}
    shares = random.uniform(0.5, 1.5, categories).cumsum()
    spread = np.hypot(1, sum(a.values()))
    return item | {"threshold": spread * ndtri(shares[:-1] / shares[-1])}


def _paper_items(random: np.random.Generator, complete: bool) -> Items:
    """Four tests; if `complete`, with guessing, five graded items and 17 two-trait ones."""
    sizes = {1: _PER_TEST, 2: _PER_TEST, 3: _PER_TEST, 4: _PER_TEST} | ({5: 5} if complete else {})
    shared = {2: 5, 3: 5, 4: 6, 5: 1} if complete else {}
    return {
        f"t{q}_{k + 1:02}": plain_item(
            random,
            [f"theta{q}", *(["theta1"] if k < shared.get(q, 0) else [])],
            categories=5 if q == 5 else 2,
            guessing=complete,
        )
        for q, size in sizes.items()
        for k in range(size)
    }


def _enem_items(random: np.random.Generator, two_traits: bool) -> Items:
    """For one seed, all but the paper's six two-trait items are the same either way."""

    def normal(mean: float, sd: float, low: float, high: float) -> float:
        while not low <= (value := random.normal(mean, sd)) <= high:
            pass
        return value

    items: Items = {}
    for k in range(4 * _PER_TEST):
        area = list(_ENEM_LAMBDA)[k // _PER_TEST]
        a = np.exp(normal(0, 0.4, np.log(0.3), np.log(2.6)))
        b, c = a * normal(1.1, 0.9, -1.5, 2.8), random.uniform(0.08, 0.25)
        items[f"{area}{k + 1:03}"] = {"a": {area: a}, "b": b, "c": c, "codes": [0, 1]}
    for k in range(1, 6):
        items[f"COMP{k}"] = {"a": {"essay": random.uniform(1.8, 3.2)}, "codes": range(0, 201, 20)}
    if two_traits:
        for item, table in _ENEM_TWO_TRAITS.items():
            items[item] |= table
    for k in range(1, 6):
        # On the scale of the marginal quantiles, so that the end categories are nearly empty.
        quantiles = np.linspace(-3.0, 2.4, 10) + random.uniform(-0.15, 0.15, 10)
        essay = items[f"COMP{k}"]
        essay["threshold"] = np.hypot(1, sum(essay["a"].values())) * quantiles
    return items
