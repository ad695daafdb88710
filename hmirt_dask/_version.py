"""The version, and a hash of the source by which two processes know that they run the same code."""

import hashlib
from importlib.resources import files
from importlib.resources.abc import Traversable

__version__ = "0.3.0"


def _hash_of(folder: Traversable) -> str:
    hashed = hashlib.sha256()
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        stem = entry.name.removesuffix(".py")
        if not stem.isidentifier():  # An editor's or a notebook's leavings
            continue
        if stem != entry.name:
            # Git on Windows changes the ends of lines.
            hashed.update(f"{stem}\0".encode() + entry.read_bytes().replace(b"\r\n", b"\n"))
        elif entry.joinpath("__init__.py").is_file():
            hashed.update(f"{stem}/{_hash_of(entry)}".encode())
    return hashed.hexdigest()[:12]


SOURCE_HASH = _hash_of(files(__package__))
"""As of the package's import: a process keeps its old code when an upgrade replaces the files."""
