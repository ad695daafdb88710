"""False alarms and power of the checks, on exams made apart from the package's simulator.

    python -m benchmarks.checks [--replicates 25] [--seed 1] [--draws 100] [WORD ...]

Each exam gets one short chain. WORDs choose the cases whose names contain one of them.
"""

import argparse
import logging
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

import hmirt_dask as hm
from benchmarks import made_up
from benchmarks.harness import machine, table
from hmirt_dask._analyses.checks.items import check_items
from hmirt_dask._analyses.study import Study
from hmirt_dask._store.fit import cohort_of


def copied(share):
    """So many of the subjects repeat their first answer as their second."""

    def plant(exam, random):
        exam.responses[:, 1] = np.where(
            random.random(len(exam.theta)) < share, *exam.responses[:, :2].T
        )
        return exam

    return plant


def misleading(exam, random):
    """The first item, a middling one, trips half of those above θ = 1."""
    exam.cuts[0] = 0.0
    exam = exam.answered_again(random)
    exam.responses[(exam.theta[:, 0] > 1) & (random.random(len(exam.theta)) < 0.5), 0] = 0
    return exam


def flat(exam, random):
    exam.a[0] = exam.cuts[0] = 0.0
    return exam.answered_again(random)


def scarce(exam, random):
    """The first item has a slope of 1.46, and eight answers of both kinds."""
    exam.a[0], exam.cuts[0] = 1.46, 0.0
    exam = exam.answered_again(random)
    both = np.unique(exam.responses[:, 0], return_index=True)[1]
    others = np.setdiff1d(range(len(exam.theta)), both)
    exam.responses[others[6:], 0] = np.nan
    return exam


@dataclass
class Case:
    """`sign` is the fault's right flag: on the trait, or on the `planted` first items."""

    name: str
    subjects: int
    items: int
    exam: dict = field(default_factory=dict)
    sign: str = ""
    planted: int = 0
    plant: Callable | None = None


COPY = Case("one item copies another", 2000, 10, {}, "dependent", 2, copied(1.0))
GUESSING = Case("guessing of 0.25, ignored", 2000, 80, {"guessing": 0.25}, "guessing")
SKEWED = Case("skewness of 1", 2000, 20, {"population": "skewed"}, "skewed")
CASES = [
    Case("none", 2000, 40),
    Case("none", 200, 20),
    Case("none", 100, 200),
    Case("none: 3PL", 2000, 30, {"guessing": (0.1, 0.3)}),
    Case("none: graded, 3 traits, holes", 1000, 24, {"traits": 3, "categories": 5, "missing": 0.2}),
    COPY,
    replace(COPY, subjects=300),
    replace(COPY, name="a copy for 40% of subjects", plant=copied(0.4)),
    GUESSING,
    replace(GUESSING, subjects=1000, items=20),
    SKEWED,
    replace(SKEWED, subjects=500),
    Case("two humps", 2000, 20, {"population": "two-humped"}, "two-humped"),
    Case("an item that trips the ablest", 1000, 15, {}, "misfit", 1, misleading),
    Case("a slope of 0", 1000, 15, {}, "flat", 1, flat),
    Case("a slope of 1.46, on 8 answers", 500, 15, {}, "not flat", 1, scarce),
]


def examine(case: Case, seed: list[int], draws: int) -> Counter:
    """Counts of one exam's findings."""
    random = np.random.default_rng(seed)
    exam = made_up.exam(case.subjects, case.items, seed=random, **case.exam)
    exam = case.plant(exam, random) if case.plant else exam
    model = hm.Model(**exam.model(**{"guessing": False} if case.sign == "guessing" else {}))
    run = {"chains": 1, "warmup": draws, "draws": draws, "scores": "chain", "seed": seed[-1]}
    fit = hm.fit(exam.table(), model, threads=1, progress=False, **run)
    found = check_items(Study(fit, cohort_of(fit), {"threads": 1}, False))
    items = found.table[["p_value", "flag"]].to_dataframe()
    pairs = found.pairs.to_dataframe().query("flag != ''")
    traits = {trait.shape for trait in found.traits}
    traits |= {"guessing" for trait in found.traits if trait.has_guessing}

    planted = exam.items[: case.planted]
    own, sound = items["flag"][planted], items.drop(planted)
    if case.sign == "not flat":
        named = not own.str.contains("flat").any()
    else:
        named = own.str.contains(case.sign).all() if planted else case.sign in traits
    return Counter(
        named=int(named),
        pairs=len(
            set(zip(pairs["item"], pairs["other"], strict=True)) - {*combinations(planted, 2)}
        ),
        traits=len(traits - {"", case.sign}),
        sound=len(sound),
        misfit=int(sound["flag"].str.contains("misfit").sum()),
        flat=int(sound["flag"].str.contains("flat").sum()),
        low=int((sound["p_value"] < 0.05).sum()),
        half=int((sound["p_value"] < 0.5).sum()),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*")
    parser.add_argument("--replicates", type=int, default=25)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--draws", type=int, default=100, help="and as many to warm up")
    options = parser.parse_args()
    logging.getLogger("hmirt_dask").setLevel(logging.ERROR)

    def rows():
        for number, case in enumerate(CASES):
            if options.words and not any(word in case.name for word in options.words):
                continue
            seeds = ([options.seed, number, k] for k in range(options.replicates))
            total = sum((examine(case, seed, options.draws) for seed in seeds), Counter())
            yield [
                case.name,
                f"{case.subjects:,} × {case.items}",
                total["named"] if case.sign else "",
                *(total[name] for name in ("pairs", "traits")),
                f"{total['misfit'] + total['flat']} of {total['sound']:,}",
                *(f"{total[name] / total['sound']:.0%}" for name in ("low", "half")),
            ]

    header = ["fault", "subjects × items", f"found, of {options.replicates}", "false pairs"]
    header += ["false guessing or shape", "other items misfit or flat", "their p < 0.05", "p < 0.5"]
    table(header, rows())
    print(f"{time.process_time():.0f} CPU seconds on {machine()}")


if __name__ == "__main__":
    main()
