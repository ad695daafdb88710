"""How often the report finds a wrong key, and how often it blames a sound one.

    python -m benchmarks.keys

On each year in HMIRT_TEST_DATA's enem/, every distractor in turn is taken as the key. The made-up
tests have 20 items of four options, of which one is keyed wrongly.
"""

import os
from pathlib import Path

import numpy as np

import hmirt_dask as hm
from benchmarks.harness import table
from hmirt_dask._analyses.classical import OptionSums, enem_options, option_analysis
from hmirt_dask._readers.enem.sheets import option_sums
from hmirt_dask._store.cohort import Cohort

_ITEMS, _TESTS = 20, 300


def _row(name, sound, wrong, keys):
    """From the options under true keys and under wrong ones, whose items' true `keys` are given."""
    blamed, named = (rows[rows["likely"]] for rows in map(option_analysis, (sound, wrong)))
    right = (named["label"] == named["item"].map(keys)).sum()
    shares = (f"{count / len(keys):.0%}" for count in (right, len(named) - right))
    return [name, f"{len(blamed)} of {len({option.item for option in sound}):,}", *shares]


def real(folder):
    sound = list(enem_options(Cohort(hm.import_enem(folder, progress=False).url)))
    true = {option.item: option.label for option in sound if option.right}
    wrong = [
        option._replace(item=option.item + key, right=option.label == key)
        for key in "ABCDE"
        for option in sound
        if key != true[option.item]
    ]
    return _row(f"Enem {folder.name}", sound, wrong, {x.item: true[x.item[:-1]] for x in wrong})


def made_up(pupils, random):
    """Option 0 is right throughout, and the first item's key says 1."""
    sound, wrong, key = [], [], np.arange(_ITEMS) == 0
    for test in range(_TESTS):
        a, difficulty = random.lognormal(0.25, 0.3, _ITEMS), random.normal(-0.3, 1, _ITEMS)
        chance = 0.15 + 0.85 / (1 + np.exp(-a * (random.normal(size=(pupils, 1)) - difficulty)))
        lures = np.column_stack([random.choice(3, pupils, p=random.dirichlet([3] * 3)) for _ in a])
        chosen = np.where(random.random(chance.shape) < chance, 0, 1 + lures)
        points = chosen == key
        rest = (points.sum(axis=1, keepdims=True) - points) / (_ITEMS - 1)
        for i in range(_ITEMS):
            sums = enumerate(option_sums(chosen[:, i], rest[:, i], 4))
            options = [OptionSums(f"{test} {i}", str(k), k == key[i], own) for k, own in sums]
            (wrong if key[i] else sound).extend(options)
    return _row(f"{pupils:,} pupils", sound, wrong, {option.item: "0" for option in wrong})


if __name__ == "__main__":
    years = sorted(Path(os.environ["HMIRT_TEST_DATA"], "enem").glob("20??"))
    rows = [made_up(pupils, np.random.default_rng(1)) for pupils in (30, 100, 1000)]
    table(
        ["data", "sound keys blamed", "right key named", "another named"],
        [*rows, *map(real, years)],
    )
