"""A few whole draws of the items and λ that stand in for all of a fit's draws.

Averaging over k draws at random would leave every score with an error of 1/√k of its spread
between draws. So the chosen draws are all moved by one small step that puts their mean on the
mean of the whole posterior, which cancels that error to first order. Each keeps its own shift and
scale of the traits, and so whatever the items have in common.
"""

import numpy as np

from hmirt_dask._model.design import Design, Parameters


class Draws:
    """A fit's draws, in coordinates where any step gives valid parameters.

    They are asinh(a); the first cut, and the roots of the gaps between cuts, on the scale of the
    item's marginal quantiles; √c; and arcsin(λ).
    """

    def __init__(self, design: Design, draws: Parameters) -> None:
        self.design = design
        self._all = flattened(draws)
        self.size = len(self._all.lam)
        total = sum(
            self._encode(self._all[k : k + 64]).sum(axis=0) for k in range(0, self.size, 64)
        )
        self._mean = np.asarray(total) / self.size

    def spaced(self, count: int) -> np.ndarray:
        """The numbers of up to `count` draws, spread over all chains."""
        count = min(count, self.size)
        return (2 * np.arange(count) + 1) * self.size // (2 * count)

    def taken(self, chosen: np.ndarray) -> Parameters:
        return self._all[chosen]

    def centred(self, chosen: np.ndarray) -> Parameters:
        """The chosen draws, moved to have the mean of all."""
        x = self._encode(self._all[chosen])
        return self._decode(x + (self._mean - x.mean(axis=0)))

    def centre(self) -> Parameters:
        return self._decode(self._mean[None])[0]

    def _encode(self, values: Parameters) -> np.ndarray:
        design = self.design
        cuts = np.where(design.has_cut, values.cuts, 0.0) / _spread(values.a)
        cuts[..., 1:] = np.sqrt(np.abs(np.diff(cuts)))
        a = np.arcsinh(values.a[:, design.loads])
        return np.hstack([a, cuts[:, design.has_cut], np.sqrt(values.c), np.arcsin(values.lam)])

    def _decode(self, x: np.ndarray) -> Parameters:
        design, values = self.design, self.design.blank(len(x))
        ends = np.cumsum([design.loads.sum(), design.has_cut.sum(), len(design.items)])
        a, cuts, c, lam = np.split(x, ends, axis=1)
        values.a[:, design.loads] = np.sinh(a)
        values.cuts[:, design.has_cut] = cuts
        values.cuts[..., 1:] **= 2
        cuts = values.cuts.cumsum(axis=2) * _spread(values.a)
        return Parameters(values.a, cuts, np.minimum(c**2, 1 - 1e-6), np.sin(lam))


def _spread(a: np.ndarray) -> np.ndarray:
    return np.sqrt(1 + np.square(a).sum(axis=-1, keepdims=True))


def flattened(draws: Parameters) -> Parameters:
    """The draws with one leading axis, whatever they had."""
    leading = draws.lam.ndim - 1
    fields = draws.a, draws.cuts, draws.c, draws.lam
    return Parameters(*(field.reshape(-1, *field.shape[leading:]) for field in fields))
