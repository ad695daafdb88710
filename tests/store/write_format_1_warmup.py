"""How `format-1-warmup.zip` was written, with release 0.1.0 and none later:

PYTHONPATH=RELEASE python tests/store/write_format_1_warmup.py
"""

from pathlib import Path

from archives import archived, stop_after

import hmirt_dask as hm

HERE = Path(__file__).resolve().parent
CASE = HERE.parent / "sampler/small_case"
OPTIONS = {"chains": 2, "draws": 5, "seed": 1, "scores": "chain", "threads": 1, "progress": False}


def write_stores():
    hm.import_table(CASE / "responses.csv", model=CASE / "model.toml", out="small.zarr")
    assert stop_after(30, "small.zarr", out="fast.zarr", warmup=200, **OPTIONS)["shards"]
    paper = stop_after(30, "small.zarr", out="paper.zarr", warmup=60, sampler="paper", **OPTIONS)
    assert paper["shards"]

    # The least number of subjects for which warm-up starts on a subsample.
    model = hm.Model({"x": "x*"}, guessing=["x1"])
    items = {"x1": 2, "x2": 2, "x3": 2, "x4": 3}
    table = hm.simulate(model, items=items, subjects=16_000, seed=1).responses.to_pandas()
    hm.import_table(table.reset_index(drop=True), model=model, out="large.zarr")
    assert not stop_after(10, "large.zarr", out="growing.zarr", warmup=20, **OPTIONS)["shards"]


if __name__ == "__main__":
    assert hm.__version__ == "0.1.0"
    with archived("format-1-warmup.zip", CASE):
        write_stores()
