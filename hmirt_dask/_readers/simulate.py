"""Simulated cohorts of any size: from any model, the paper's studies or an exam like Enem."""

import os
import secrets
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._files import PathLike
from hmirt_dask._model import labels, values
from hmirt_dask._model.binding import Spec, build_design, directed, select
from hmirt_dask._model.design import MISSING, Design, Parameters
from hmirt_dask._model.fixed import CurveOptions, fixed_item, read_fixed
from hmirt_dask._model.hierarchy import Edge
from hmirt_dask._model.items.families import FAMILIES
from hmirt_dask._model.model import Model, as_model
from hmirt_dask._model.shapes import TERMS, Shape
from hmirt_dask._model.values import MAX_CATEGORIES, NameMatcher, is_wild
from hmirt_dask._progress import progress as show_progress
from hmirt_dask._store.cohort import CHUNK
from hmirt_dask._store.cohort_writer import CohortWriter
from hmirt_dask._store.location import check_output, scratch_path

_SUBJECTS = 1_000
Items = dict[str, dict[str, Any]]
"""Item name -> its table under [fixed.items]."""

PRESETS = {
    "paper-1": 500,
    "paper-2": 2_000,
    **{f"paper-{k}": 5_000 for k in range(3, 8)},
    "paper-8": 10_000,
    "enem": 44_000,
    "enem-simple": 44_000,
}

_LAMBDA = (0.95, 0.90, 0.85, 0.80, 0.75)
_ENEM_LAMBDA = {"CH": 0.980, "CN": 0.964, "LC": 0.936, "MT": 0.892, "essay": 0.686}
_ENEM_TWO_TRAITS: Items = {
    "CH018": {"a": {"CH": 0.91, "LC": 0.31}, "b": 1.44, "c": 0.24},
    "CH043": {"a": {"CH": 0.63, "LC": 0.40}, "b": 1.52, "c": 0.21},
    "CN084": {"a": {"CN": 1.00, "MT": 0.73}, "b": 3.35, "c": 0.08},
    "CN086": {"a": {"CN": 0.65, "MT": 1.07}, "b": 4.66, "c": 0.09},
    "MT156": {"a": {"LC": 0.24, "MT": 2.23}, "b": 5.28, "c": 0.21},
    "COMP1": {"a": {"LC": 0.20, "essay": 1.31}},
}
_PER_TEST = 45
_MILDER = 0.5
_MOST_BETA = 20
"""A random shape's parameters have this SD, and given ones are within these limits."""


