"""A fit's options: their defaults and limits, and how they meet those of a stored fit."""

import math
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from hmirt_dask._errors import InputError, some
from hmirt_dask._model import values
from hmirt_dask._model.design import Design
from hmirt_dask._model.responses import is_sparse

_FIXED = ("chains", "warmup", "seed", "sampler", "sample", "theta_every")
"""The options that decide what is drawn and kept, so that a resumed fit cannot change them."""

_RANGES = {
    "chains": (1, 256),
    "warmup": (0, 10**8),
    "draws": (1, 10**8),
    "max_draws": (1, 10**8),
    "seed": (0, 2**63 - 1),
    "sample": (1, 2**63 - 1),
    "theta_every": (0, 10**8),
}
_CHOICES = {"sampler": ("marginal", "fast", "paper"), "scores": ("pass", "chain")}

_MARGINAL = {"warmup": 5, "target_ess": 200.0, "theta_every": 1000}
_MARGINAL_DRAWS = 1000
"""The marginal sampler starts in the posterior, and its draws are nearly independent. By default it
takes this many over all chains, and goes on if they fall short of the verdict's standard. Each kept
θ costs it a pass over the data."""

_LENGTHS = {"chains", "warmup", "draws", "target_ess", "max_draws"}
_MOST_EXTENDED = 3
"""Given none of these, `fast` goes on until it has converged, to so many times its draws at most.
Where the data say little about each item, the learnt priors and the items move slowly together."""

_LARGE_BANK = 10_000
_MANY_ANSWERS = 200

_PLAIN_LENGTHS = 30, 130
_USUAL_LENGTHS = 60, 250
_CAUTIOUS_LENGTHS = 250, 500
"""The warm-up of `fast`, and its draws before the first look. Its chains reach the posterior in ten
iterations, so warm-up is mostly for tuning. A shorter run could meet the standard before it had
seen the long tail of an item with guessing, or a second mode of one on several traits."""

_PLAIN_CATEGORIES = 5
_USUAL_CATEGORIES = 12
"""An item with more takes longer to tune."""

_STAGED = 16_000
"""From so many subjects, warm-up is spread over growing subsamples."""


@dataclass(frozen=True)
class Options:
    """With a `first_look`, a fit may stop from so many draws on, and `draws` only sets its cap.

    `hamiltonian` is whether the marginal sampler takes the steps that suit a class.
    """

    seed: int
    chains: int = 4
    warmup: int = 500
    draws: int = 1000
    sampler: str = "fast"
    sample: int | None = None
    theta_every: int = 200
    target_ess: float | None = None
    max_draws: int | None = None
    scores: str = "pass"
    exclude: Sequence[str] = ()
    until_converged: bool = False
    first_look: int | None = None
    hamiltonian: bool = False

    @property
    def least_draws(self) -> int:
        return min(self.first_look or self.draws, self.draws)

    @property
    def cap(self) -> int:
        """The most draws a chain."""
        if self.target_ess:
            return self.max_draws or 20 * self.draws
        return self.draws * (_MOST_EXTENDED if self.until_converged else 1)

    def suiting(self, design: Design, subjects: int, answers: np.ndarray) -> "Options":
        """With the lengths for such data, if none were given. `answers` is (item,).

        A large bank first runs half the default length, as it stores few of its draws; and a
        quarter if nearly all items have many answers, as those mix sooner. Other banks run all of
        it, and so do scores from the chains, whose noise the rule for stopping does not see.
        """
        if not self.until_converged:
            return self
        if len(answers) > _LARGE_BANK:
            parts = 4 if np.quantile(answers, 0.01) >= _MANY_ANSWERS else 2
            return replace(self, warmup=self.warmup // 2, draws=self.draws // parts)
        if self.scores == "chain" or is_sparse(int(answers.sum()), subjects, len(answers)):
            return self
        warmup, first_look = _lengths(design, subjects, answers)
        return replace(self, warmup=warmup, first_look=first_look)


def _lengths(design: Design, subjects: int, answers: np.ndarray) -> tuple[int, int]:
    is_usual = (
        subjects < _STAGED
        and np.median(answers) >= _MANY_ANSWERS
        and design.categories.max() <= _USUAL_CATEGORIES
        and design.graph.is_simple
        and design.loads.sum(axis=1).max() == 1
        and not design.regression.clusters
        and not design.fixed_item.any()
    )
    if not is_usual:
        return _CAUTIOUS_LENGTHS
    is_plain = (
        len(design.traits) == 1
        and design.categories.max() <= _PLAIN_CATEGORIES
        and not design.guessing.any()
        and not design.regression.places
    )
    return _PLAIN_LENGTHS if is_plain else _USUAL_LENGTHS


def checked(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options that are not None, as plain values."""
    plain = {name: value for name, value in given.items() if value is not None}
    for name, value in plain.items():
        if name in _RANGES:
            low, high = _RANGES[name]
            if isinstance(value, bool) or not isinstance(value, Integral):
                raise InputError(f"{flag(name)} must be a whole number, not {value!r}.")
            plain[name] = int(value)
            if not low <= plain[name] <= high:
                raise InputError(f"{flag(name)} must be from {low} to {high:,}, not {value}.")
        elif name == "exclude":
            plain[name] = list(values.names(value, flag(name)))
        elif name in _CHOICES:
            if value not in _CHOICES[name]:
                choices = " or ".join(_CHOICES[name])
                raise InputError(f"{flag(name)} must be {choices}, not {value!r}.")
        elif isinstance(value, Real) and 0 <= float(value) < math.inf:
            plain[name] = float(value)
        else:
            raise InputError(f"{flag(name)} must be a finite number from 0 up, not {value!r}.")
    return plain


def settle(given: dict[str, Any], stored: Mapping[str, Any] | None, url: str) -> Options:
    """What was given, over what a resumed fit has stored, over the defaults."""
    base = dict(stored or {"seed": secrets.randbits(31)})
    for name in _FIXED:
        if stored and given.get(name, stored[name]) != stored[name]:
            was = f"no {flag(name)}" if stored[name] is None else f"{flag(name)} {stored[name]}"
            raise InputError(
                f"{url} was started with {was}, so it cannot be resumed with {flag(name)} "
                f"{given[name]}. Leave that option out, or choose another output."
            )
    excluded = base.get("exclude", ())
    if stored and set(given.get("exclude", excluded)) != set(excluded):
        was = f"--exclude {some(excluded)}" if excluded else "no --exclude"
        raise InputError(
            f"{url} was started with {was}, so it cannot be resumed with other items. "
            "Leave that option out, or start anew with --overwrite or another output."
        )
    if "draws" in given:
        base |= {"target_ess": None, "max_draws": None, "first_look": None}
    merged = base | given
    draws = Options.draws
    if merged.get("sampler") == "marginal":
        merged = _MARGINAL | merged
        draws = max(-(-_MARGINAL_DRAWS // merged.get("chains", Options.chains)), 100)
    merged.setdefault("draws", min(draws, merged.get("max_draws") or draws))
    if not stored:
        plain = given.get("sampler", "fast") == "fast" and not _LENGTHS & set(given)
        merged["until_converged"] = plain
    elif {"draws", "target_ess"} & set(given):
        merged["until_converged"] = False
    options = Options(**merged)
    if options.max_draws and not options.target_ess:
        raise InputError("--max-draws caps --target-ess. Without a target, give --draws.")
    if options.cap < options.draws:
        raise InputError(f"--max-draws {options.cap} is less than --draws {options.draws}.")
    if options.sample and options.scores == "chain":
        raise InputError("--scores chain cannot score the subjects that --sample leaves out.")
    return options


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
