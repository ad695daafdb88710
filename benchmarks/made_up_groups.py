"""Made-up exams whose subjects differ by group, covariates and school, apart from the package."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks import made_up


class Survey(NamedTuple):
    """`table` also has the columns state, income, sex and school. `truth` is by a summary's label,
    on the scale on which these subjects have a mean of 0 and an SD of 1. So are the schools'
    (school, trait) `offsets`."""

    exam: made_up.Exam
    table: pd.DataFrame
    truth: pd.Series
    offsets: np.ndarray


def survey(subjects, items, *, seed, traits=1, schools=0, skewed=False, **options):
    """Three states with their own means and SDs. Schools, if any, lie within states, and
    if `skewed` range widely in size."""
    exam = made_up.exam(subjects, items, seed=seed, traits=traits, **options)
    rng = np.random.default_rng([seed, 1])

    def alike(count, shared, own, centre=0.0):
        return rng.normal(centre, shared, (count, 1)) + rng.normal(0, own, (count, traits))

    school = rng.integers(schools or 3, size=subjects)
    if skewed:
        sizes = rng.lognormal(size=schools)
        school = rng.choice(schools, subjects, p=sizes / sizes.sum())
    state, income, male = school % 3, rng.normal(20, 3, subjects), rng.random(subjects) < 0.5
    by_income, by_sex = alike(1, 0.02, 0.02, 0.1)[0], alike(1, 0.2, 0.2)[0]
    offsets = alike(schools or 3, 0.4, 0.1) * bool(schools)
    theta = np.exp(alike(3, 0.15, 0.05))[state] * exam.theta[:, :traits] + offsets[school]
    theta += alike(3, 0.5, 0.1)[state] + income[:, None] * by_income + male[:, None] * by_sex
    unit = theta.std(axis=0)
    exam = exam.answered_again([seed, 2], theta=(theta - theta.mean(axis=0)) / unit)

    truth = {}
    for t, trait in enumerate(exam.traits[:traits]):
        truth[f"effect[{trait}, income]"] = by_income[t] / unit[t]
        truth[f"effect[{trait}, sex=M]"] = by_sex[t] / unit[t]
        truth[f"cluster_sd[{trait}, school]"] = np.hypot(0.4, 0.1) / unit[t]
        for k, name in enumerate("ABC"):
            truth[f"group_mean[{trait}, {name}]"] = exam.theta[state == k, t].mean()
            truth[f"group_sd[{trait}, {name}]"] = exam.theta[state == k, t].std()
    columns = {"state": np.array([*"ABC"])[state], "sex": np.where(male, "M", "F")}
    table = exam.table().assign(**columns, income=income, school=school)
    return Survey(exam, table, pd.Series(truth), offsets / unit)
