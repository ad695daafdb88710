"""Which sampler suits a fit, and what to say before it takes a slow way.

docs/model.md gives the rule, and docs/performance.md the times.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hmirt_dask._analyses.findings.influence import find_outliers
from hmirt_dask._engine import Engine
from hmirt_dask._errors import InputError, counted, log, some
from hmirt_dask._fit.options import Options
from hmirt_dask._model.design import Design
from hmirt_dask._posterior.quadrature import obstacle
from hmirt_dask._progress import duration
from hmirt_dask._results.wording import finding_message
from hmirt_dask._samplers.protocol import Setup
from hmirt_dask._store.background import Column, spans
from hmirt_dask._store.cohort import Cohort

if TYPE_CHECKING:
    from hmirt_dask._fit.conditional import ConditionalSampler
    from hmirt_dask._samplers.hamiltonian.sampler import HamiltonianSampler
    from hmirt_dask._samplers.marginal.sampler import MarginalSampler

_CLASS_SUBJECTS = 250
_CLASS_VALUES = 150
_CLASS_TRAITS = 8
"""Up to these, Hamiltonian steps take about as long as `fast`, and spare it most of a minute of
compiling. Every item's values count, free or fixed."""

_CLASS_SUBJECTS_GUESSING = 40
"""A U-shaped item with guessing has a falling and a rising mode. Hamiltonian steps cross between
them as often as `fast` does for so many subjects, but may never cross for 250."""

_EASE_IF_FIXED = 16
"""With all items fixed on one trait, the sheets' likelihoods are worked out only once."""

_FEWEST_SUBJECTS = 10_000
"""On one real test the samplers are level at 6,000 to 8,000, unless the surrogate is rough, as it
often is there. On several tests the search costs more."""

_FEWEST_ANSWERS = 2_000
"""To the median item. With fewer, most items' posteriors are too wide for the surrogate."""

_MANY_CORRELATED = 10
_ANSWERS_A_VALUE = 3
"""`fast` mixes slowly among so many correlated traits. So the marginal sampler is then worth trying
if the median item has this many answers for each free value."""

_QUICK_VALUES = 1_500
_MOST_VALUES = 5_000
_MOST_CATEGORIES = 64
"""The driver's matrices are square in the free values, and in each item's."""

_SECONDS_A_RESPONSE = 6e-9
"""In an iteration of one chain of `fast`, as docs/performance.md has it."""

_LONG = 1800.0
"""Seconds of sampling that deserve a warning."""

_NOTABLE = 0.02
"""One sheet that makes up this share of a cohort, by copies or by weight, can bend the items."""

_LOOKED_AT = 20_000
_LONG_SHEET = 20
"""Copies are sought among so many sheets. Shorter ones are often alike by chance."""


def sampler_for(
    options: Options,
) -> "type[ConditionalSampler | HamiltonianSampler | MarginalSampler]":
    """Only that one is imported, since a small fit would feel the time of the others."""
    if options.hamiltonian:
        from hmirt_dask._samplers.hamiltonian.sampler import HamiltonianSampler

        return HamiltonianSampler
    if options.sampler == "marginal":
        from hmirt_dask._samplers.marginal.sampler import MarginalSampler

        return MarginalSampler
    from hmirt_dask._fit.conditional import ConditionalSampler

    return ConditionalSampler


def is_class(design: Design, subjects: int) -> bool:
    """Whether the marginal sampler would take Hamiltonian steps."""
    values = int((design.categories + design.guessing).sum())
    if design.regression.columns or design.free_shape:
        return False
    may_be_bimodal = design.free_slope & ~design.rising_slope & design.guessing[:, None]
    if may_be_bimodal.any() and subjects > _CLASS_SUBJECTS_GUESSING:
        return False
    if len(design.traits) == 1:
        ease = _EASE_IF_FIXED if design.fixed_item.all() else 1
        return subjects <= ease * _CLASS_SUBJECTS and values <= ease * _CLASS_VALUES
    return (
        subjects <= _CLASS_SUBJECTS
        and values <= _CLASS_VALUES
        and len(design.traits) <= _CLASS_TRAITS
        and (design.graph.is_forest or len(design.correlated) == len(design.traits) == 2)
        and int(design.loads.sum(axis=1).max()) == 1
        and not design.regression.linked
    )


def refused(design: Design, reason: str, suspects: Sequence[str] = ()) -> InputError:
    refusal = f"The marginal sampler cannot do this fit: {reason}."
    remedy = "Use --sampler fast."
    if design.free_shape:
        remedy = 'No other takes shape = "free", so change that, or remove it from [population].'
    return InputError(" ".join([refusal, *suspects, remedy]))


def check_shape(design: Design, sampler: str | None) -> None:
    """A free shape is fitted on the marginal sampler's grid, or not at all."""
    if sampler in ("fast", "paper"):
        raise InputError(
            f'The {sampler} sampler knows only normal populations, and cannot fit shape = "free". '
            "Leave out --sampler, or use marginal."
        )
    if reason := obstacle(design) or (design.regression.clusters and "it has clusters"):
        raise InputError(
            f'[population] shape = "free" cannot go with this model, since {reason}. Change that, '
            "or remove the shape."
        )


