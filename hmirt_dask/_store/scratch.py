"""Room for the stores of a Python user who names no output."""

import atexit
import os
import shutil
import tempfile

_PREFIX = "hmirt-"


def scratch_path(name: str) -> str:
    """A new path in a temporary folder that is removed when this process exits."""
    folder = tempfile.mkdtemp(prefix=_PREFIX)
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return os.path.join(folder, name)


def is_scratch(url: str) -> bool:
    """Whether a store lies where `scratch_path` put it, and so goes when its process does."""
    folder, name = os.path.split(os.path.dirname(url))
    return folder == tempfile.gettempdir() and name.startswith(_PREFIX)
