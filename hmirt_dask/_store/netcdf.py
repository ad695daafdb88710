"""Results that netCDF takes. It lacks some of Zarr's types, and boolean or nested attributes."""

import json
from collections.abc import Callable
from functools import wraps
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr


class Dataset(xr.Dataset):
    """A Dataset like any other, whose `to_netcdf` works. It prints under xarray's own name."""

    __slots__ = ()

    def to_netcdf(self, *args: Any, **options: Any) -> Any:
        """As xarray's. Boolean attributes become 1 and 0, and nested ones JSON."""
        return _plain(self).to_netcdf(*args, **options)


class StoredTree(xr.DataTree):
    """A fit or some scores: a DataTree like any other, whose `to_netcdf` works."""

    __slots__ = ()

    def to_netcdf(self, *args: Any, **options: Any) -> Any:
        """As xarray's. Boolean attributes become 1 and 0, and nested ones JSON."""
        groups = {node.relative_to(self): _plain(node.to_dataset()) for node in self.subtree}
        return xr.DataTree.from_dict(groups).to_netcdf(*args, **options)


def with_netcdf(function: Callable[..., Any]) -> Callable[..., Any]:
    """A public function, which returns our `Dataset` in the place of xarray's."""

    @wraps(function)
    def public(*args: Any, **options: Any) -> Any:
        result = function(*args, **options)
        if type(result) is xr.Dataset:
            result.__class__ = Dataset
        return result

    return public


def _plain(group: xr.Dataset) -> xr.Dataset:
    """Without the mark of a store, since the copy is for other programs."""
    attrs = {key: _attribute(value) for key, value in group.attrs.items() if key != "hmirt_kind"}
    plain = xr.Dataset(group.data_vars, group.coords, attrs).drop_encoding()
    for name, variable in group.variables.items():
        if variable.dtype.kind == "T" or variable.dtype == np.float16:
            kind = object if variable.dtype.kind == "T" else np.float32
            plain[name] = variable.dims, variable.values.astype(kind), variable.attrs
    return plain


def _attribute(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return int(value)  # As text, "false" would be true.
    if isinstance(value, str | Real | np.ndarray):
        return value
    return json.dumps(value)
