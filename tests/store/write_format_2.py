"""How `format-2.zip` was written. Once a release writes format 2, it is never written again.

python tests/store/write_format_2.py
"""

from pathlib import Path

import numpy as np
import pandas as pd
from archives import archived, stop_after

import hmirt_dask as hm

KEY = "ABCDAB"
MODEL = """link = "logit"
partial_credit = true
guessing = ["q1"]

[items]
reading = ["q*", "essay"]

[population]
covariates = ["age"]
groups = "região"
weight = "weight"
"""
RUN = {"chains": 2, "draws": 20, "seed": 1, "threads": 1, "progress": False}


def write_tables(random):
    size = 200
    table = pd.DataFrame(
        {
            "id": [f"{k:03d}" for k in range(size)],
            "região": random.choice(["Norte", "Sul"], size),
            "age": random.integers(14, 19, size),
            "weight": random.uniform(0.5, 2, size).round(2),
        }
    )
    theta = random.normal(0.5 * (table["região"] == "Sul"))
    for k, right in enumerate(KEY):
        knows = 1.5 * theta + random.logistic(size=size) > k / 3 - 1
        table[f"q{k + 1}"] = np.where(knows, right, random.choice(list("ABCD"), size))
    table["essay"] = np.digitize(theta + random.normal(size=size), [-0.5, 1])
    table.loc[::9, "q2"] = None
    table.to_csv("wide.csv", index=False)
    Path("model.toml").write_text(MODEL, "utf-8")

    subject = np.arange(150).repeat(6)
    item = np.concatenate([random.choice(120, 6, replace=False) for _ in range(150)])
    right = random.normal(size=150)[subject] + random.normal(size=len(item)) > item / 60 - 1
    long = {"id": [f"s{j}" for j in subject], "item": [f"i{i}" for i in item], "right": right * 1}
    pd.DataFrame(long).to_csv("long.csv", index=False)


def write_stores():
    write_tables(np.random.default_rng(1))
    key = {f"q{k + 1}": right for k, right in enumerate(KEY)}
    hm.import_table("wide.csv", model="model.toml", key=key, out="cohort.zarr")
    hm.import_table("long.csv", long=("item", "right"), out="sparse.zarr")
    hm.fit("cohort.zarr", out="fit.zarr", warmup=30, **RUN)
    hm.fit("cohort.zarr", out="marginal.zarr", sampler="marginal", **RUN)
    hm.fit("sparse.zarr", out="bank.zarr", warmup=30, **RUN)
    stop_after(40, "cohort.zarr", out="unfinished.zarr", warmup=30, **RUN)
    hm.score("cohort.zarr", fit="fit.zarr", out="scores.zarr", threads=1)
    for name in "fit", "marginal", "bank":
        hm.summary(f"{name}.zarr", csv=f"{name}-summary.csv")
        hm.export(f"{name}.zarr", out=f"{name}-scores.csv", interval=0.9)


if __name__ == "__main__":
    with archived("format-2.zip"):
        write_stores()
