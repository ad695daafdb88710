"""How `format-1-warmup.zip` was written, with release 0.1.0 and none later:

PYTHONPATH=RELEASE python tests/store/write_format_1_warmup.py
"""

import contextlib
import signal
import tempfile
import zipfile
from pathlib import Path
from unittest.mock import patch

import hmirt_dask as hm
from hmirt_dask._fitting.sampling import Sampling

HERE = Path(__file__).resolve().parent
CASE = HERE.parent / "sampler/small_case"
OPTIONS = {"chains": 2, "draws": 5, "seed": 1, "scores": "chain", "threads": 1, "progress": False}


def stop_after(iterations, cohort, out, **options):
    """Start a fit, and press Ctrl-C during the last of so many iterations."""
    real = Sampling._round

    def interrupted(self, request):
        if request.iteration == iterations - 1:
            signal.raise_signal(signal.SIGINT)
        return real(self, request)

    with patch.object(Sampling, "_round", interrupted):
        return hm.fit(cohort, out=out, **OPTIONS, **options).attrs["work"]


def write_stores():
    hm.import_table(CASE / "responses.csv", model=CASE / "model.toml", out="small.zarr")
    assert stop_after(30, "small.zarr", "fast.zarr", warmup=200)["shards"]
    assert stop_after(30, "small.zarr", "paper.zarr", warmup=60, sampler="paper")["shards"]

    # The least number of subjects for which warm-up starts on a subsample.
    model = hm.Model({"x": "x*"}, guessing=["x1"])
    items = {"x1": 2, "x2": 2, "x3": 2, "x4": 3}
    table = hm.simulate(model, items=items, subjects=16_000, seed=1).responses.to_pandas()
    hm.import_table(table.reset_index(drop=True), model=model, out="large.zarr")
    assert not stop_after(10, "large.zarr", "growing.zarr", warmup=20)["shards"]


def main():
    assert hm.__version__ == "0.1.0"
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_stores()
        with zipfile.ZipFile(HERE / "format-1-warmup.zip", "x", zipfile.ZIP_DEFLATED) as archive:
            for path in sorted(path for path in Path().rglob("*") if path.is_file()):
                content = path.read_bytes()
                if path.suffix == ".json":
                    for place in Path.cwd(), CASE:
                        content = content.replace(bytes(place), b"/data")
                archive.writestr(path.as_posix(), content)


if __name__ == "__main__":
    main()
