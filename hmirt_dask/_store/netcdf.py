"""Stores in memory that netCDF takes. It lacks some of Zarr's types, and nested attributes."""

import json
from typing import Any

import numpy as np
import xarray as xr


class StoredTree(xr.DataTree):
    """A fit or some scores: a DataTree like any other, whose `to_netcdf` works."""

    __slots__ = ()

    def to_netcdf(self, *args: Any, **options: Any) -> Any:
        """As xarray's. Attributes that netCDF has no type for become JSON."""
        groups = {node.relative_to(self): _plain(node.to_dataset()) for node in self.subtree}
        return xr.DataTree.from_dict(groups).to_netcdf(*args, **options)


def _plain(group: xr.Dataset) -> xr.Dataset:
    """Without the mark of a store, since the copy is for other programs."""
    plain = group.drop_encoding()
    for name, variable in group.variables.items():
        if variable.dtype.kind == "T" or variable.dtype == np.float16:
            kind = object if variable.dtype.kind == "T" else np.float32
            plain[name] = variable.dims, variable.values.astype(kind), variable.attrs
    plain.attrs = {
        key: value if type(value) in (str, int, float) else json.dumps(value)
        for key, value in group.attrs.items()
        if key != "hmirt_kind"
    }
    return plain
