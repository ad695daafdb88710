"""The families of items, and what the rest of the package may ask of one.

Every item has slopes a, cuts and, if it is dichotomous, perhaps a lower asymptote c. Its family
turns η = aθ and the cuts into the probabilities of its categories. What needs no speed is here, in
NumPy. A family's compiled functions are in a module of its own, which `curve.py` calls by the
family's `kind`.

Inside the package every slope and cut is in the normal metric: a logistic curve is that of
`LOGISTIC` times aθ - b, which lies close to Φ(aθ - b). So priors, starting values and thresholds
serve all families alike. Users write and read values on the scale of the model's link.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy.special import log_expit, log_ndtr, ndtri

LOGISTIC = 1.702
"""The logistic curve with this slope is within 0.01 of Φ everywhere. The field calls it D."""

PROBIT, LOGIT, PARTIAL = range(3)

OF_ITEMS = ("a", "b", "c", "threshold")
"""The names of an item's parameters, in a fit and in a model file. `b` is the only cut of a
dichotomous item."""

WORDS = {"a": "slope", "b": "intercept", "c": "guessing", "threshold": "intercept"}
"""What a reader is shown for the stored names of an item's parameters."""


class ItemFamily(ABC):
    """
    kind     Its place in `FAMILIES`, which is how kernels know it.
    ordered  Whether it is cumulative. Its cuts then ascend, and to merge two neighbouring
             categories only drops a cut.
    """

    kind: int
    ordered: bool

    @abstractmethod
    def name(self, link: str) -> str:
        """As in a summary's column `curve`, in a model with this link."""

    @abstractmethod
    def sample(self, eta: np.ndarray, cuts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(subject,) uint8 categories of one item without guessing, from one random number each."""

    @abstractmethod
    def log_end_probability(self, z: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """(item, node) the log probability of the highest or the lowest category, z beyond the
        outermost of `steps` (item,) cuts. It may err by rising more steeply than the truth."""

    @abstractmethod
    def density_at(self, p: np.ndarray) -> np.ndarray:
        """The derivative by η of a step's curve where that stands at `p`, but for a factor."""

    @abstractmethod
    def by_cuts(
        self, category: np.ndarray, p: np.ndarray, at_least: np.ndarray, density: np.ndarray
    ) -> np.ndarray:
        """(row, cut, node) the derivatives by the cuts of `p` (row, node), a `category`'s (row,).

        `at_least` (row, cut, node) is the probability of lying above each cut of the row's item,
        and `density` its derivative by η. Both are 0 where the item has no such cut.
        """

    @abstractmethod
    def starting_cuts(self, counts: np.ndarray, slope: np.ndarray, c: np.ndarray) -> np.ndarray:
        """(..., item, cut) that give about these (item, category) `counts`, if θ is N(0, 1).

        The counts are positive as far as an item goes, and 0 beyond. `slope` and `c` are
        (..., item).
        """


class Cumulative(ItemFamily):
    """P(Y >= m) = F(η - cut m): Samejima's (1969) graded model, and the 2PL with one cut.

    link  The name of F in a model file.
    unit  The slope or cut that users see, for one of 1 in the normal metric.
    """

    ordered = True
    link: str
    unit: float

    @abstractmethod
    def noise(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Variates that exceed -z with the probability F(z)."""

    def name(self, link: str) -> str:
        return self.link

    def sample(self, eta: np.ndarray, cuts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return _count_exceeded(eta + self.noise(rng, len(eta)), cuts)

    def by_cuts(
        self, category: np.ndarray, p: np.ndarray, at_least: np.ndarray, density: np.ndarray
    ) -> np.ndarray:
        # To raise a cut moves probability from the category above it to the one below.
        above_cut = category[:, None] - np.arange(density.shape[1])
        return np.select([above_cut == 0, above_cut == 1], [1.0, -1.0])[..., None] * density

    def starting_cuts(self, counts: np.ndarray, slope: np.ndarray, c: np.ndarray) -> np.ndarray:
        at_most = np.cumsum(counts, axis=1)[:, :-1] / counts.sum(axis=1, keepdims=True)
        unguessed = np.where(counts[:, 1:] > 0, at_most / (1 - c[..., None]), 1.0)
        return ndtri(unguessed) * np.hypot(1, slope)[..., None]


class Probit(Cumulative):
    kind = PROBIT
    link = "probit"
    unit = 1.0

    def noise(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return rng.standard_normal(size)

    def log_end_probability(self, z: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return log_ndtr(z)

    def density_at(self, p: np.ndarray) -> np.ndarray:
        return np.exp(-(ndtri(p) ** 2) / 2)


class Logit(Cumulative):
    kind = LOGIT
    link = "logit"
    unit = LOGISTIC

    def noise(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return rng.logistic(0, 1 / LOGISTIC, size)

    def log_end_probability(self, z: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return log_expit(LOGISTIC * z)

    def density_at(self, p: np.ndarray) -> np.ndarray:
        return p * (1 - p)


class PartialCredit(ItemFamily):
    """Muraki's (1992) model for three or more categories. It is logistic under any link."""

    kind = PARTIAL
    ordered = False

    def name(self, link: str) -> str:
        return f"{link} partial credit"

    def sample(self, eta: np.ndarray, cuts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        log_odds = np.cumsum([0 * eta, *(LOGISTIC * (eta - cut) for cut in cuts)], axis=0)
        at_most = np.cumsum(np.exp(log_odds - log_odds.max(axis=0)), axis=0)
        return _count_exceeded(rng.random(len(eta)) * at_most[-1], at_most[:-1])

    def log_end_probability(self, z: np.ndarray, steps: np.ndarray) -> np.ndarray:
        # No steeper than if every step were the outermost.
        return steps[:, None] * log_expit(LOGISTIC * z)

    def density_at(self, p: np.ndarray) -> np.ndarray:
        return p * (1 - p)

    def by_cuts(
        self, category: np.ndarray, p: np.ndarray, at_least: np.ndarray, density: np.ndarray
    ) -> np.ndarray:
        passed = category[:, None] > np.arange(at_least.shape[1])
        return LOGISTIC * p[:, None] * np.where(passed[..., None], at_least - 1, at_least)

    def starting_cuts(self, counts: np.ndarray, slope: np.ndarray, c: np.ndarray) -> np.ndarray:
        # Two neighbouring categories have their odds at about the θ of those who chose them.
        exists = counts[:, 1:] > 0
        lower = counts[:, :-1].clip(0.1)
        upper = counts[:, 1:].clip(0.1)
        below = np.cumsum(counts, axis=1)[:, :-1] - lower + (lower + upper) / 2
        theta = ndtri(np.where(exists, below / counts.sum(axis=1, keepdims=True), 0.5))
        a = slope[..., None]
        steps = a * a / np.hypot(1, a) * theta - np.log(upper / lower) / LOGISTIC
        return np.where(exists, steps, np.inf)


FAMILIES: tuple[ItemFamily, ...] = Probit(), Logit(), PartialCredit()

LINKS = {family.link: family for family in FAMILIES if isinstance(family, Cumulative)}
"""The values of a model's `link`, each with the family of its items, but for partial credit."""


def family_of(link: str, partial_credit: bool) -> ItemFamily:
    return FAMILIES[PARTIAL] if partial_credit else LINKS[link]


def by_family(kinds: np.ndarray) -> Iterator[tuple[ItemFamily, np.ndarray]]:
    """Each family that occurs among `kinds`, with its places there."""
    for family in FAMILIES:
        if len(places := np.flatnonzero(kinds == family.kind)):
            yield family, places


def are_ordered(kinds: np.ndarray) -> np.ndarray:
    """`ItemFamily.ordered` of each."""
    return np.array([family.ordered for family in FAMILIES])[kinds]


def starting_cuts(
    kinds: np.ndarray, counts: np.ndarray, slope: np.ndarray, c: np.ndarray
) -> np.ndarray:
    """`ItemFamily.starting_cuts` of items of any families."""
    cuts = np.empty((*slope.shape, counts.shape[1] - 1))
    for family, own in by_family(kinds):
        cuts[..., own, :] = family.starting_cuts(counts[own], slope[..., own], c[..., own])
    return cuts


def _count_exceeded(x: np.ndarray, limits: np.ndarray) -> np.ndarray:
    count = np.zeros(len(x), np.uint8)
    for limit in limits:
        count += x > limit
    return count
