"""Names are literal, only "not found" means absent, and no listing is kept."""

import errno
import json
import os
import re
import runpy
import subprocess
import sys
import uuid

import dask
import fsspec
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import hmirt_dask as hm
from hmirt_dask._cli import main
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.cohort_writer import CohortWriter
from hmirt_dask._store.location import copy_group
from tests.deploy.jobs import DEPLOY
from tests.s3 import bucket, s3_server  # noqa: F401
from tests.tiny import ITEMS, MODEL

pytestmark = pytest.mark.slow


SHORT = {"chains": 1, "warmup": 2, "draws": 4, "seed": 1, "threads": 1, "progress": False}


@pytest.fixture
def s3(s3_server):  # noqa: F811
    with dask.config.set({"hmirt.wait-for-storage": 0}):
        yield s3_server


@pytest.fixture
def root(s3, bucket):  # noqa: F811
    return bucket


@pytest.fixture(scope="module")
def fit():
    return hm.fit(simulate(None), **SHORT)


@pytest.fixture(scope="module")
def inputs(s3_server):  # noqa: F811
    fsspec.filesystem("s3").mkdir("inputs")
    simulate("s3://inputs/cohort.zarr")
    put("s3://inputs/model.toml", MODEL.encode())
    return "s3://inputs"


def simulate(out, subjects=60, **options):
    model = hm.Model.parse(MODEL)
    return hm.simulate(model, items=ITEMS, subjects=subjects, seed=1, out=out, **options)


def contents(url):
    fs, inner = fsspec.core.url_to_fs(url)
    fs.invalidate_cache()
    return {name[len(inner) :]: fs.cat_file(name) for name in fs.find(inner)}


def put(url, data):
    fs, inner = fsspec.core.url_to_fs(url)
    fs.pipe_file(inner, data)


def hmirt(*words):
    return CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)


def job(folder):
    script = runpy.run_path(str(DEPLOY / "job.py"))
    return script["Job"](folder, ["simulate", "paper-1", "--subjects", "50", "--seed", "1"])


@pytest.mark.parametrize("name", ["c[1].zarr", "c*.zarr", "c?.zarr", "c1.zarr::2"])
@pytest.mark.parametrize("place", ["s3", "memory", "disk"])
def test_overwriting_a_store_spares_its_siblings(request, tmp_path, place, name):
    folder = {"memory": f"memory://{uuid.uuid4().hex}", "disk": str(tmp_path)}.get(place)
    folder = folder or request.getfixturevalue("root")
    old = {"zarr_format": 3, "node_type": "group", "attributes": {"hmirt_kind": "cohort"}}
    fs, inner = fsspec.core.url_to_fs(folder)
    for store in ("c1.zarr", name):
        if place == "disk":
            fs.mkdir(f"{inner}/{store}")
        fs.pipe_file(f"{inner}/{store}/zarr.json", json.dumps(old).encode())
        fs.pipe_file(f"{inner}/{store}/old", b"old")
    simulate(f"{folder}/{name}", overwrite=True)
    assert Cohort(f"{folder}/{name}").stored(0, 100).shape[0] == 60
    left = contents(folder)
    others = {path for path in left if not path.startswith(f"/{name}/")}
    assert others == {"/c1.zarr/zarr.json", "/c1.zarr/old"}
    assert f"/{name}/old" not in left


def test_a_fit_and_its_export_spare_a_sibling_folder_and_outlast_an_outage(s3, root, fit, caplog):
    for name in ("scores.csv", "fit.zarr/scores/zarr.json", "fit.zarr/subjects/zarr.json"):
        put(f"{root}/run1/{name}", b"mine")
    before = contents(f"{root}/run1")
    with dask.config.set({"hmirt.wait-for-storage": 60}), s3.outage("PUT .*/c/0|npz", 3):
        again = hm.fit(simulate(None), out=f"{root}/run[1]/fit.zarr", **SHORT)
    hm.export(again, out=f"{root}/run[1]/scores.csv")
    assert contents(f"{root}/run1") == before
    assert again["scores/mean"].equals(fit["scores/mean"])
    assert "Trying again" in caplog.text
    assert not [name for name in contents(f"{root}/run[1]") if re.search("staging|partial", name)]


def test_a_job_removes_its_own_drafts_alone(root):
    draft = "cohort.zarr.partial-1/zarr.json"
    for folder in ("job1", "job[1]"):
        put(f"{root}/{folder}/job.json", b"{}")
        put(f"{root}/{folder}/{draft}", b"{}")
    job(f"{root}/job[1]").make_cohort()
    assert f"/{draft}" in contents(f"{root}/job1")
    assert f"/{draft}" not in contents(f"{root}/job[1]")


