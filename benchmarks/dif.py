"""False flags, power and the cover of the errors in `dif`, on exams made apart from the package.

    python -m benchmarks.dif [--replicates 10] [--seed 1] [WORD ...]

Each exam gets one short chain that knows nothing of the groups. WORDs choose the cases whose names
contain one of them. Cover is that of 90% intervals for the shifts of all items with equal slopes.

docs/validation.md quotes `--replicates 6 --seed 2`, and `--replicates 3 --seed 2 100,000`.
"""

import argparse
import logging
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import hmirt_dask as hm
from benchmarks import made_up
from benchmarks.harness import machine, table

QUIET: dict[str, Any] = {"threads": 1, "progress": False}


@dataclass(frozen=True)
class Case:
    """Groups of equal size. The last is `gap` SDs less able than the first, and has the DIF.

    Every fifth item, if any, is harder for it by `shift` SDs or `steeper` by that factor.
    `weighted` gives log-normal weights, which make a third of the sample's size.
    """

    subjects: int
    items: int
    gap: float = 1.0
    shift: float = 0.0
    steeper: float = 1.0
    groups: int = 2
    weighted: bool = False
    exam: dict[str, Any] = field(default_factory=dict)

    def make(self, seed: Any) -> tuple[pd.DataFrame, hm.Model, np.ndarray]:
        """The table, its model, and (item,) which have DIF. The population's SD is 1."""
        random = np.random.default_rng(seed)
        exam = made_up.exam(self.subjects, self.items, seed=random, **self.exam)
        group = np.arange(self.subjects) % self.groups
        means = self.gap * (0.5 - group / (self.groups - 1))
        theta = np.sqrt(1 - means.var()) * exam.theta + means[:, None]
        planted = (np.arange(self.items) % 5 == 0) & (self.shift != 0 or self.steeper != 1)
        factor = np.where(planted, self.steeper, 1.0)
        cuts = factor[:, None] * (exam.cuts + (planted * self.shift * exam.a)[:, None])
        plain = exam.answered_again(random, theta=theta).table()
        biased = exam.answered_again(random, theta=theta, a=factor * exam.a, cuts=cuts).table()
        plain[group == self.groups - 1] = biased[group == self.groups - 1]
        weight = random.lognormal(0, float(self.weighted), self.subjects)
        return plain.assign(group=group, weight=weight), hm.Model(**exam.model()), planted


GUESSING = {"guessing": (0.1, 0.3)}
CASES = {
    "gap alone": Case(4000, 30),
    "gap alone, 300 subjects": Case(300, 20),
    "gap alone, 5 items": Case(4000, 5),
    "gap alone, guessing": Case(6000, 30, exam=GUESSING),
    "gap alone, guessing, 100,000": Case(100_000, 30, exam=GUESSING),
    "gap alone, skewed, 100,000": Case(100_000, 30, exam={"population": "skewed"}),
    "gap alone, two humps, 100,000": Case(100_000, 30, exam={"population": "two-humped"}),
    "shift 0.5, skewed, 100,000": Case(100_000, 30, shift=0.5, exam={"population": "skewed"}),
    "shift 0.5": Case(4000, 30, shift=0.5),
    "shift 0.5, 1,000 subjects": Case(1000, 30, shift=0.5),
    "shift 0.5, guessing": Case(6000, 30, shift=0.5, exam=GUESSING),
    "shift 0.5, graded": Case(2000, 15, shift=0.5, exam={"categories": 4}),
    "shift 0.5, three traits, holes": Case(6000, 30, shift=0.5, exam={"traits": 3, "missing": 0.3}),
    "shift 0.5, five groups": Case(10_000, 30, shift=0.5, groups=5),
    "shift 0.5, weights": Case(8000, 30, shift=0.5, weighted=True),
    "shift 0.1, 300,000": Case(300_000, 20, shift=0.1),
    "slopes halved": Case(4000, 30, steeper=0.5),
}


