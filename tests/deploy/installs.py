"""Environments outside the checkout, and a user who can write only to one folder."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
USER = 54321


def uv(*words):
    subprocess.run([sys.executable, "-m", "uv", "--quiet", *map(str, words)], check=True)


def find_python(version):
    pyenv = Path(os.environ.get("PYENV_ROOT", "~/.pyenv")).expanduser()
    for path in [*pyenv.glob(f"versions/{version}.*/bin/python"), f"python{version}"]:
        if found := shutil.which(path):
            return Path(found).resolve()
    pytest.fail(f"Python {version} is needed, on PATH or from pyenv.")


class Install:
    """A virtual environment in `top`, which everyone can read and only root can write to."""

    def __init__(self, top, version):
        self.top = top
        self.bin = top / "env/bin"
        self.work = top / "work"
        top.chmod(0o755)
        python = find_python(version)
        self.env = {"PATH": f"{self.bin}:/usr/bin:/bin", "LANG": "C.UTF-8"}
        self.env |= {k: v for k, v in os.environ.items() if k.startswith("OPENBLAS_")}
        if not all(folder.stat().st_mode & 0o001 for folder in python.parents):
            unused = shutil.ignore_patterns("site-packages", "test", "*.a", "*.opt-?.pyc")
            shutil.copytree(python.parents[1], top / "python", symlinks=True, ignore=unused)
            python = top / "python/bin" / python.name
            self.env["LD_LIBRARY_PATH"] = str(top / "python/lib")
        uv("venv", "--seed", "--python", python, top / "env")
        (top / "home").mkdir(0o555)
        self.work.mkdir()
        os.chown(self.work, USER, USER)
        self.env |= {"HOME": str(top / "home"), "TMPDIR": str(self.work)}
        self.env["PYTHONPYCACHEPREFIX"] = str(self.work / "bytecode")

    def add(self, *requirements):
        uv("pip", "install", "--python", self.top / "env", *requirements)

    def run(self, *command, status=0, **env):
        """Run a command as the user, and return all that it prints."""
        done = subprocess.run(
            [str(word) for word in command],
            user=USER,
            group=USER,
            extra_groups=[],
            cwd=self.work,
            env=self.env | env,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        print(done.stdout)
        assert done.returncode == status
        return done.stdout


@pytest.fixture
def top():
    if os.geteuid():
        pytest.fail("This check needs root, to become another user.")
    with tempfile.TemporaryDirectory(prefix="hmirt-install-") as folder:
        yield Path(folder)
