"""One group's version of a fit's items, and the sums over its answers that estimate them.

An item's variable x is its trait, or its combination of traits, on the fit's scale. A group adds
u + v x to the item's η. Guessing and the gaps between thresholds stay as they were fitted.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from hmirt_dask._analyses.checks.curves import item_axes, slopes_along
from hmirt_dask._analyses.checks.kernels.margins import Answers, average, count
from hmirt_dask._analyses.checks.margins import LEAST_CHANCE, Margin, Margins
from hmirt_dask._analyses.checks.passes import blocks
from hmirt_dask._analyses.scores.draws import Draws, standard
from hmirt_dask._model.design import MISSING, Design, Parameters
from hmirt_dask._store.fit import design_of


class Items:
    """The fit's items, on traits that are N(0, 1) in its population.

    axes    (item, first-level trait) the weights that make x.
    shares  (item, first-level trait) each trait's part in x; they sum to 1.
    slope   (item,) of η on x.
    """

    def __init__(self, design: Design, values: Parameters) -> None:
        self.design, self.values = design, values
        self.axes = item_axes(design, values)
        self.shares = self.axes**2 / np.square(self.axes).sum(axis=1, keepdims=True)
        self.slope = slopes_along(design, values, self.axes)

    @classmethod
    def of(cls, fit: xr.DataTree) -> "Items":
        view = standard(fit).fit
        return cls(design := design_of(view), Draws(design, view).centre())


class Version(NamedTuple):
    """A group's (item, 2) u and v, and the (first-level trait,) means and SDs of its traits."""

    change: np.ndarray
    mean: np.ndarray
    sd: np.ndarray

    @classmethod
    def unchanged(cls, items: Items) -> "Version":
        count, traits = items.axes.shape
        return cls(np.zeros((count, 2)), np.zeros(traits), np.ones(traits))


@dataclass(frozen=True)
class Sums:
    """Over some subjects, by item. All but `answers` are weighted.

    answers      (item,) how many there are.
    moments      (item, 3) of 1, z and z², where z is x standardised in the group.
    gradient     (item, 2) of the log-likelihood in u and v.
    information  (item, 2, 2) about them, were the traits known.
    visible      (item, 2, 2) the quadratic form that turns u and v into the squared change in the
                 expected score, as a share of the highest.
    """

    answers: np.ndarray
    moments: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    visible: np.ndarray

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(**{name: own + vars(other)[name] for name, own in vars(self).items()})


class Products(NamedTuple):
    """(item, 2, 2) sums of outer products of the subjects' gradients.

    complete  Were the traits known, times the weight.
    marginal  With the traits integrated out, times the weight.
    noise     The same, times the square of the weight.
    """

    complete: np.ndarray
    marginal: np.ndarray
    noise: np.ndarray


class Reading:
    """Reads a group's (subject, item) sheets, with (subject,) weights, by its version."""

    def __init__(self, items: Items, version: Version) -> None:
        design, (u, v) = items.design, version.change.T
        a, cuts = items.values.a + v[:, None] * items.axes, items.values.cuts - u[:, None]
        own = design.rescaled(replace(items.values, a=a, cuts=cuts), version.mean, version.sd)
        self._margins = Margins(design, own)
        # Turns (1, z) into (1, x).
        self._basis = np.zeros((len(u), 2, 2))
        self._basis[:, 0, 0], self._basis[:, 1, 0] = 1.0, items.axes @ version.mean
        within = design.first_correlation(own)
        self._basis[:, 1, 1] = (items.axes * version.sd @ within * item_axes(design, own)).sum(1)

    def sums(self, sheets: np.ndarray, weights: np.ndarray) -> Sums:
        margins, size = self._margins, len(self._basis)
        counts = [np.zeros(margin.log_chances.shape, np.float32) for margin in margins.each]
        given = np.zeros(size, np.int64)
        moments, information, visible = np.zeros((3, size, 3))
        gradient, alike = np.zeros((size, 2)), len(np.unique(weights)) == 1
        for block, weight in zip(
            *(blocks(x, margins.block) for x in (sheets, weights)), strict=True
        ):
            given += np.count_nonzero(block != MISSING, axis=0)
            for (_, answers, posteriors), into in zip(margins.given(block), counts, strict=True):
                if not alike:
                    posteriors *= weight[:, None].astype(np.float32)
                count(answers, posteriors, into)
        for margin, found in zip(margins.each, counts, strict=True):
            rows, scores, at = margin.rows, _scores(margin), margin.items
            powers = _powers(margin) * (weights[0] if alike else 1.0)
            members, steps = rows.by_item(found), (rows.last - rows.first)[:, None]
            moments[at] = members @ powers
            gradient[at] = rows.by_item(found * scores) @ powers[:, :2]
            information[at] = members * rows.by_item(scores**2 * margin.chances.exactly) @ powers
            visible[at] = members * (rows.by_item(margin.chances.rise) / steps) ** 2 @ powers
        gradient = np.einsum("ipq,iq->ip", self._basis, gradient)
        return Sums(given, moments, gradient, self._form(information), self._form(visible))

    def products(self, sheets: np.ndarray, weights: np.ndarray) -> Products:
        margins = self._margins
        complete, marginal, noise = np.zeros((3, len(self._basis), 3))
        scores = [_scores(margin) for margin in margins.each]
        for block, weight in zip(
            *(blocks(x, margins.block) for x in (sheets, weights)), strict=True
        ):
            for (margin, answers, posteriors), s in zip(margins.given(block), scores, strict=True):
                at, item = margin.items, margin.rows.item[answers.rows]
                by_u, by_v = (_means(answers, posteriors, x) for x in (s, s * margin.nodes))
                w = weight.repeat(np.diff(answers.starts))
                for k, product in enumerate([by_u * by_u * w, by_u * by_v * w, by_v * by_v * w]):
                    marginal[at, k] += np.bincount(item, product, len(at))
                    noise[at, k] += np.bincount(item, product * w, len(at))
                found = np.zeros(s.shape, np.float32)
                count(answers, posteriors * weight[:, None].astype(np.float32), found)
                complete[at] += margin.rows.by_item(found * s * s) @ _powers(margin)
        return Products(*map(self._form, (complete, marginal, noise)))

    def _form(self, sums: np.ndarray) -> np.ndarray:
        """(item, 2, 2) over (1, x), from (item, 3) sums over 1, z and z²."""
        return self._basis @ sums[:, [[0, 1], [1, 2]]] @ self._basis.swapaxes(1, 2)


def _scores(margin: Margin) -> np.ndarray:
    """(row, node) the derivative in η of each category's log chance."""
    chances = margin.chances
    return margin.rows.less_next(chances.rise) / (chances.exactly + LEAST_CHANCE)


def _powers(margin: Margin) -> np.ndarray:
    return np.vander(margin.nodes, 3, increasing=True)


def _means(answers: Answers, posteriors: np.ndarray, table: np.ndarray) -> np.ndarray:
    means = np.empty(len(answers.rows))
    average(answers, posteriors, table.astype(np.float32), means)
    return means
