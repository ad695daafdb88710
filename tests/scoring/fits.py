"""Fits whose draws are a simulated cohort's true values, made without sampling."""

import json

import numpy as np
import xarray as xr

from hmirt_dask import Model, simulate
from hmirt_dask._model.design import Design
from hmirt_dask._store import location
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.fit import LABEL_DIMS

ITEMS = {f"{trait}{k}": 2 if k else 4 for trait in "xyz" for k in range(15)}
MODEL = Model(
    {"x": "x*", "y": ["y*", "x1"], "z": "z*"}, traits={"g": ["x", "y", "z"]}, guessing="z*"
)


def simulated(subjects, **options):
    options = {"items": ITEMS, "seed": 3, "progress": False} | options
    return simulate(MODEL, subjects=subjects, **options)


def true_fit(data, fitted=None, **changed):
    """As if from the first `fitted` subjects of `data`; `changed` replaces a kind's draws."""
    cohort = Cohort(data.attrs["url"])
    truth = cohort.about["truth"]
    ids = cohort.subjects(0, fitted).astype(object)
    values = {kind: np.atleast_2d(v) for kind, v in (truth["parameters"] | changed).items()}
    count = max(map(len, values.values()))
    posterior = {
        kind: (("chain", "draw", LABEL_DIMS[kind]), np.broadcast_to(v, (1, count, v.shape[1])))
        for kind, v in values.items()
    }
    attrs = location.stamp("fit") | {
        "design": json.dumps(Design.from_json(truth["design"]).to_json()),
        "model": cohort.model,
        "finished": True,
        "seed": 1,
        "subjects": len(ids),
        "url": f"{cohort.url}.fit",
        "cohort_url": cohort.url,
        "cohort_fingerprint": cohort.fingerprint,
    }
    groups = {"posterior": xr.Dataset(posterior), "subjects": xr.Dataset(coords={"subject": ids})}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs)} | groups)


def table_of(data):
    """The responses as a DataFrame with the ids as its index."""
    return data["responses"].compute().to_pandas().set_axis(data["subject"].values)
