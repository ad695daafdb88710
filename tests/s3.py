"""An S3 server on loopback. Import `bucket` and `s3_server` into a test module to use it."""

import asyncio
import os
import subprocess
import sys
import uuid
from contextlib import contextmanager

import fsspec
import pytest

_SERVE = """
import sys
from moto.server import ThreadedMotoServer
server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
server.start()
print(server.get_host_and_port()[1], flush=True)
sys.stdin.read()
"""


@pytest.fixture(scope="module")
def s3_server():
    """Points this process, and those that it starts, at moto's server with dummy keys."""
    pytest.importorskip("s3fs")
    pytest.importorskip("moto")
    with _server() as endpoint, pytest.MonkeyPatch.context() as patch, _sessions_closed(patch):
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_S3"))]:
            patch.delenv(name)
        for name, value in {
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "BOTO_CONFIG": os.devnull,
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_ENDPOINT_URL": endpoint,
            "FSSPEC_S3_ENDPOINT_URL": endpoint,
            "no_proxy": "127.0.0.1",
        }.items():
            patch.setenv(name, value)
        # fsspec caches a file system by its options, and a port can come up twice.
        options = {"endpoint_url": endpoint, "config_kwargs": {"user_agent": uuid.uuid4().hex}}
        patch.setitem(fsspec.config.conf, "s3", options)
        yield endpoint


@pytest.fixture
def bucket(s3_server):
    """The URL of a new, empty bucket."""
    name = f"test-{uuid.uuid4().hex[:12]}"
    fsspec.filesystem("s3").mkdir(name)
    return f"s3://{name}"


@contextmanager
def _server():
    """It picks its own port, which nothing else can then take, and ends when its input does."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", _SERVE], **pipes) as server:
        try:
            port = server.stdout.readline()
            assert port, "moto's server did not start"
            yield f"http://127.0.0.1:{int(port)}"
        finally:
            server.kill()


@contextmanager
def _sessions_closed(patch):
    """s3fs leaves its HTTP sessions open, and one that is collected warns in whatever test runs."""
    from aiohttp import ClientSession

    opened, create = [], ClientSession.__init__

    def remembered(session, *arguments, **keywords):
        create(session, *arguments, **keywords)
        opened.append((session, asyncio.get_running_loop()))

    patch.setattr(ClientSession, "__init__", remembered)
    try:
        yield
    finally:
        for session, loop in opened:
            if not session.closed:
                asyncio.run_coroutine_threadsafe(session.close(), loop).result(600)
