"""Stored scores, with how many answers each rests on."""

import posixpath
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import xarray as xr

from hmirt_dask._errors import InputError
from hmirt_dask._store import location
from hmirt_dask._store.cohort import CHUNK, Cohort
from hmirt_dask._store.fit import design_of, kept_cohort
from hmirt_dask._store.scores import BY_TRAIT, answered_by_trait, items_under
from hmirt_dask._store.source import blocks

UNKNOWN = -1
"""A count of answers that can no longer be told."""


class Scores:
    """The `scores` group of a fit or a scores store, to be read a chunk at a time.

    Release 0.1.0 stored only each subject's total of answers. The counts by trait then come from
    the cohort, or failing that from the total, as far as it settles them.

    exact  Whether every count is known.
    """

    def __init__(self, tree: xr.DataTree) -> None:
        self.design, self.stored = design_of(tree), tree["scores"].to_dataset()
        known = BY_TRAIT in self.stored or bool(items_under(self.design).all())
        self._cohort = None if known else cohort_behind(tree)
        self.exact = known or self._cohort is not None

    def blocks(
        self, names: Sequence[str], *, ids: bool = False
    ) -> Iterator[tuple[slice, xr.Dataset]]:
        """Each chunk's rows, and its variables `names` and `answered_by_trait` in memory."""
        counts = BY_TRAIT if BY_TRAIT in self.stored else "answered"
        wanted = self.stored[list(dict.fromkeys([*names, counts]))]
        for rows, block in blocks(wanted if ids else wanted.drop_vars("subject")):
            if BY_TRAIT not in block:
                block[BY_TRAIT] = ("subject", "trait"), self._count(rows, block["answered"].values)
            yield rows, block

    def _count(self, rows: slice, total: np.ndarray) -> np.ndarray:
        design = self.design
        if self._cohort is not None:
            read = self._cohort.reader(design.items, design.codes)
            return answered_by_trait(design, read.responses(rows.start + np.arange(len(total))))
        items = items_under(design).sum(axis=1)
        least = (items - (len(design.items) - total[:, None])).clip(0)
        return np.where(least == np.minimum(items, total[:, None]), least, UNKNOWN)


def measured(block: xr.Dataset) -> np.ndarray:
    """(subject, trait) bool: false where a score is known to rest on no answer on its trait."""
    return block[BY_TRAIT].values != 0


def whereabouts(tree: xr.DataTree, kind: str) -> Iterator[str]:
    """Stores that may be the "cohort" or "fit" behind `tree`: in its old place, or beside it."""
    if not (recorded := tree.attrs.get(f"{kind}_url")):
        return
    beside = posixpath.dirname(tree.attrs.get("url", recorded)), posixpath.basename(recorded)
    yield from (url for url in (recorded, posixpath.join(*beside)) if _is_a(kind, url))


def _is_a(kind: str, url: str) -> bool:
    with suppress(InputError, OSError):
        return location.kind_of(url) == kind
    return False


def cohort_behind(tree: xr.DataTree) -> Cohort | None:
    """The cohort that was scored, if it is at hand and `tree` still has all its rows in order."""
    fingerprint, ids = tree.attrs["cohort_fingerprint"], tree["scores"].to_dataset()["subject"]
    fits = filter(None, [tree.attrs.get("url"), *whereabouts(tree, "fit")])
    kept = [url for fit in fits if _is_a("cohort", url := kept_cohort(fit, tree.attrs))]
    for cohort in map(Cohort, [*kept, *whereabouts(tree, "cohort")]):
        if (cohort.fingerprint, cohort.size) == (fingerprint, len(ids)) and all(
            np.array_equal(cohort.subjects(k, k + CHUNK).astype(object), ids[k : k + CHUNK].values)
            for k in range(0, cohort.size, CHUNK)
        ):
            return cohort
    return None
