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
from hmirt_dask._samplers.hamiltonian.sampler import HamiltonianSampler
from hmirt_dask._samplers.marginal.sampler import MarginalSampler

KEYS = {"A": "ABCDA", "B": "CADBB"}
NAMES = {"A": ["q1", "q2", "q3", "q4", "q5"], "B": ["q5", "q4", "q3", "q2", "q6"]}
MODEL = """link = "logit"
rising = ["q1", "q6"]

[items]
reading = ["q*", "essay"]
"""
TRAITS = {"x": "x*", "y": "y*"}
KINDS = {
    "correlated": hm.Model(TRAITS, correlated=True),
    "schools": hm.Model({"both": "[xy]*"}, population={"clusters": "school"}),
    "shape": hm.Model({"both": "[xy]*"}, population={"shape": "free"}),
}
"""Models of `survey.zarr`, each of which gives the marginal sampler a state of its own."""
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


def write_survey(random):
    size = 800
    school = random.integers(10, size=size)
    common = 0.4 * random.normal(size=10)[school] + 0.8 * random.normal(size=size)
    table = pd.DataFrame({"school": school}, pd.RangeIndex(size, name="id"))
    for trait in TRAITS:
        theta = common + 0.45 * random.normal(size=size)
        for k, intercept in enumerate(np.linspace(-1, 1, 4)):
            table[f"{trait}{k}"] = (theta + random.normal(size=size) > intercept).astype(int)
    hm.import_table(table, carry="school", out="survey.zarr")


def stop_marginal(sampler, method, is_last, *data, out):
    """Start a marginal fit, and press Ctrl-C in the call of `method` that `is_last`."""
    real = getattr(sampler, method)

    def interrupted(chains, *arguments, **options):
        result = real(chains, *arguments, **options)
        if is_last(chains):
            signal.raise_signal(signal.SIGINT)
        return result

    with patch.object(sampler, method, interrupted):
        hm.fit(*data, out=out, sampler="marginal", checkpoint_every=0, **RUN)


def write_marginal(name, *data, sampler=MarginalSampler):
    """An unfinished fit, and the same when finished but without its checkpoint."""
    stopped = f"{name}.zarr"
    stop_marginal(sampler, "step", lambda chains: chains.iteration == 10, *data, out=stopped)
    finished = shutil.copytree(stopped, f"{name}-finished.zarr")
    hm.fit(*data, out=finished, resume=True, threads=1)
    shutil.rmtree(f"{finished}/hmirt-work")
    write_results(f"{name}-finished")


def write_results(name):
    hm.summary(f"{name}.zarr", csv=f"{name}-summary.csv")
    write_scores(name)


def write_scores(name):
    scores = hm.export(f"{name}.zarr", interval=0.9).to_dataframe()
    scores.head(50).to_csv(f"{name}-scores.csv")


def write_stores():
    random = np.random.default_rng(1)
    write_tables(random)
    write_survey(random)
    hm.import_table("marks.csv", model="model.toml", out="cohort.zarr")
    hm.import_table("sheets.csv", key="key.csv", form="form", out="forms.zarr")

    hm.fit("cohort.zarr", out="fast.zarr", sampler="fast", warmup=100, **RUN)
    write_results("fast")
    hm.fit("forms.zarr", out="forms-fit.zarr", sampler="fast", warmup=30, **RUN)
    for name, method in ("scores", "joint"), ("wle", "wle"):
        hm.score("forms.zarr", fit="forms-fit.zarr", method=method, out=f"{name}.zarr", threads=1)
        write_scores(name)

    def is_third_stage(chains):
        return chains.state()["search.number"] > 2

    stop_marginal(MarginalSampler, "prepare", is_third_stage, "cohort.zarr", out="searching.zarr")
    write_marginal("drawing", "cohort.zarr")
    pupils = pd.read_csv("marks.csv", index_col="id").head(40)
    hm.import_table(pupils, model="model.toml", out="pupils.zarr")
    write_marginal("class", "pupils.zarr", sampler=HamiltonianSampler)
    for name, model in KINDS.items():
        write_marginal(name, "survey.zarr", model)


if __name__ == "__main__":
    with archived("format-3.zip"):
        write_stores()