def simulate(
    model: Model | PathLike,
    *,
    subjects: int | None = None,
    seed: int | None = None,
    out: PathLike | None = None,
    items: Mapping[str, int] | None = None,
    truth: Mapping[str, Any] | None = None,
    missing: float = 0.0,
    overwrite: bool = False,
    progress: bool = True,
) -> xr.Dataset:
    """Simulate a cohort that carries its model, its true parameters and `true_<trait>` columns.

    Parameters
    ----------
    model : str, Model or path
        A preset ("paper-1" to "paper-8", "enem", "enem-simple"), a `Model` or a model file.
    subjects : int, optional
        By default the preset's own number, or 1,000. The true parameters do not depend on it, and
        a smaller cohort is the start of a larger one.
    seed : int, optional
        By default one is drawn, and logged.
    out : path or URL, optional
        Where to store the cohort. By default a temporary folder, removed at exit.
    items : mapping, optional
        For a model: item name -> number of categories. Needed for the names behind its patterns
        and for graded items; an item that it does not list is dichotomous.
    truth : mapping, optional
        For a model: true values, in the form of its `fixed`, that stay free in a fit.
        `{"correlation": {"x": {"y": 0.5}}}` gives those of its `correlated` traits, or of their
        residuals. `{"shape": {"x": [0.5, -0.2]}}` gives the first parameters of a free shape, as a
        summary lists them. Whatever neither gives is drawn at random.
    missing : float
        The share of responses to delete, completely at random.
    overwrite : bool
        Replace `out` if it exists.
    progress : bool
        Show progress on standard error.

    Returns
    -------
    xarray.Dataset
        The cohort: `responses` by `subject` and `item`, and each subject's `true_<trait>`.

    Notes
    -----
    "paper-1" to "paper-3" have four tests of 45 items under a general trait, and 500, 2,000 and
    5,000 subjects. "paper-4" to "paper-7" fix those items; λ is fixed at 0 in 4, and is truly 0 in
    5 and 1 in 6. "paper-8" has 10,000 subjects, guessing, five graded items and 17 items on two
    traits. "enem" has 44,000, with the paper's λ and its six items on two traits, which
    "enem-simple" puts on one.

    Examples
    --------
    >>> model = hm.Model({"skill": ["q1", "q2", "essay"]})
    >>> cohort = hm.simulate(model, items={"essay": 4}, subjects=50, seed=1, progress=False)
    >>> cohort["responses"].shape, cohort["true_skill"].shape
    ((50, 3), (50,))
    """
    if seed is None:
        seed = secrets.randbits(32)
        log.info("Simulating with seed %d.", seed)
    seed = values.whole(seed, "The seed", 0, 2**63 - 1)
    missing = values.number(missing, "The share of missing responses", 0, 1)
    random = np.random.default_rng([seed, 0])
    related = shapes = None
    if isinstance(model, str) and model in PRESETS:
        if items is not None or truth is not None:
            raise InputError(f"The preset {model} has its own items and truth. Pass a Model.")
        about = {"preset": model}
        size = PRESETS[model]
        true_model, fitted = preset(model, random)
        true_spec = true_model._spec
    else:
        if isinstance(model, str) and not any(mark in model for mark in "./\\"):
            raise InputError(
                f'There is no preset "{model}".{values.hint(model, PRESETS)} '
                f"Choose one of {', '.join(PRESETS)}, or give the path of a model file."
            )
        if out is not None and isinstance(model, str | os.PathLike):
            check_output(out, overwrite, model)
        about = {}
        size = _SUBJECTS
        fitted = as_model(model)
        truth = values.table(truth, "truth")
        related = truth.pop("correlation", None)
        shapes = truth.pop("shape", None)
        true_spec = _complete(fitted._spec, items, truth, random)
    if subjects is not None:
        size = values.whole(subjects, "The number of subjects", 1, 2**31 - 1)
    design, true = _true_design(true_spec, fitted._spec)
    true.rho = _true_correlations(related, design, random)
    _set_shared_lambdas(design, true, true_spec.fixed_lambda, random)
    true.shapes = _true_shapes(shapes, design, random)
    ascending = [sorted(codes) for codes in design.codes]

    with (
        CohortWriter(
            out or scratch_path("cohort.zarr"), design.items, overwrite=overwrite
        ) as writer,
        show_progress("Simulating", size, show=progress) as advance,
    ):
        for start, theta, responses in _chunks(design, true, size, seed, missing):
            ids = np.arange(start + 1, start + len(responses) + 1).astype(np.dtypes.StringDType())
            columns = {f"true_{t}": row for t, row in zip(design.traits, theta, strict=True)}
            writer.append(ids, responses, columns)
            advance(writer.size)
        parameters = {kind: v.tolist() for kind, v in labels.pack(design, true).items()}
        stored = {"seed": seed, "truth": {"design": design.to_json(), "parameters": parameters}}
        cohort = writer.finish(ascending, model=fitted.to_toml(), about=about | stored)
    return cohort.to_xarray()


