"""How `format-3.zip` was written. Once a release writes format 3, it is never written again.

python tests/store/write_format_3.py
"""

import shutil
import signal
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from archives import archived

import hmirt_dask as hm
from hmirt_dask._samplers.marginal.sampler import MarginalSampler

KEYS = {"A": "ABCDA", "B": "CADBB"}
NAMES = {"A": ["q1", "q2", "q3", "q4", "q5"], "B": ["q5", "q4", "q3", "q2", "q6"]}
MODEL = """link = "logit"
rising = ["q1", "q6"]

[items]
reading = ["q*", "essay"]
"""
RUN = {"chains": 2, "draws": 20, "seed": 1, "threads": 1, "progress": False}


def write_tables(random):
    """`marks.csv` is what `sheets.csv` means. The answers to q6 fall, so `rising` binds there."""
    size = 400
    theta = random.normal(size=size)
    ids = pd.Index([f"s{k}" for k in range(size)], name="id")
    sheets = pd.DataFrame({"form": random.choice(list(KEYS), size)}, ids)
    marks = pd.DataFrame(index=ids)
    key = []
    for form, answers in KEYS.items():
        takes = sheets["form"] == form
        for place, (name, right) in enumerate(zip(NAMES[form], answers, strict=True), 1):
            slope = -0.3 if name == "q6" else 1.5
            knows = slope * theta + random.logistic(size=size) > int(name[1]) / 3 - 1
            wrong = random.choice([option for option in "ABCD" if option != right], size)
            sheets.loc[takes, f"p{place}"] = np.where(knows, right, wrong)[takes]
            marks.loc[takes, name] = knows[takes].astype(float)
            key.append({"form": form, "item": f"p{place}", "key": right, "name": name})
    sheets.to_csv("sheets.csv")
    pd.DataFrame(key).to_csv("key.csv", index=False)
    marks["essay"] = np.digitize(theta + random.normal(size=size), [-1, 0, 1]) / 2
    marks.to_csv("marks.csv")
    Path("model.toml").write_text(MODEL, "utf-8")


def stop_marginal(method, is_last, out):
    """Start a marginal fit, and press Ctrl-C in the call of `method` that `is_last`."""
    real = getattr(MarginalSampler, method)

    def interrupted(chains, *arguments, **options):
        result = real(chains, *arguments, **options)
        if is_last(chains):
            signal.raise_signal(signal.SIGINT)
        return result

    with patch.object(MarginalSampler, method, interrupted):
        hm.fit("cohort.zarr", out=out, sampler="marginal", checkpoint_every=0, **RUN)


def write_stores():
    write_tables(np.random.default_rng(1))
    hm.import_table("marks.csv", model="model.toml", out="cohort.zarr")
    hm.import_table("sheets.csv", key="key.csv", form="form", out="forms.zarr")

    hm.fit("cohort.zarr", out="fast.zarr", sampler="fast", warmup=100, **RUN)
    hm.summary("fast.zarr", csv="fast-summary.csv")
    hm.fit("forms.zarr", out="forms-fit.zarr", sampler="fast", warmup=30, **RUN)
    hm.score("forms.zarr", fit="forms-fit.zarr", out="scores.zarr", threads=1)
    hm.export("fast.zarr", out="fast-scores.csv", interval=0.9)
    hm.export("scores.zarr", out="scores-scores.csv", interval=0.9)

    stop_marginal("prepare", lambda chains: chains.state()["search.number"] > 2, "searching.zarr")
    stop_marginal("step", lambda chains: chains.iteration == 10, "drawing.zarr")
    shutil.copytree("drawing.zarr", "onward.zarr")
    onward = hm.fit("cohort.zarr", out="onward.zarr", resume=True, threads=1)
    onward["sample_stats"]["log_likelihood_total"].to_pandas().to_csv("onward.csv")
    shutil.rmtree("onward.zarr")


if __name__ == "__main__":
    with archived("format-3.zip"):
        write_stores()
