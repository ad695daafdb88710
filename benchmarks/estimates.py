"""Whether the estimates of groups are unshrunk, and how often their 90% intervals hold the truth.

    python -m benchmarks.estimates [groups] [linked] [skills]

groups  Many groups of made-up subjects, against a plain fit of 20,000 others.
linked  Many small fits, each set against a large later cohort, so that the items' errors dominate.
skills  Results by skill, for groups that differ in ability alone, and for those taught one skill.
"""

import logging
import sys

import numpy as np
import pandas as pd
from scipy.stats import norm

import hmirt_dask as hm
from benchmarks import made_up
from benchmarks.harness import table

QUIET = {"threads": 1, "progress": False}
EXAMS = {
    "10 items": {"items": 10},
    "40 items with guessing": {"items": 40, "guessing": 0.2},
    "3 traits of 8 graded items": {"items": 24, "traits": 3, "categories": 3, "missing": 0.3},
}
STATISTICS = "mean", "sd", "p10", "above_1"


def fitted(exam, **options):
    return hm.fit(exam.table(), hm.Model(**exam.model()), sampler="marginal", **QUIET, **options)


def grouped(groups, size, *, seed, schools=1, between=0.0, **exam):
    """A table with the columns `group` and `school`, and the top trait's true statistics by group.

    Group means have an SD of 0.5, and their SDs lie about 0.85. A share `between` of a group's
    variance lies between its `schools`.
    """
    random, made = np.random.default_rng(seed), made_up.exam(groups * size, seed=1, **exam)
    school = random.permutation(groups * size) % (groups * schools)
    group, lam = school % groups, np.r_[made.lam, 1]
    mean, sd = random.normal(0, 0.5, groups), 0.85 * random.lognormal(0, 0.15, groups)
    shared = np.sqrt(between) * random.standard_normal(groups * schools)[school, None] * lam
    theta = (np.sqrt(1 - between) * made.theta + shared) * sd[group, None] + mean[group, None] * lam
    data = made.answered_again(random, theta=theta).table().assign(group=group, school=school)
    truth = mean, sd, norm.ppf(0.1, mean, sd), norm.sf(1, mean, sd)
    return data, pd.DataFrame(dict(zip(STATISTICS, truth, strict=True)))


def against(result, truth):
    """By statistic: the slope of the top trait's estimates on the truth, and the share covered."""
    rows = result.to_dataframe().query("group != ''")
    rows, found = rows[rows["trait"] == rows["trait"].iloc[-1]], {}
    for name, true in truth.items():
        own = rows[rows["statistic"] == name]
        z = (own["estimate"].to_numpy() - true) / own["se"].to_numpy()
        found[name] = np.polyfit(true, own["estimate"], 1)[0], (z.abs() < norm.ppf(0.95)).mean()
    return pd.DataFrame(found, index=["slope", "covered"]).T


def groups():
    rows = []
    for name, exam in EXAMS.items():
        fit = fitted(made_up.exam(20_000, seed=1, **exam), seed=1)
        for count, size, schools in (1000, 200, 1), (1000, 20, 1), (1000, 3, 1), (1000, 200, 20):
            clustered = {"schools": schools, "between": 0.2} if schools > 1 else {}
            data, truth = grouped(count, size, seed=size, **clustered, **exam)
            cluster = "school" if clustered else None
            result = hm.estimate(fit, data, by="group", cut=1, cluster=cluster, **QUIET)
            found, kind = against(result, truth), f" in {schools} schools" * (schools > 1)
            covered = (f"{100 * share:.0f}%" for share in found["covered"])
            rows.append([name, f"{size}{kind}", f"{found['slope']['mean']:.2f}", *covered])
    table(["exam", "group size", "slope of means", *STATISTICS], rows)


def linked(repeats=60):
    """Each later cohort has two groups, 0.3 and 0.8 SDs above the 500 who were fitted."""
    z, gap = [], np.repeat([0.3, 0.8], 3000)
    for seed in range(repeats):
        fit = fitted(made_up.exam(500, 15, seed=seed), chains=2, warmup=50, draws=150, seed=seed)
        later = made_up.exam(len(gap), 15, seed=seed)
        theta = (np.random.default_rng([seed, 1]).standard_normal(len(gap)) + gap)[:, None]
        data = later.answered_again([seed, 2], theta=theta).table().assign(group=gap)
        rows = hm.estimate(fit, data, by="group", **QUIET).to_dataframe()
        rows = rows[rows["group"] == "0.8"].set_index("statistic").loc[["mean", "sd", "difference"]]
        z.append((rows["estimate"] - [0.8, 1, 0.5]) / rows["se"])
    covered = (pd.DataFrame(z).abs() < norm.ppf(0.95)).mean()
    table(["fits", *covered.index], [[repeats, *(f"{100 * share:.0f}%" for share in covered)]])


def skill_errors(fit, count, size, *, seed, copies=1, **exam):
    """For groups that differ only in ability: their differences in errors (group, skill), and their
    true means. Then their differences on the first skill, had it been taught 0.5 SD better.

    The `copies` of a sheet form a cluster, which tells no more than one of them.
    """
    data, truth = grouped(count, size, seed=seed, **exam)
    made = made_up.exam(count * size, seed=1, **exam)
    labels = {item: k // 3 for k, item in enumerate(made.items)}
    random = np.random.default_rng([seed, 1])
    group = truth.loc[data["group"]]
    theta = made.theta * group[["sd"]].values + group[["mean"]].values * np.r_[made.lam, 1]
    found = []
    for items, shift in (made.items, 0), (made.items[:3], 0.5):
        data[items] = made.answered_again(random, theta=theta + shift).table()[items]
        copied = pd.concat([data.assign(school=data.index)] * copies, ignore_index=True)
        cluster = "school" if copies > 1 else None
        rows = hm.skills(fit, copied, items=labels, by="group", cluster=cluster, **QUIET)
        rows = rows.to_dataframe().query("group != ''").astype({"group": int})
        found.append(rows.pivot(index="group", columns="skill", values=["difference", "se"]))
    return found[0]["difference"] / found[0]["se"], truth["mean"], found[1]["difference"]["0"]


def skills():
    rows = []
    for name, exam in EXAMS.items():
        fit = fitted(made_up.exam(20_000, seed=1, **exam), seed=1)
        for size, copies in (200, 1), (10, 1), (20, 4):
            z, ability, _ = skill_errors(fit, 300, size, seed=size, copies=copies, **exam)
            covered = (z.abs() < norm.ppf(0.95)).mean(axis=None)
            kind = f"{size}" + f" clusters of {copies}" * (copies > 1)
            rows.append([name, kind, f"{covered:.0%}", f"{z.corrwith(ability).abs().max():.2f}"])
    table(["exam", "group size", "hold 0", "largest correlation with ability"], rows)


if __name__ == "__main__":
    logging.getLogger("hmirt_dask").setLevel(logging.ERROR)
    for part in sys.argv[1:] or ["groups", "linked", "skills"]:
        {"groups": groups, "linked": linked, "skills": skills}[part]()
