"""Which sampler suits a fit. docs/model.md gives the rule, and docs/performance.md the times."""

from collections.abc import Sequence

import numpy as np

from hmirt_dask._errors import InputError
from hmirt_dask._fit.options import Options
from hmirt_dask._model.design import Design
from hmirt_dask._posterior.quadrature import obstacle

_FEWEST_SUBJECTS = 10_000
"""Below this, `fast` takes seconds, and the surrogate is often rough."""

_FEWEST_ANSWERS = 2_000
"""To the median item. With fewer, most items' posteriors are too wide for the surrogate."""

_QUICK_VALUES, _MOST_VALUES, _MOST_CATEGORIES = 1_500, 5_000, 64
"""The driver's matrices are square in the free values, and in each item's."""


def refused(reason: str, suspects: Sequence[str] = ()) -> InputError:
    refusal = f"The marginal sampler cannot do this fit: {reason}."
    return InputError(" ".join([refusal, *suspects, "Use --sampler fast."]))


def check_paper(design: Design) -> None:
    """Its blocks need a normal X behind every response, and a regression for each item."""
    keys = {
        'link = "logit"': design.link == "logit",
        "partial_credit": design.partial.any(),
        "equal_slopes": design.tied.any(),
    }
    if used := [key for key, is_used in keys.items() if is_used]:
        raise InputError(
            f"The paper sampler cannot fit a model with {' and '.join(used)}. Leave out --sampler, "
            "or use fast or marginal."
        )


def refusal(design: Design, options: Options) -> str | None:
    """Why the marginal sampler cannot do this fit at all, as a clause."""
    if design.correlated:
        return "the model has `correlated` traits"
    if options.scores == "chain":
        return "--scores chain needs chains of the subjects' traits, which it does not have"
    if (values := _free_values(design)) > _MOST_VALUES:
        return f"it takes at most {_MOST_VALUES:,} free item parameters, and here are {values:,}"
    if design.categories[~design.fixed_item].max(initial=0) > _MOST_CATEGORIES:
        return f"an item has more than {_MOST_CATEGORIES} categories"
    return obstacle(design)


def doubt(design: Design, options: Options, subjects: int, answers: np.ndarray) -> str | None:
    """Why `fast` is the better choice, as a clause. `answers` (item,) are among the `subjects`."""
    if subjects < _FEWEST_SUBJECTS:
        return f"there are fewer than {_FEWEST_SUBJECTS:,} subjects"
    if refused := refusal(design, options):
        return refused
    if design.regression.clusters:
        return "the model has clusters"
    if np.median(answers) < _FEWEST_ANSWERS:
        return f"most items have fewer than {_FEWEST_ANSWERS:,} answers"
    if _free_values(design) > _QUICK_VALUES:
        return f"there are more than {_QUICK_VALUES:,} free item parameters"
    if design.regression.rows * design.n_first > _QUICK_VALUES:
        return f"[population] has more than {_QUICK_VALUES:,} coefficients"
    return None


def _free_values(design: Design) -> int:
    sizes = design.loads.sum(axis=1) + design.categories - 1 + design.guessing
    return int(sizes[~design.fixed_item].sum())
