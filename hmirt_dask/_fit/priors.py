"""Which item priors a fit runs with, and a warning where fixed ones will mislead."""

import json
from typing import Any

from hmirt_dask._errors import log, some
from hmirt_dask._model.design import Design
from hmirt_dask._model.model import Model
from hmirt_dask._model.pools import collapsing


def settled(model: Model, sampler: str | None, stored: dict[str, Any] | None) -> Model:
    """The paper's sampler learns no priors, and nor does a resumed fit that began without."""
    began_fixed = stored and not Design.from_json(json.loads(stored["design"])).priors.learnt
    return model._with_fixed_priors() if sampler == "paper" or began_fixed else model


def warn_of_collapse(design: Design, subjects: int, sampler: str | None) -> None:
    if traits := collapsing(design, subjects):
        cure = "leave `a` and `learn` out of [priors]"
        log.warning(
            "The slopes' prior is fixed and wide, and there are many items for %s subjects: %s. "
            "The scale will collapse: slopes come out too large, and scores too close together "
            "with intervals that are too narrow. To learn the priors instead, %s.",
            f"{subjects:,}",
            some([f"{count:,} on {trait}" for trait, count in traits.items()]),
            f"use another sampler than paper, and {cure}" if sampler == "paper" else cure,
        )
