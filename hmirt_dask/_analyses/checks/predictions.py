"""Each answer's chance given the subject's other answers, summed in bins for `item_test`."""

from dataclasses import dataclass

import numpy as np

from hmirt_dask._analyses.checks.kernels.margins import BINS, Steps, predict
from hmirt_dask._analyses.checks.margins import LEAST_CHANCE, Margin, Margins
from hmirt_dask._analyses.checks.passes import blocks
from hmirt_dask._analyses.checks.sample import kept_apart, without
from hmirt_dask._model.design import Design, Parameters


@dataclass(frozen=True)
class Allowance:
    """The coarse model against which single items are judged.

    refitted  (item,) whether an item's values come from the sample instead of the fit.
    tilts     By trait, for populations that are not N(0, 1).
    pairs     (pair, 2) the items to keep apart.
    unheard   (item,) those that misfit too grossly to help predict the others.
    """

    design: Design
    values: Parameters
    refitted: np.ndarray
    tilts: dict[int, np.ndarray]
    pairs: np.ndarray
    unheard: np.ndarray

    def predict(self, sheets: np.ndarray, seed: int | list[int]) -> np.ndarray:
        """Sums (row, bin, 5) of the kernel `predict`, from (subject, item) coarse categories."""
        margins = Margins(self.design, self.values, self.tilts)
        work = [(self.steps(m), np.zeros((len(m.rows.item), BINS, 5))) for m in margins.each]
        for block in blocks(kept_apart(sheets, self.pairs, seed), margins.block):
            found = margins.given(without(block, self.unheard))
            for (margin, heard, posteriors), own in zip(found, work, strict=True):
                answers = margin.answers(block) if self.unheard[margin.items].any() else heard
                predict(answers, posteriors, *own)
        ends = np.cumsum(self.design.categories)
        first, every = ends - self.design.categories, np.empty((ends[-1], BINS, 5))
        for margin, (_, sums) in zip(margins.each, work, strict=True):
            every[first[margin.items][margin.rows.item] + margin.rows.category] = sums
        return every

    def by_item(self, sums: np.ndarray) -> list[np.ndarray]:
        """Each item's (step, bin, 5). No step leads to a lowest category."""
        return [rows[1:] for rows in np.split(sums, np.cumsum(self.design.categories)[:-1])]

    def steps(self, margin: Margin) -> Steps:
        rows, chances = margin.rows, margin.chances
        inverse = 1 / (chances.exactly + LEAST_CHANCE)
        inverse[self.unheard[margin.items][rows.item]] = 1.0
        return Steps(
            nodes=margin.nodes.astype(np.float32),
            lowest=rows.first[rows.item],
            highest=rows.last[rows.item],
            inverse=inverse.astype(np.float32),
            at_least=(chances.at_least + LEAST_CHANCE).astype(np.float32),
        )