def _complete(spec: Spec, items: Any, truth: Any, random: np.random.Generator) -> Spec:
    """`spec` with every item and only parent's λ fixed: as given, or else at random values."""
    counts = {
        item: values.whole(count, f'The number of categories of "{item}"', 2, MAX_CATEGORIES)
        for item, count in values.table(items, "items (name -> number of categories)").items()
    }
    try:
        options = CurveOptions(spec.link, spec.partial_credit)
        given = read_fixed(truth, spec.items, spec.parents, options)
    except InputError as error:
        raise InputError(f"truth, which has the form of [fixed]: {error}") from None
    known = spec.fixed_items | given.items
    spec = replace(spec, partial_credit=given.partial_credit)
    entries = [entry for patterns in spec.items.values() for entry in patterns]
    named = NameMatcher([*counts, *known])
    columns = NameMatcher([*named.names, *(entry for entry in entries if not is_wild(entry))])
    if unknown := [entry for entry in entries if is_wild(entry) and not named.match(entry)]:
        raise InputError(
            f'To simulate, the items behind the pattern "{unknown[0]}" need names. List them in '
            "the model, or in Python pass items={name: number of categories, ...}."
        )
    spec = replace(spec, exclude=tuple(p for p in spec.exclude if columns.match(p)))
    traits = select(spec, columns.names)
    excluded = columns.match_all(spec.exclude)
    if stray := [item for item in counts if item not in traits and item not in excluded]:
        raise InputError(f'The item "{stray[0]}" is under no trait of the model.')
    guessing = columns.chosen(spec.guessing)
    equal = columns.chosen(spec.equal_slopes)
    shared = {t: a for item in known if item in equal for t, a in known[item].a.items()}
    true_items = {}
    for item, listed in traits.items():
        drawn = _random_item(random, listed, counts.get(item, 2), item in guessing)
        del drawn["codes"]  # So that `reverse` may turn them.
        if item in equal:
            drawn["a"] = {t: shared.setdefault(t, a) for t, a in drawn["a"].items()}
        true = known.get(item) or fixed_item(drawn, item, listed, spec.link, False)
        true_items[item] = true
        if counts.get(item, len(true.cuts) + 1) != len(true.cuts) + 1:
            raise InputError(
                f'The item "{item}" has {counts[item]} categories in `items`, but '
                f"{len(true.cuts) + 1} by its given values."
            )
    rising = columns.chosen(spec.rising) - set(spec.fixed_items)
    if falling := [i for i, f in true_items.items() if i in rising and min(f.a.values()) < 0]:
        log.warning(
            "The true slopes of %s are below 0, which `rising` bars a fit from finding.",
            some(falling),
        )
    lam = {(t, p[0]): random.uniform(0.6, 0.95) for t, p in spec.parents.items() if len(p) == 1}
    lam |= spec.fixed_lambda | given.lambdas
    return replace(spec, fixed_items=true_items, fixed_lambda=lam)


def _true_correlations(given: Any, design: Design, random: np.random.Generator) -> np.ndarray:
    """(pair,) from trait -> other trait -> correlation: for every pair of a set, or for none."""
    place = "truth: correlation"
    sets = design.graph.sets
    if given is not None and not sets:
        raise InputError(f"{place} needs a model that names its traits as `correlated`.")
    mates = {design.traits[t]: [design.traits[s] for s in found] for found in sets for t in found}
    known = np.full((len(design.traits),) * 2, np.nan)
    for trait, others in values.table(given, place, list(mates)).items():
        for other, value in values.table(others, f"{place} of {trait}", mates[trait]).items():
            value = values.number(value, f"{place} of {trait} and {other}", -1, 1)
            s = design.traits.index(trait)
            t = design.traits.index(other)
            if abs((1.0 if s == t else known[s, t]) - value) > 0:
                raise InputError(f"{place} of {trait} and {other} cannot be two numbers.")
            known[s, t] = known[t, s] = value
    for members in sets:
        block = np.ix_(members, members)
        if np.isnan(known[block]).all():
            is_root = design.graph.roots[members[0]]
            loadings = random.uniform(*((0.5, 0.9) if is_root else (0.4, 0.7)), len(members))
            known[block] = np.outer(loadings, loadings)
        known[members, members] = 1.0
        for s, t in np.argwhere(np.isnan(known[block])):
            lacking = " and ".join(design.traits[members[k]] for k in (s, t))
            raise InputError(f"{place} lacks {lacking}. Give every pair.")
        if np.linalg.eigvalsh(known[block]).min() < -1e-9:
            raise InputError(f"{place}: no traits can have these correlations all at once.")
    return known[*design.pairs.T]


