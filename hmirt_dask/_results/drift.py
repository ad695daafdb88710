"""The anchors that a fit found to have drifted, as it keeps them in its attribute `drift`."""

from typing import NamedTuple

import xarray as xr

from hmirt_dask._errors import some


class Drift(NamedTuple):
    """An item in one `group` `against` another or, with neither, against its fixed values.

    The other fields are as in `dif`.
    """

    item: str
    group: str | None
    against: str | None
    shift: float
    se: float
    slope_ratio: float
    flag: str

    def __str__(self) -> str:
        change = f"{abs(self.shift):.2f} SD {'harder' if self.shift > 0 else 'easier'}"
        slope = f"{self.slope_ratio:.2f} times the slope"
        parts = [change] * (self.flag != "slope") + [slope] * ("slope" in self.flag)
        where = "" if self.group is None else f" in {self.group} than in {self.against}"
        return f"{self.item} ({', '.join(parts)}{where})"


def drifted(fit: xr.DataTree) -> list[Drift]:
    """The largest shift first."""
    found = [Drift(**entry) for entry in fit.attrs.get("drift", ())]
    return sorted(found, key=lambda drift: -abs(drift.shift))


def drift_warnings(fit: xr.DataTree) -> list[str]:
    found = drifted(fit)
    warnings = []
    if fixed := [drift for drift in found if drift.group is None]:
        warnings.append(
            f"some fixed items have drifted, beside the others: {some(fixed)}. That biases the "
            "link to the earlier scale. Leave them out of the fixed items, and fit again."
        )
    if shared := [drift for drift in found if drift.group is not None]:
        warnings.append(
            f"some items that link the groups have drifted: {some(shared)}. That biases the "
            "groups' means. Give each a column of its own in each group, or exclude it, and fit "
            "again. `hmirt dif` gives every shift."
        )
    return warnings