def check_paper(design: Design) -> None:
    """Its blocks need a normal X behind every response, and a regression for each item and λ."""
    keys = {
        f'link = "{design.link}"': design.link != "probit",
        "partial_credit": design.partial.any(),
        "equal_slopes": design.tied.any(),
        "a trait that has several parents": design.graph.shared.any(),
        "a residual correlation": design.graph.is_residual.any(),
    }
    if used := [key for key, is_used in keys.items() if is_used]:
        raise InputError(
            f"The paper sampler cannot fit a model with {' and '.join(used)}. Leave out --sampler, "
            "or use fast or marginal."
        )


def refusal(design: Design, options: Options) -> str | None:
    """Why the marginal sampler cannot do this fit at all, as a clause."""
    if design.regression.clusters and (no_grid := obstacle(design)):
        return f"the model has clusters, and {no_grid}"
    if options.scores == "chain":
        return "--scores chain needs chains of the subjects' traits, which it does not have"
    if (values := _free_values(design)) > _MOST_VALUES:
        return f"it takes at most {_MOST_VALUES:,} free item parameters, and here are {values:,}"
    if design.categories[~design.fixed_item].max(initial=0) > _MOST_CATEGORIES:
        return f"an item has more than {_MOST_CATEGORIES} categories"
    return None


def doubt(design: Design, options: Options, subjects: int, answers: np.ndarray) -> str | None:
    """Why `fast` is the better choice, as a clause. `answers` (item,) are among the `subjects`."""
    # Lengths that are given for a small fit were meant for `fast`.
    has_no_free_item = design.fixed_item.all() and not obstacle(design)
    if options.until_converged and (has_no_free_item or is_class(design, subjects)):
        return refusal(design, options)
    has_many_pairs = len(design.correlated) >= _MANY_CORRELATED and (
        np.median(answers) >= _ANSWERS_A_VALUE * (_free_values(design) + len(design.pairs))
    )
    if subjects < _FEWEST_SUBJECTS and not has_many_pairs:
        return f"there are fewer than {_FEWEST_SUBJECTS:,} subjects"
    if refused := refusal(design, options):
        return refused
    if np.median(answers) < _FEWEST_ANSWERS and not has_many_pairs:
        return f"most items have fewer than {_FEWEST_ANSWERS:,} answers"
    if _free_values(design) > _QUICK_VALUES:
        return f"there are more than {_QUICK_VALUES:,} free item parameters"
    if design.regression.rows * design.n_first > _QUICK_VALUES:
        return f"[population] has more than {_QUICK_VALUES:,} coefficients"
    return None


def _free_values(design: Design) -> int:
    sizes = design.loads.sum(axis=1) + design.categories - 1 + design.guessing
    return int(sizes[~design.fixed_item].sum())


def warn_of_time(setup: Setup, options: Options, engine: Engine, *, always: bool) -> None:
    """Before `fast` starts, if that will take long."""
    if setup.sampler != "fast":
        return
    threads = engine.slots()
    passes = setup.warmup / 2 + options.draws
    seconds = _SECONDS_A_RESPONSE * sampler_for(options).demands(setup).responses * passes / threads
    if always or seconds > _LONG:
        log.warning(
            "Expect about %s on %s, and more if it is slow to converge. --sample N calibrates on a "
            "part in less time, and still scores everyone.",
            duration(seconds),
            counted(threads, "thread"),
        )


def suspects(design: Design, cohort: Cohort) -> list[str]:
    """A sentence for each kind of row that can give a posterior an extreme shape."""
    found = [_copies(design, cohort), _heavy(design, cohort)]
    outliers = find_outliers(design, cohort)
    return [*filter(None, found), *(str(finding_message(one)) for one in outliers)]


def _copies(design: Design, cohort: Cohort) -> str | None:
    read = cohort.reader(design.items, design.codes)
    rows = np.arange(0, cohort.size, -(-cohort.size // _LOOKED_AT))
    sheets = read(rows)
    is_long = (sheets < design.categories).sum(axis=1) >= _LONG_SHEET
    _, kind, counts = np.unique(sheets[is_long], axis=0, return_inverse=True, return_counts=True)
    if counts.max(initial=0) < max(_NOTABLE * len(rows), 10):
        return None
    ids = [cohort.subjects(row, row + 1)[0] for row in rows[is_long][kind == counts.argmax()][:3]]
    return (
        f"{counts.max() / len(rows):.0%} of the sheets are exactly alike, as when one letter is "
        f"marked throughout: those of {some(ids)} and others. If they are no real attempts, leave "
        "them out of the fit and score them afterwards."
    )


def _heavy(design: Design, cohort: Cohort) -> str | None:
    if not (name := design.regression.weight_column):
        return None
    column = Column(cohort, name, "[population] weight")
    weights = np.concatenate([column.weights(*span) for span in spans(cohort)])
    row = int(weights.argmax())
    if (share := weights[row] / weights.sum()) < max(_NOTABLE, 10 / len(weights)):
        return None
    return (
        f'The subject "{cohort.subjects(row, row + 1)[0]}" has {share:.0%} of all the weight in '
        f'"{name}", with {weights[row]:g}. If that is a slip, correct it and fit again.'
    )
