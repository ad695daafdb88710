"""Named arrays as `.npz` files, which hold no pickles and carry checksums.

Arrays with the subject as last axis are saved as a folder of parts, `<start>-<stop>.npz`. Each
worker writes the parts of its own subjects, and any range can be read back, whatever the split.
A folder is written once, under a new name, and counts only when the fit's root names it.
"""

import io
import re
import zipfile
from collections.abc import Collection, Mapping
from itertools import pairwise

import numpy as np

from hmirt_dask import _files
from hmirt_dask._errors import InputError
from hmirt_dask._store.cohort import CHUNK

PART = 2 * CHUNK
"""No part crosses a multiple of this many subjects."""

_PART_NAME = re.compile(r"(?P<start>\d+)-(?P<stop>\d+)\.npz")


def write(url: str, arrays: Mapping[str, np.ndarray]) -> None:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)
    _files.put(url, buffer.getvalue())


def read(url: str, names: Collection[str] | None = None) -> dict[str, np.ndarray]:
    try:
        with np.load(io.BytesIO(_files.read(url)), allow_pickle=False) as archive:
            return {name: archive[name] for name in names or archive.files}
    except (FileNotFoundError, zipfile.BadZipFile, ValueError, EOFError, KeyError) as error:
        raise _damaged(url, str(error)) from None


def write_parts(folder: str, start: int, stop: int, arrays: Mapping[str, np.ndarray]) -> None:
    """Save `arrays`, whose last axis is the subjects from `start` to `stop`."""
    edges = [start, *range(start // PART * PART + PART, stop, PART), stop]
    for first, last in pairwise(edges):
        part = {name: values[..., first - start : last - start] for name, values in arrays.items()}
        write(f"{folder}/{first}-{last}.npz", part)


def read_parts(
    folder: str, start: int, stop: int, names: Collection[str] | None = None
) -> dict[str, np.ndarray]:
    matches = map(_PART_NAME.fullmatch, _files.names_in(folder))
    spans = sorted((int(match["start"]), int(match["stop"])) for match in matches if match)
    arrays: dict[str, np.ndarray] = {}
    reached = start
    for first, last in spans:
        if first <= reached < min(last, stop):
            end = min(last, stop)
            for name, values in read(f"{folder}/{first}-{last}.npz", names).items():
                if name not in arrays:
                    arrays[name] = np.empty((*values.shape[:-1], stop - start), values.dtype)
                piece = values[..., reached - first : end - first]
                arrays[name][..., reached - start : end - start] = piece
            reached = end
    if reached < stop:
        raise _damaged(folder, f"no part holds subject {reached + 1:,}")
    return arrays


def _damaged(url: str, cause: str) -> InputError:
    return InputError(
        f"{url} is damaged or incomplete ({cause}). "
        "Copy the fit again, or start it anew with --overwrite."
    )