def _set_shared_lambdas(
    design: Design, true: Parameters, given: Mapping[Edge, float], random: np.random.Generator
) -> None:
    """Fill in the λ on several parents that are not `given`. They share what variance is left."""
    graph = design.graph
    for t in np.flatnonzero(graph.shared)[::-1]:
        edges = graph.edges_of[t]
        parents = graph.parent[edges]
        among = design.correlation(true)[np.ix_(parents, parents)]
        lam = true.lam[edges]
        explained = lam @ among @ lam
        if explained > 1 + 1e-9:
            raise InputError(
                f'truth: these λ give "{design.traits[t]}" a variance of {explained:.2f} or more, '
                "and every trait has 1. Lower them, or the correlations of its parents."
            )
        drawn = random.uniform(0.5, 1, len(edges))
        drawn *= [(design.traits[t], design.traits[p]) not in given for p in parents]
        if drawn.any():
            room = random.uniform(0.6, 0.95) * (1 - np.sqrt(explained))
            true.lam[edges] += room * drawn / np.sqrt(drawn @ among @ drawn)


def _true_shapes(given: Any, design: Design, random: np.random.Generator) -> np.ndarray:
    """`Parameters.shapes`, from trait -> its first few parameters. The others are then 0."""
    roots = [design.traits[t] for t in design.shaped]
    if given is not None and not roots:
        raise InputError('truth: shape needs a model with shape = "free" under [population].')
    beta = {root: _MILDER * random.standard_normal(TERMS) for root in roots}
    for root, listed in values.table(given, "truth: shape", roots).items():
        place = f"truth: shape of {root}"
        numbers = [
            values.number(x, place, -_MOST_BETA, _MOST_BETA) for x in values.sequence(listed)
        ]
        if len(numbers) > TERMS:
            raise InputError(f"{place} takes at most {TERMS} numbers, not {len(numbers)}.")
        beta[root] = np.pad(np.array(numbers, float), (0, TERMS - len(numbers)))
    return np.ravel([Shape(own).entries for own in beta.values()])


def _true_design(true: Spec, fitted: Spec) -> tuple[Design, Parameters]:
    """The generating design with nothing fixed, so that every true value has a label."""
    items = true.fixed_items
    codes = {item: f.codes or tuple(range(len(f.cuts) + 1)) for item, f in items.items()}
    codes = directed(codes, items, true.reverse)
    design = build_design(true, codes, {item: list(f.a) for item, f in items.items()}, items, set())
    named = NameMatcher(items).chosen(fitted.guessing)
    free = replace(
        design,
        guessing=design.guessing | (np.isin(design.items, list(named)) & ~design.graded),
        fixed_item=np.zeros_like(design.fixed_item),
        fixed_lam=np.zeros_like(design.fixed_lam),
    )
    return free, design.blank()


