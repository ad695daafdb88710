import pytest

from hmirt_dask import _files
from hmirt_dask._store.claim import Claim, TakenOver
from hmirt_dask._store.location import ROOT
from tests.s3 import bucket, s3_server  # noqa: F401


@pytest.fixture(params=["local", "s3"])
def url(request, tmp_path):
    return f"{request.getfixturevalue('bucket') if request.param == 's3' else tmp_path}/fit.zarr"


def write(claim, text):
    claim.stage({"a/c/0": text, ROOT: text})
    claim.publish()


def read(url):
    fs, inner = _files.filesystem(url)
    return {fs.cat_file(f"{inner}/{name}") for name in ("a/c/0", ROOT)}


def test_the_older_driver_cannot_write_or_delete(url):
    older = Claim(url)
    write(older, b"older")
    write(Claim(url), b"newer")
    with pytest.raises(TakenOver):
        write(older, b"late")
    with pytest.raises(TakenOver):
        older.delete(lambda name: True)
    assert read(url) == {b"newer"}


def test_nor_can_one_that_was_held_up_just_after_its_check(url):
    older = Claim(url)
    older.check = lambda: write(Claim(url), b"newer")
    with pytest.raises(FileNotFoundError):
        write(older, b"late")
    assert read(url) == {b"newer"}
