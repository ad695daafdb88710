"""`make check-package`: installed from a wheel and from git, it works where it cannot write."""

import shutil
import subprocess
import sys

import pytest

from tests.deploy.installs import ROOT, Install, top, uv  # noqa: F401

TYPED = """
import hmirt_dask as hm
from hmirt_dask import Model

reveal_type(hm.fit("cohort.zarr", Model.load("model.toml")))
hm.fit("cohort.zarr", chains="four")
hm.fitt
"""


def wheel(folder):
    """Built by way of the source distribution, which must therefore be whole too."""
    uv("build", "--out-dir", folder / "dist", ROOT)
    return next((folder / "dist").glob("*.whl"))


def git(folder):
    """The last commit."""
    return f"hmirt-dask @ git+{ROOT.as_uri()}"


@pytest.mark.parametrize("origin", [wheel, git])
@pytest.mark.parametrize("version", ["3.11", "3.13"])
def test_the_demo_runs_with_a_read_only_install_and_home(top, version, origin):  # noqa: F811
    install = Install(top, version)
    install.add(origin(top))
    where = "import sys, hmirt_dask; print(sys.version, hmirt_dask.__file__)"
    said = install.run("python", "-c", where)
    assert said.startswith(version)
    assert f"{top}/env/" in said
    for folder in ("home", "env"):
        install.run("touch", top / folder / "file", status=1)

    fit = "hmirt fit cohort.zarr --out fit.zarr --chains 2 --warmup 20 --seed 1 --resume"
    for command in [
        "hmirt simulate enem --subjects 600 --seed 1 --out cohort.zarr",
        f"{fit} --draws 10 --threads 1",  # One process compiles, and the workers find its kernels.
        f"{fit} --draws 20 --workers 2",
        "python -m hmirt_dask summary fit.zarr",
        "hmirt export fit.zarr --out scores.csv",
        "hmirt report fit.zarr --out report.html",
    ]:
        assert "Traceback" not in install.run(*command.split())
    assert len((install.work / "scores.csv").read_text().splitlines()) == 601
    assert "</html>" in (install.work / "report.html").read_text()
    assert list(install.work.glob("hmirt-dask-*/*")), "the kernels were not cached"

    assert not list(top.glob("env/lib/*/site-packages/s3fs"))
    assert "hmirt-dask[s3]" in install.run("hmirt", "summary", "s3://bucket/fit.zarr", status=2)

    if version != "3.11":
        install.add("arviz>=1", "pytest")
        shutil.copy(ROOT / "tests/deploy/test_arviz.py", install.work)
        assert "1 passed" in install.run("python", "-m", "pytest", "-q", "test_arviz.py")


def test_a_type_checker_sees_the_signatures(top):  # noqa: F811
    install = Install(top, "3.11")
    install.add(wheel(top))
    (install.work / "use.py").write_text(TYPED)
    mypy = [sys.executable, "-m", "mypy", "--strict", "--python-executable", install.bin / "python"]
    said = subprocess.run(
        [*mypy, "use.py"], cwd=install.work, capture_output=True, text=True
    ).stdout
    assert 'Revealed type is "xarray.core.datatree.DataTree"' in said
    assert 'Argument "chains" to "fit" has incompatible type' in said
    assert 'has no attribute "fitt"' in said
    assert "Found 2 errors" in said
