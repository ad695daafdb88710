"""Room for the stores of a Python user who names no output."""

import atexit
import os
import shutil
import tempfile


def scratch_path(name: str) -> str:
    """A new path in a temporary folder that is removed when this process exits."""
    folder = tempfile.mkdtemp(prefix="hmirt-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return os.path.join(folder, name)
