"""The true values behind a fit to a simulated cohort."""

import xarray as xr

from hmirt_dask._errors import InputError
from hmirt_dask._model.design import Design
from hmirt_dask._model.items.families import FAMILIES
from hmirt_dask._model.labels import Label, labels
from hmirt_dask._store.fit import cohort_of, design_of


def true_values(fit: xr.DataTree) -> dict[Label, float]:
    """By the fit's labels. Empty unless its cohort is simulated and is still where it was."""
    try:
        truth = cohort_of(fit).about.get("truth")
    except (InputError, OSError):
        return {}
    if not truth:
        return {}
    true, fitted = Design.from_json(truth["design"]), design_of(fit)
    values = {
        label: value
        for kind, names in labels(true).items()
        for label, value in zip(names, truth["parameters"][kind], strict=True)
    }
    # A category that nobody reached is not in the fit, which shifts the later steps.
    true_codes = dict(zip(true.items, true.codes, strict=True))
    true_kinds = dict(zip(true.items, true.kinds, strict=True))
    unknown = set(fitted.items if true.link != fitted.link else ())
    for item, codes, kind in zip(fitted.items, fitted.codes, fitted.kinds, strict=True):
        known = true_codes.get(item, codes)
        # With partial credit, a category less in the middle makes it another curve.
        gap = not FAMILIES[kind].ordered and not any(
            codes == known[k:][: len(codes)] for k in range(len(known))
        )
        if (codes[0] < codes[1]) != (known[0] < known[1]) or true_kinds.get(item) != kind or gap:
            unknown.add(item)
        elif codes != known:
            steps = [Label("threshold", item, None, k) for k in range(1, len(known))]
            below = {c: values.pop(s, None) for c, s in zip(known[1:], steps, strict=True)}
            for step, code in enumerate(codes[1:], 1):
                if (value := below.get(code)) is not None:
                    values[steps[0]._replace(step=step)] = value
    return {label: value for label, value in values.items() if label.item not in unknown}
