"""Calibrating every group: on a sample in memory, and then by Newton's steps on all answers."""

from dataclasses import dataclass, field, replace

import numpy as np
from threadpoolctl import threadpool_limits

from hmirt_dask._analyses.dif.calibration import Calibration, calibrate
from hmirt_dask._analyses.dif.groups import Groups
from hmirt_dask._analyses.dif.sums import Items, Reading, Sums, Version
from hmirt_dask._analyses.study import Chunk, Study
from hmirt_dask._progress import progress

_MOST_CELLS, _MOST_SUBJECTS = 2**24, 2**17
"""Of the sample, which is read about ten times. A smaller one may call for a further pass."""
_SETTLED, _NEAR = 0.05, 0.5
"""In standard errors: the last step for a group that is whole in the sample, and for the others."""
_SHORT_STEP, _MOST_PASSES = 0.1, 5
"""A step in η that is shorter than this for nine items in ten leaves about a tenth of itself."""
_MOST_KEPT = 2**13
"""Items' tables, of about 10 kB each, that a process keeps from one chunk to the next."""


def calibrate_all(study: Study, items: Items, groups: Groups) -> list[Calibration]:
    seed, show = study.seed, study.show
    sample = groups.sample(items.design, min(_MOST_CELLS // len(items.slope), _MOST_SUBJECTS), seed)
    left = [g for g, members in enumerate(sample) if len(members.weights) < groups.sizes[g]]
    found = []
    with threadpool_limits(1), progress("Fitting groups", len(sample), show=show) as advance:
        advance(0)
        for g, members in enumerate(sample):
            found.append(calibrate(items, *members, _NEAR if g in left else _SETTLED))
            advance(g + 1)
    for _ in range(_MOST_PASSES):
        if not left:
            break
        task, totals = _Tally(items, groups, {g: found[g].version for g in left}), dict[int, Sums]()
        for more in study.map(task, "Comparing groups"):
            totals |= {g: totals[g] + sums if g in totals else sums for g, sums in more.items()}
        left = []
        for g, sums in totals.items():
            whole = replace(found[g], sums=sums)
            found[g] = whole.moved(step := whole.newton())
            squares = np.einsum("ip,ipq,iq->i", step, sums.information, step)
            lengths = np.sqrt(squares / sums.information[:, 0, 0].clip(1e-12))[sums.answers > 0]
            if np.count_nonzero(lengths > _SHORT_STEP) > len(lengths) / 10:
                left.append(g)
    return found


@dataclass
class _Tally:
    """A chunk's sums, for the groups that have a version here."""

    items: Items
    groups: Groups
    versions: dict[int, Version]
    _kept: dict[int, Reading] = field(default_factory=dict)

    def __call__(self, chunk: Chunk) -> dict[int, Sums]:
        group, weights = self.groups.span(chunk.start, chunk.stop)
        present = [g for g in np.unique(group).tolist() if g in self.versions]
        if not present:
            return {}
        sheets = np.ascontiguousarray(chunk.responses(self.items.design).dense())
        return {g: self._reading(g).sums(sheets[group == g], weights[group == g]) for g in present}

    def _reading(self, group: int) -> Reading:
        reading = self._kept.get(group) or Reading(self.items, self.versions[group])
        if len(self._kept) * len(self.items.slope) < _MOST_KEPT:
            self._kept[group] = reading
        return reading