def _chunks(
    design: Design, true: Parameters, size: int, seed: int, missing: float
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each chunk's first row, θ (trait, subject) and the ranks of the codes (subject, item).

    Every trait and item has its own stream, so that a subject's draws do not depend on `size`.
    """

    def streams(purpose: int, count: int) -> list[np.random.Generator]:
        return [np.random.default_rng([seed, purpose, k]) for k in range(count)]

    residuals = streams(1, len(design.traits))
    noise = streams(2, len(design.items))
    guessing_streams = streams(3, len(design.items))
    deletion_streams = streams(4, len(design.items))
    for start in range(0, size, CHUNK):
        n = min(CHUNK, size - start)
        eps = np.array([stream.standard_normal(n) for stream in residuals])
        theta = design.traits_from(true, eps)
        responses = np.zeros((len(design.items), n), np.uint8)
        for i, row in enumerate(responses):
            eta = np.sum([true.a[i, q] * theta[q] for q in np.flatnonzero(design.loads[i])], axis=0)
            cuts = true.cuts[i, design.has_cut[i]]
            row[:] = FAMILIES[design.kinds[i]].sample(eta, cuts, noise[i])
            if true.c[i]:
                row |= guessing_streams[i].random(n) < true.c[i]
            if design.codes[i][0] > design.codes[i][1]:
                row[:] = design.categories[i] - 1 - row
            if missing:
                row[deletion_streams[i].random(n) < missing] = MISSING
        yield start, theta, responses.T


def preset(name: str, random: np.random.Generator) -> tuple[Model, Model]:
    """The true model, with every item and λ fixed, and the model to fit."""
    is_enem = name in ("enem", "enem-simple")
    if is_enem:
        items = _enem_items(random, two_traits=name == "enem")
        lam = _ENEM_LAMBDA
        patterns = {area: [f"{area}*"] for area in lam} | {"essay": ["COMP*"]}
    else:
        items = _paper_items(random, complete=name == "paper-8")
        count = 5 if name == "paper-8" else 4
        values = {"paper-5": [0.0] * 4, "paper-6": [1.0] * 4}.get(name, _LAMBDA[:count])
        lam = {f"theta{q}": value for q, value in enumerate(values, 1)}
        patterns = {trait: [f"t{q}_*"] for q, trait in enumerate(lam, 1)}
    for item, table in items.items():
        for trait in table["a"]:
            if not item.startswith(patterns[trait][0][:-1]):
                patterns[trait].append(item)

    def model(fixed: Mapping[str, Any]) -> Model:
        guessing = is_enem or name == "paper-8"
        traits = {"general": list(lam)}
        priors = {"learn": is_enem}
        return Model(patterns, traits=traits, guessing=guessing, priors=priors, fixed=fixed)

    fixed: dict[str, Any] = {}
    if name in ("paper-4", "paper-5", "paper-6", "paper-7"):
        fixed["items"] = items
    if name == "paper-4":
        fixed["lambda"] = dict.fromkeys(lam, 0.0)
    return model({"items": items, "lambda": lam}), model(fixed)


def _random_item(
    random: np.random.Generator, traits: Sequence[str], categories: int, guessing: bool
) -> dict[str, Any]:
    """a ~ U(0.5, 2) on each trait, b ~ N(0, 1), c ~ U(0, 0.2); or well-spread thresholds."""
    a = {trait: random.uniform(0.5, 2) for trait in traits}
    item: dict[str, Any] = {"a": a, "codes": list(range(categories))}
    if categories == 2:
        return item | {"b": random.normal(), "c": random.uniform(0, 0.2) if guessing else 0.0}
    shares = random.uniform(0.5, 1.5, categories).cumsum()
    spread = np.hypot(1, sum(a.values()))
    return item | {"threshold": spread * ndtri(shares[:-1] / shares[-1])}


def _paper_items(random: np.random.Generator, complete: bool) -> Items:
    """Four tests; if `complete`, with guessing, five graded items and 17 two-trait ones."""
    sizes = {1: _PER_TEST, 2: _PER_TEST, 3: _PER_TEST, 4: _PER_TEST} | ({5: 5} if complete else {})
    shared = {2: 5, 3: 5, 4: 6, 5: 1} if complete else {}
    return {
        f"t{q}_{k + 1:02}": _random_item(
            random,
            [f"theta{q}", *(["theta1"] if k < shared.get(q, 0) else [])],
            categories=5 if q == 5 else 2,
            guessing=complete,
        )
        for q, size in sizes.items()
        for k in range(size)
    }


def _enem_items(random: np.random.Generator, two_traits: bool) -> Items:
    """For one seed, all but the paper's six two-trait items are the same either way."""

    def normal(mean: float, sd: float, low: float, high: float) -> float:
        while not low <= (value := random.normal(mean, sd)) <= high:
            pass
        return value

    items: Items = {}
    for k in range(4 * _PER_TEST):
        area = list(_ENEM_LAMBDA)[k // _PER_TEST]
        a = np.exp(normal(0, 0.4, np.log(0.3), np.log(2.6)))
        b = a * normal(1.1, 0.9, -1.5, 2.8)
        c = random.uniform(0.08, 0.25)
        items[f"{area}{k + 1:03}"] = {"a": {area: a}, "b": b, "c": c, "codes": [0, 1]}
    for k in range(1, 6):
        items[f"COMP{k}"] = {"a": {"essay": random.uniform(1.8, 3.2)}, "codes": range(0, 201, 20)}
    if two_traits:
        for item, table in _ENEM_TWO_TRAITS.items():
            items[item] |= table
    for k in range(1, 6):
        # On the scale of the marginal quantiles, so that the end categories are nearly empty.
        quantiles = np.linspace(-3.0, 2.4, 10) + random.uniform(-0.15, 0.15, 10)
        essay = items[f"COMP{k}"]
        essay["threshold"] = np.hypot(1, sum(essay["a"].values())) * quantiles
    return items
