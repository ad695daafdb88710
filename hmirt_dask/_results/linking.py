"""A link's error in words, for the summary, `estimate` and the report."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from hmirt_dask._analyses.findings.linking import LinkingError, linking_errors
from hmirt_dask._errors import some
from hmirt_dask._messages import tr
from hmirt_dask._store.fit import design_of

_MOST_TRAITS = 15


def linking_text(fit: xr.DataTree, units: Sequence[float] | None = None) -> str:
    """In the points of a scale with these `units` by trait. Empty if no fixed items link it."""
    design = design_of(fit)
    errors = linking_errors(fit)
    sentences = []
    if known := [error for error in errors if error.mean is not None]:
        unit = dict(zip(design.traits, units or np.ones(len(design.traits)), strict=True))
        listed = some([_of_trait(error, unit[error.trait]) for error in known], _MOST_TRAITS)
        sentences.append(
            tr(
                "Linking error: {traits}. Other anchors would move the cohort by about that much. "
                "No other error here includes it, so add it in quadrature to compare with the "
                "earlier scale.",
                traits=listed,
            )
        )
    if unknown := [error.trait for error in errors if error.mean is None]:
        sentences.append(
            tr("The linking error of {traits} takes three anchors to tell.", traits=some(unknown))
        )
    return " ".join(sentences)


def _of_trait(error: LinkingError, unit: float) -> str:
    mean, sd = unit * np.array([error.mean, error.sd], float)
    fields = {"trait": error.trait, "anchors": error.anchors, "mean": mean}
    if np.isnan(sd):
        return tr("{mean:.3f} in the mean of {trait} ({anchors:,} anchors)", **fields)
    return tr(
        "{mean:.3f} in the mean of {trait} and {sd:.3f} in its SD ({anchors:,} anchors)",
        sd=sd,
        **fields,
    )
