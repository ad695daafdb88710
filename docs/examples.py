"""Write the made-up tables that the manual's examples read.

    python docs/examples.py FOLDER

All answers follow the two-parameter logistic model. Each function says what is true of its tables.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit


def answers(random, ability, difficulty, slope=1.7, prefix="q"):
    """Scored 0 or 1. `difficulty` is by item, or by subject and item."""
    chance = expit(slope * (ability[:, None] - difficulty))
    table = pd.DataFrame((random.random(chance.shape) < chance).astype(int))
    table.columns = [f"{prefix}{k + 1}" for k in table.columns]
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="id"))


def a_class(random, folder):
    """30 pupils choose among A to D on 15 questions, and leave a few blank."""
    right = answers(random, random.normal(size=30), np.linspace(-1.5, 1, 15))
    key = random.integers(4, size=15)
    chosen = np.where(right, key, (key + random.integers(1, 4, right.shape)) % 4)
    letters = np.array(list("ABCD"))
    sheets = pd.DataFrame(letters[chosen], columns=right.columns)
    sheets = sheets.mask(random.random(sheets.shape) < 0.03)
    sheets.insert(0, "name", [f"Pupil {k}" for k in right.index])
    sheets.to_csv(folder / "class.csv", index=False)
    pd.DataFrame({"item": right.columns, "key": letters[key]}).to_csv(
        folder / "key.csv", index=False
    )


def a_survey(random, folder):
    """2,000 pupils in 40 schools. Urban ones are 0.5 ahead, and q4 is 0.7 harder for them."""
    school = np.arange(2000) % 40
    urban, books = school % 2, random.poisson(3, 2000)
    ability = 0.5 * (urban - 0.5) + 0.15 * (books - 3) + random.normal(0, 0.25, 40)[school]
    ability += random.normal(0, 0.9, 2000)
    difficulty = np.linspace(-1.5, 1.5, 12) + 0.7 * np.outer(urban, np.arange(12) == 3)
    table = answers(random, ability, difficulty)
    table.assign(school=school, urban=urban, books=books).to_csv(folder / "pupils.csv")


def two_years(random, folder):
    """Two forms share six anchors, and the second year's pupils are 0.3 ahead."""
    years = []
    for year, mean, own in (2024, 0.0, "q_old"), (2025, 0.3, "q_new"):
        ability = random.normal(mean, 1, 1000)
        anchors = answers(random, ability, np.linspace(-1, 1.2, 6), prefix="q_anchor")
        years.append(anchors.join(answers(random, ability, random.normal(size=6), prefix=own)))
        years[-1].index += 10_000 * year
        years[-1].to_csv(folder / f"{year}.csv")
    both = pd.concat([years[0].assign(year=2024), years[1].assign(year=2025)])
    both.astype("Int64").to_csv(folder / "both.csv")


def a_bank(random, folder):
    """The true values of 80 items, and a log in which each of 400 subjects meets ten of them."""
    slope, difficulty = random.uniform(0.7, 1.4, 80).round(2), random.normal(size=80).round(2)
    table = answers(random, random.normal(size=400), difficulty, 1.7 * slope)
    bank = {"item": table.columns, "discrimination": slope, "difficulty": difficulty}
    pd.DataFrame(bank).to_csv(folder / "items.csv", index=False)
    log = table.rename_axis(columns="item").stack().rename("response")
    log.groupby("id").sample(10, random_state=random).to_csv(folder / "log.csv")


def write(folder):
    folder.mkdir(parents=True, exist_ok=True)
    for tables in a_class, a_survey, two_years, a_bank:
        tables(np.random.default_rng(1), folder)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    write(Path(sys.argv[1]))
