"""The ways to score a sheet.

joint  The posterior mean given all the answers, so that each test informs the others.
own    That given only the answers to the trait's own items, or to those below an upper trait.
wle    Warm's estimate, which has no prior.

Chances and composites need posteriors. So each way also keeps those of the ways above it.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from hmirt_dask._analyses.scores.draws import Draws, averaged
from hmirt_dask._analyses.scores.scorer import Scorer
from hmirt_dask._analyses.scores.wle import WarmScorer, measured_alone
from hmirt_dask._errors import InputError, log, some
from hmirt_dask._model import labels, values
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.layout import ParameterDraws, layout_of
from hmirt_dask._model.responses import Responses
from hmirt_dask._store.fit import design_of, free_draws
from hmirt_dask._store.scores import BY_TRAIT, METHODS, MOMENTS, answered_by_trait, items_under


def check_method(method: str, design: Design) -> None:
    """Refuse one that does not exist or cannot score the model, and say what it leaves out."""
    if method not in METHODS:
        raise InputError(f"--method is one of {some(METHODS)}, not {values.shown(method)}.")
    if method != "wle":
        return
    alone = measured_alone(design)
    if not alone.any():
        raise InputError(
            "--method wle takes the items that measure one trait, and every item of this fit "
            "measures several. Use --method own."
        )
    if shared := np.array(design.items)[~alone.any(axis=0)].tolist():
        log.warning("--method wle leaves out the items on several traits: %s.", some(shared))
    if empty := np.array(design.traits)[~alone.any(axis=1)].tolist():
        log.info("No item measures these traits alone, so they have no WLE: %s.", some(empty))


def mean_parameters(fit: xr.DataTree) -> Parameters:
    """The posterior means, as the summary has them, so that anyone can check a WLE from it."""
    means = {kind: draws.mean((0, 1), float) for kind, draws in free_draws(averaged(fit)).items()}
    return labels.unpack(design_of(fit), means)


class _OwnItems(NamedTuple):
    """Some `traits` that have the same `items` (item,) bool.

    alone  Scores the one trait as a test by itself. Without it, the whole model scores the sheets
           with their other answers removed, which is slower.
    """

    traits: list[int]
    items: np.ndarray
    alone: Scorer | None


@dataclass(frozen=True)
class MethodScorer:
    """All that scoring by a `method` needs from a fit, which reports `origin` + `unit` θ."""

    method: str
    joint: Scorer
    own: list[_OwnItems]
    warm: WarmScorer | None
    origin: np.ndarray
    unit: np.ndarray

    @classmethod
    def plan(cls, fit: xr.DataTree, draws: Draws, method: str, seed: int) -> Self:
        design = draws.design
        own = [] if method == "joint" else _own_items(draws, seed)
        warm = None
        if method == "wle":
            items = design.rescaled(mean_parameters(fit), draws.origin, draws.unit)
            warm = WarmScorer(design, items)
        return cls(method, Scorer.plan(draws, seed), own, warm, draws.origin, draws.unit)

    def __call__(self, responses: Responses) -> dict[str, np.ndarray]:
        """The arrays of the group `scores`."""
        design = self.joint.draws.design
        found = self.joint(responses)
        found[BY_TRAIT] = answered_by_trait(design, responses)
        ways = {"joint": [found.pop(name) for name in MOMENTS]}
        if self.method != "joint":
            ways["own"] = self._own(responses, ways["joint"])
        if self.warm:
            estimate, error = self.warm(responses)
            ways["wle"] = [estimate, error, 0 * estimate]
            found[BY_TRAIT] = answered_by_trait(design, responses, measured_alone(design))
        for way, (mean, sd, skewness) in ways.items():
            prefix = "" if way == self.method else f"{way}_"
            found[f"{prefix}mean"] = self.origin + self.unit * mean
            found[f"{prefix}sd"] = self.unit * sd
            found[f"{prefix}skewness"] = skewness
        return found

    def _own(self, responses: Responses, joint: list[np.ndarray]) -> list[np.ndarray]:
        """The `MOMENTS`. A trait that has all the items keeps its `joint` ones."""
        moments = [moment.copy() for moment in joint]
        for traits, items, alone in self.own:
            if alone:
                found = alone(responses.of_items(np.flatnonzero(items)))
            else:
                found = self.joint(responses.without(~items))
            for moment, name in zip(moments, MOMENTS, strict=True):
                moment[:, traits] = found[name] if alone else found[name][:, traits]
        return moments


def _own_items(draws: Draws, seed: int) -> list[_OwnItems]:
    design = draws.design
    alone = measured_alone(design)
    tests = []
    others: dict[bytes, _OwnItems] = {}
    for trait, items in enumerate(items_under(design)):
        if items.all():
            continue
        # By itself a trait is normal, unless it inherits a root's free shape.
        if np.array_equal(items, alone[trait]) and not design.free_shape:
            tests.append(_OwnItems([trait], items, Scorer.plan(_one_test(draws, trait), seed)))
        else:
            others.setdefault(items.tobytes(), _OwnItems([], items, None)).traits.append(trait)
    return [*tests, *others.values()]


def _one_test(draws: Draws, trait: int) -> Draws:
    """The draws of a trait's items, none of which measures another, as a model by itself."""
    whole = draws.design
    items = np.flatnonzero(whole.loads[:, trait])
    count = len(items)
    cuts = np.zeros((count, whole.categories[items].max() - 1))
    design = Design(
        traits=(whole.traits[trait],),
        parent=np.array([-1]),
        items=tuple(whole.items[i] for i in items),
        codes=tuple(whole.codes[i] for i in items),
        loads=np.ones((count, 1), bool),
        guessing=whole.guessing[items],
        fixed_item=np.zeros(count, bool),
        fixed_lam=np.zeros(1, bool),
        fixed=Parameters(np.zeros((count, 1)), cuts, np.zeros(count), np.zeros(1)),
        link=whole.link,
        partial_credit=whole.partial_credit,
        rising_items=whole.rising_items,
    )
    places = np.flatnonzero(whole.loads[layout_of(whole).owner, trait])
    rows = np.vstack([batch.rows[:, places] for batch in draws.batches()])
    with_lambda = np.column_stack([rows, np.zeros(len(rows))])
    found = Draws(design, ParameterDraws(design, with_lambda).stacked())
    found.is_bank = draws.is_bank
    return found
