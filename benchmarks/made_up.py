"""Made-up exams with their truth, in plain NumPy: nothing here shares code with the package.

    exam = made_up.exam(500, 40, seed=1, traits=4, guessing=0.2)
    fit = hm.fit(exam.table(), hm.Model(**exam.model()))

A subject's answer is the number of an item's cuts that a θ + e exceeds, with e ~ N(0, 1). With
guessing, a wrong answer turns right with chance c.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

Population = Callable[[np.random.Generator, int], np.ndarray]
"""Draws so many values with a mean of 0 and an SD of 1."""

POPULATIONS: dict[str, Population] = {
    "normal": lambda random, n: random.standard_normal(n),
    # A gamma distribution with a skewness of 1.
    "skewed": lambda random, n: (random.gamma(4, size=n) - 4) / 2,
    # Two equal groups, whose means lie 4.1 of their own SDs apart.
    "two-humped": lambda random, n: random.normal(random.choice([-0.9, 0.9], n), 0.19**0.5),
}


@dataclass(frozen=True)
class Exam:
    """Answers, and the values that made them, on the probit scale.

    traits     Names, the first level first. A tree ends with its root, "general".
    theta      (subject, trait)
    lam        (first-level trait,) correlations with the root; empty with one trait.
    trait_of   (item,) the number of each item's trait.
    a, c       (item,)
    cuts       (item, most categories - 1), and +inf beyond an item's last. b is the only cut of
               a dichotomous item.
    responses  (subject, item) float32 categories from 0, and NaN where missing.
    """

    traits: list[str]
    items: list[str]
    theta: np.ndarray
    lam: np.ndarray
    trait_of: np.ndarray
    a: np.ndarray
    cuts: np.ndarray
    c: np.ndarray
    responses: np.ndarray

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.responses, columns=self.items, copy=True)

    def model(self, **changed: Any) -> dict[str, Any]:
        """The true model, as the arguments of `Model`; `changed` replaces or adds some."""
        names, first = np.array(self.items), self.traits[: max(len(self.lam), 1)]
        arguments: dict[str, Any] = {
            "items": {trait: names[self.trait_of == t].tolist() for t, trait in enumerate(first)},
            "guessing": bool(self.c.any()),
        }
        if len(self.lam):
            arguments["traits"] = {self.traits[-1]: first}
        return arguments | changed

    def answered_again(self, seed: Any, **changed: np.ndarray) -> "Exam":
        """New answers with the same ones missing, after changing `a`, `cuts`, `c` or `theta`."""
        new, random = replace(self, **changed), np.random.default_rng(seed)
        responses = np.empty_like(self.responses)
        for i, t in enumerate(new.trait_of):
            latent = new.a[i] * new.theta[:, t] + random.standard_normal(len(responses))
            lucky = random.random(len(responses)) < new.c[i]
            responses[:, i] = np.maximum(np.searchsorted(new.cuts[i], latent), lucky)
        responses[np.isnan(self.responses)] = np.nan
        return replace(new, responses=responses)


def exam(
    subjects: int,
    items: int,
    *,
    seed: Any,
    traits: int = 1,
    guessing: float | tuple[float, float] = 0.0,
    categories: int | list[int] = 2,
    missing: float = 0.0,
    population: str = "normal",
) -> Exam:
    """Slopes are log-normal (0, 0.3), and difficulties b/a are N(0, 1) within ±2.

    traits      First-level traits, which share the items equally. One is named "theta". Several
                are "t0", "t1", ..., under a root, with λ from 0.9 down to 0.7.
    guessing    The dichotomous items' c, or the range from which each is drawn.
    categories  Of every item, or of each. A graded item's cuts spread ±1.2 SDs about its b/a.
    missing     The share of answers deleted at random.
    population  A key of `POPULATIONS`: the shape of the one trait, or of the root.
    """
    random = np.random.default_rng(seed)
    trait_of = np.arange(items) * traits // items
    a = random.lognormal(0, 0.3, items)
    difficulty = random.standard_normal(items).clip(-2, 2)
    steps = np.broadcast_to(categories, items) - 1
    cuts = np.full((items, steps.max()), np.inf)
    for i, count in enumerate(steps):
        places = difficulty[i] / 2 + np.linspace(-1.2, 1.2, count) if count > 1 else difficulty[i]
        cuts[i, :count] = a[i] * places
    c = np.where(steps == 1, random.uniform(*np.broadcast_to(guessing, 2), items), 0.0)

    names, lam = ["theta"], np.empty(0)
    theta = POPULATIONS[population](random, subjects)[:, None]
    if traits > 1:
        names, lam = [*(f"t{t}" for t in range(traits)), "general"], np.linspace(0.9, 0.7, traits)
        own = np.sqrt(1 - lam**2) * random.standard_normal((subjects, traits))
        theta = np.hstack([lam * theta + own, theta])

    holes = np.zeros((subjects, items), np.float32)
    if missing:
        holes[random.random(holes.shape, np.float32) < missing] = np.nan
    labels = [f"q{i:0{len(str(items - 1))}}" for i in range(items)]
    return Exam(names, labels, theta, lam, trait_of, a, cuts, c, holes).answered_again(random)
