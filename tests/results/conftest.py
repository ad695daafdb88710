"""Fits and scores with known contents, made without sampling."""

import json

import numpy as np
import pytest
import xarray as xr

from hmirt_dask import Model
from hmirt_dask._model.labels import labels
from hmirt_dask._store import location, scores
from hmirt_dask._store.cohort import CHUNK
from hmirt_dask._store.cohort_writer import CohortWriter
from hmirt_dask._store.fit import LABEL_DIMS

MODEL = Model(
    {"x": ["=1+1", "x?"], "y": ["y?", "x2"], "@z": "z?"},
    traits={"g": ["x", "y", "@z"]},
    guessing="x1",
    fixed={"lambda": {"y": 0.5}, "items": {"y1": {"a": 1.25, "b": -0.5, "codes": [0, 1]}}},
)
OBSERVED = {name: {0: 1, 1: 1} for name in ["x1", "x2", "y1", "y2", "z1", "z2", "z3"]}
OBSERVED = {"=1+1": {-1: 1, 1: 1}, "x3": {1: 1, 2: 1, 4: 1}} | OBSERVED


@pytest.fixture
def make_fit(tmp_path):
    """A fit in memory, whose draws are independent normals with an SD of 0.05."""

    def make_fit(chains=4, draws=500, model=MODEL, observed=OBSERVED, **attrs):
        design, random = model._bind(observed), np.random.default_rng(0)
        posterior = xr.Dataset(coords={"chain": range(chains), "draw": range(draws)})
        for kind, names in labels(design).items():
            centre = [label.step or {"c": 0.2, "lambda": 0.8}.get(kind, 1) for label in names]
            values = random.normal(centre, 0.05, (chains, draws, len(names)))
            values = values.clip(max=1) if kind == "lambda" else values
            posterior[kind] = ("chain", "draw", LABEL_DIMS[kind]), values
        root = location.stamp("fit") | {
            "design": json.dumps(design.to_json()),
            "finished": True,
            "sampler": "fast",
            "chains": chains,
            "warmup": 500,
            "url": str(tmp_path / "fit.zarr"),
            "cohort_url": str(tmp_path / "gone.zarr"),
            "cohort_fingerprint": "",
        }
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=root | attrs), "posterior": posterior})

    return make_fit


@pytest.fixture(scope="session")
def make_scores(tmp_path_factory):
    """A scores store whose posteriors are independent normals."""

    def make_scores(mean, sd, traits, ids=None, columns=None):
        folder, (n, width) = tmp_path_factory.mktemp("scores"), mean.shape
        with CohortWriter(folder / "cohort.zarr", ["q"]) as writer:
            ids = np.array(range(n) if ids is None else ids).astype(str)
            writer.append(ids, np.zeros((n, 1), np.uint8), columns)
            cohort = writer.finish([[0]])
        url = str(folder / "scores.zarr")
        items = {trait: [f"q{t}"] for t, trait in enumerate(traits)}
        design = Model(items)._bind({f"q{t}": {0: 1, 1: 1} for t in range(width)})
        attrs = {"seed": 1, "design": json.dumps(design.to_json())}
        attrs |= {"fit_url": None, "fit_converged": True, "falling_items": []}
        location.open_group(url, "w").attrs.update(location.stamp("scores") | attrs)
        values = {
            "mean": mean,
            "sd": np.broadcast_to(sd, mean.shape),
            "skewness": np.zeros_like(mean),
            "factor": np.tile(np.eye(width)[np.tril_indices(width)], (n, 1)),
            "answered": np.full(n, width),
            "answered_by_trait": np.ones((n, width)),
        }
        for k in scores.prepare(url, cohort, traits, "key"):
            part = {name: v[k * CHUNK : (k + 1) * CHUNK] for name, v in values.items()}
            scores.write_chunk(url, cohort, k, part)
        scores.finish(url)
        return url

    return make_scores