def test_an_outage_does_not_make_a_job_rebuild_its_cohort(s3, root, inputs):
    copy_group(f"{inputs}/cohort.zarr", f"{root}/cohort.zarr")
    put(f"{root}/job.json", json.dumps({"source": job(root).source, "files": {}}).encode())
    put(f"{root}/cohort.zarr/mark", b"the first")
    before = contents(root)
    with s3.outage("HEAD .*cohort.zarr/zarr.json", 1), pytest.raises(Exception, match="reached"):
        job(root).make_cohort()
    assert contents(root) == before


@pytest.mark.parametrize(
    "request_line",
    [
        "HEAD .*cohort.zarr/zarr.json",
        "GET .*cohort.zarr/zarr.json",
        "HEAD .*model.toml",
        "HEAD .*fit.zarr/zarr.json",
        "GET .*responses/c/0/0",
        "PUT .*chains.npz",
    ],
)
def test_a_lasting_outage_ends_a_fit_with_status_1(s3, root, inputs, request_line):
    if "fit.zarr" in request_line:
        put(f"{root}/fit.zarr/zarr.json", b"{}")
    words = ["fit", f"{inputs}/cohort.zarr", "--model", f"{inputs}/model.toml", "--threads", 1]
    with s3.outage(request_line):
        done = hmirt(*words, "--out", f"{root}/fit.zarr", "--resume", "--warmup", 2, "--draws", 2)
    assert done.exit_code == 1
    assert "could not be reached" in done.output


@pytest.mark.parametrize("kind", ["csv.gz", "zip", "parquet"])
def test_an_outage_in_mid_file_is_not_taken_for_damage(s3, root, tmp_path, monkeypatch, kind):
    monkeypatch.setattr("s3fs.S3FileSystem.default_block_size", 32768)
    monkeypatch.setattr("s3fs.S3FileSystem.cachable", False)
    table = pd.DataFrame(np.random.default_rng(1).integers(0, 2, (4000, 12))).add_prefix("q")
    table.index = pd.Index([uuid.uuid4().hex for _ in table.index], name="id")
    path = tmp_path / f"table.{kind}"
    table.to_parquet(path) if kind == "parquet" else table.to_csv(path)
    put(f"{root}/{path.name}", path.read_bytes())
    words = "import", f"{root}/{path.name}", "--out", tmp_path / "cohort.zarr"
    with s3.outage("GET .* bytes=[1-9]"):
        assert hmirt(*words).exit_code == 1
    with dask.config.set({"hmirt.wait-for-storage": 60}), s3.outage("GET .* bytes=[1-9]", 1):
        assert hmirt(*words).exit_code == 0
    assert Cohort(tmp_path / "cohort.zarr").size == 4000


def test_a_web_server_that_is_down_is_not_one_without_the_file(s3, root, tmp_path):
    url = root.replace("s3:/", s3.endpoint) + "/table.csv"
    assert hmirt("import", url, "--out", tmp_path / "cohort.zarr").exit_code == 2
    with s3.outage():
        assert hmirt("import", url, "--out", tmp_path / "cohort.zarr").exit_code == 1


def test_nor_is_a_network_disk_that_is_away(s3, tmp_path, monkeypatch):
    def stale(path, **options):
        if str(path).endswith("cohort.zarr/zarr.json"):
            raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))
        return stat(path, **options)

    simulate(tmp_path / "cohort.zarr")
    stat = os.stat
    monkeypatch.setattr(os, "stat", stale)
    done = hmirt("fit", tmp_path / "cohort.zarr", "--out", tmp_path / "fit.zarr")
    assert (done.exit_code, "Stale file handle" in done.output) == (1, True)


def test_scores_that_another_process_replaced_are_read_anew(root, fit, tmp_path):
    source = Cohort(simulate(None).attrs["url"])
    for count, out in ((1, f"{root}/scores.zarr"), (2, tmp_path / "scores.zarr")):
        with CohortWriter(tmp_path / f"{count}.zarr", source.items) as writer:
            columns = {f"extra{k}": np.arange(60.0) for k in range(count)}
            writer.append(source.subjects(), source.stored(0, 60), columns)
            writer.finish(source.codes)
        hm.score(tmp_path / f"{count}.zarr", fit=fit, out=out, threads=1, progress=False)
    hm.export(f"{root}/scores.zarr", out=tmp_path / "first.csv")
    upload = "import fsspec, sys; fsspec.filesystem('s3').put(*sys.argv[1:], recursive=True)"
    subprocess.run([sys.executable, "-c", upload, f"{tmp_path}/scores.zarr", root], check=True)
    hm.export(f"{root}/scores.zarr", out=tmp_path / "second.csv")
    assert "extra1" in pd.read_csv(tmp_path / "second.csv")
