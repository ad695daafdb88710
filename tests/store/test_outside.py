"""What web servers, buckets, disks and batch systems do that a local run never meets."""

import errno
import io
import os
import signal
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import dask
import fsspec
import numpy as np
import pandas as pd
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import hmirt_dask as hm
from hmirt_dask._store.cohort import Cohort
from tests.s3 import bucket, s3_server  # noqa: F401
from tests.store.test_buckets import SHORT, hmirt, simulate

pytestmark = pytest.mark.slow


TABLE = pd.DataFrame(np.random.default_rng(1).integers(0, 2, (9000, 6))).add_prefix("q")


@pytest.fixture(scope="module")
def fit():
    return hm.fit(simulate(None), **SHORT).attrs["url"]


class Plain(BaseHTTPRequestHandler):
    """Ignores Range. The first part of a path says what else it does."""

    protocol_version = "HTTP/1.1"

    def do_GET(self):
        how = self.path.split("/")[1]
        body = self.server.body
        self.send_response(int(how) if how.isdigit() else 200)
        self.send_header("Connection", "close")
        if how == "chunks":
            self.send_header("Transfer-Encoding", "chunked")
            body = b"%x\r\n%s\r\n0\r\n\r\n" % (len(body), body)
        else:
            self.send_header("Content-Length", str(len(body)))
            self.send_header("ETag", str(hash(body)))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, *words):
        pass


@pytest.fixture
def web(s3_server, monkeypatch):  # noqa: F811 (That fixture closes aiohttp's sessions.)
    monkeypatch.setitem(fsspec.config.conf, "http", {"block_size": 512})  # Less than a table.
    with ThreadingHTTPServer(("127.0.0.1", 0), Plain) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.body = b"?"
        yield server
        server.shutdown()


@pytest.mark.parametrize("how", ["chunks", "whole"])
@pytest.mark.parametrize("write", [pd.DataFrame.to_csv, pd.DataFrame.to_parquet])
def test_a_server_that_sends_no_ranges_is_read_and_read_anew(web, how, write):
    for table in TABLE, 1 - TABLE:
        write(table, body := io.BytesIO(), index=False)
        web.body = body.getvalue()
        found = hm.import_table(f"{web.url}/{how}/table", progress=False)
        np.testing.assert_array_equal(found["responses"], table)


@pytest.mark.parametrize("status", [401, 403])
def test_a_web_server_that_denies_access_says_so(web, status, tmp_path):
    done = hmirt("import", f"{web.url}/{status}/table.csv", "--out", tmp_path / "c.zarr")
    assert (done.exit_code, "access is denied" in done.output) == (2, True)


def google_error(code):
    kind = type("HttpError", (Exception,), {"__module__": "gcsfs.retry", "code": code})
    return kind(f"Some words, {code}")


@pytest.mark.parametrize(
    ("error", "status"),
    [
        (google_error(401), 2),
        (OSError("Forbidden: b/exams/o\nThe account has no storage.objects.get access"), 2),
        (PermissionError("Access Denied"), 2),
        (google_error(503), 1),
    ],
)
def test_a_buckets_refusal_is_no_outage(error, status, monkeypatch, tmp_path):
    def info(*arguments, **options):
        raise error

    monkeypatch.setattr(MemoryFileSystem, "info", info)
    with dask.config.set({"hmirt.wait-for-storage": 0}):
        done = hmirt("import", "memory://exams/table.csv", "--out", tmp_path / "c.zarr")
    assert done.exit_code == status
    assert ("access is denied" in done.output) == (status == 2)


def test_a_folders_marker_is_no_file(bucket, fit):  # noqa: F811
    s3 = fsspec.filesystem("s3")
    name = bucket.removeprefix("s3://")
    for folder in ("parts", "c.zarr", "s.zarr"):
        s3.call_s3("put_object", Bucket=name, Key=f"{folder}/", Body=b"")
    s3.pipe_file(f"{name}/parts/0.parquet", TABLE.to_parquet())
    hm.import_table(f"{bucket}/parts", out=f"{bucket}/c.zarr", progress=False)
    s3.call_s3("put_object", Bucket=name, Key="c.zarr/subject/", Body=b"")
    hm.import_table(TABLE[:9], out=f"{bucket}/c.zarr", overwrite=True, progress=False)
    assert Cohort(f"{bucket}/c.zarr").size == 9
    scored = hm.score(simulate(None), fit=fit, out=f"{bucket}/s.zarr", threads=1, progress=False)
    assert scored["scores"].sizes["subject"] == 60


def test_a_scheduler_that_is_down_is_worth_another_try(tmp_path):
    with socket.socket() as unused, dask.config.set({"distributed.comm.timeouts.connect": 0.2}):
        unused.bind(("127.0.0.1", 0))
        words = "--scheduler", f"127.0.0.1:{unused.getsockname()[1]}", "--out", tmp_path / "f.zarr"
        done = hmirt("fit", simulate(None).attrs["url"], *words)
    assert (done.exit_code, "Cannot join" in done.output) == (1, True)


@pytest.mark.parametrize("verb", ["export", "score", "simulate"])
def test_a_full_disk_is_named(fit, tmp_path, monkeypatch, verb):
    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    cohort = simulate(None).attrs["url"]
    words = {"export": [fit], "score": [cohort, "--fit", fit], "simulate": ["paper-1"]}[verb]
    monkeypatch.setattr("pyarrow.compute.binary_join_element_wise", full)
    monkeypatch.setattr("zarr.Array.__setitem__", full)
    done = hmirt(verb, *words, "--out", tmp_path / "out.csv")
    assert done.exit_code == 1
    assert f"No space left on device, in writing to {tmp_path}/out.csv" in done.output


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_stopped_export_leaves_nothing(fit, tmp_path, monkeypatch, number):
    def stop(*cells):
        assert list(tmp_path.iterdir())
        signal.getsignal(number)(number, None)

    monkeypatch.setattr("pyarrow.compute.binary_join_element_wise", stop)
    assert hmirt("export", fit, "--out", tmp_path / "scores.csv").exit_code == 128 + number
    assert not list(tmp_path.iterdir())