def short_fit(answers: pd.DataFrame, model: hm.Model) -> Any:
    return hm.fit(answers, model, chains=1, warmup=60, draws=60, seed=1, **QUIET)


def study(case: Case, seeds: list[list[int]]) -> list[str]:
    flags, planted, errors = [], [], []
    for seed in seeds:
        data, model, has_dif = case.make(seed)
        fit = short_fit(data.drop(columns=["group", "weight"])[:20_000], model)
        found = hm.dif(fit, data, by="group", weight="weight", **QUIET)
        truth = np.outer(has_dif, np.arange(1, case.groups) == case.groups - 1)
        flags.append(found["flag"].values != "")
        planted.append(truth)
        z = ((found["shift"] - case.shift * truth) / found["se"]).values
        errors.append(z[~truth | (case.steeper == 1)])
    flagged, truth, z = np.array(flags), np.array(planted), np.concatenate(errors)
    return [
        f"{flagged[~truth].sum()} of {(~truth).sum():,}",
        f"{flagged[truth].sum()} of {truth.sum():,}" if truth.any() else "",
        f"{np.mean(np.abs(z) < 1.645):.0%}",
    ]


@dataclass(frozen=True)
class Linking:
    """A cohort 0.9 SD abler than the bank's, on 24 items. The first anchor is `shift` SDs harder.

    The anchors' values are the true ones, or those of a fit to `bank` subjects.
    """

    subjects: int
    shift: float
    anchors: int = 6
    bank: int = 0
    exam: dict[str, Any] = field(default_factory=dict)

    def make(self, seed: Any) -> tuple[pd.DataFrame, hm.Model]:
        random = np.random.default_rng(seed)
        exam = made_up.exam(self.subjects, 24, seed=random, **self.exam)
        values = {"a": exam.a, "b": exam.cuts[:, 0]} | ({"c": exam.c} if exam.c.any() else {})
        if self.bank:
            fit = short_fit(exam.table()[: self.bank], hm.Model(**exam.model()))
            values = {kind: fit["posterior"][kind].values.mean((0, 1)) for kind in values}
        fixed = {
            item: {kind: float(own[i]) for kind, own in values.items()} | {"codes": [0, 1]}
            for i, item in enumerate(exam.items[: self.anchors])
        }
        cuts = exam.cuts.copy()
        cuts[0] += self.shift * exam.a[0]
        later = exam.answered_again(
            random, theta=random.normal(0.9, 1, exam.theta.shape), cuts=cuts
        )
        return later.table(), hm.Model(**exam.model(fixed={"items": fixed}))


LINKINGS = {
    "drift: none": Linking(3000, 0.0, bank=2000),
    "drift: none, 30,000, a bank of 1,000": Linking(30_000, 0.0, bank=1000),
    "drift: one of six": Linking(3000, 0.5, bank=2000),
    "drift: one of six, guessing": Linking(3000, 0.5, bank=3000, exam=GUESSING),
    "drift: one of four": Linking(3000, 0.5, anchors=4),
}


def drift_study(case: Linking, seeds: list[list[int]]) -> list[str]:
    fits = (short_fit(*case.make(seed)) for seed in seeds)
    named = [entry["item"] for fit in fits for entry in fit.attrs["drift"]]
    found, planted = (named.count("q00"), len(seeds)) if case.shift else (0, 0)
    sound = case.anchors * len(seeds) - planted
    return [f"{len(named) - found} of {sound}", f"{found} of {planted}" * bool(planted), ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--replicates", type=int, default=10)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    logging.getLogger("hmirt_dask").setLevel(logging.ERROR)
    seeds = [[options.seed, k] for k in range(options.replicates)]
    rows = [
        [name, *run(case, seeds)]
        for cases, run in ((CASES, study), (LINKINGS, drift_study))
        for name, case in cases.items()
        if not options.words or any(word in name for word in options.words)
    ]
    print(machine())
    table(["case", "sound items flagged", "planted items flagged", "cover"], rows)


if __name__ == "__main__":
    main()
