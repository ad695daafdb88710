"""Nested records of arrays and numbers as the flat, named arrays of a checkpoint, and back."""

from dataclasses import is_dataclass
from typing import Any, TypeVar, get_type_hints

import numpy as np

from hmirt_dask._sampler.protocol import Arrays

T = TypeVar("T")


def flatten(record: Any, name: str) -> Arrays:
    if not _is_record(type(record)):
        return {name: np.asarray(record)}
    fields = get_type_hints(type(record))
    parts = [flatten(getattr(record, field), f"{name}.{field}") for field in fields]
    return {key: array for part in parts for key, array in part.items()}


def rebuild(kind: type[T], name: str, arrays: Arrays) -> T:
    if not _is_record(kind):
        found: Any = arrays[name] if kind is np.ndarray else arrays[name].item()
        return found
    fields = get_type_hints(kind).items()
    return kind(**{field: rebuild(inner, f"{name}.{field}", arrays) for field, inner in fields})


def _is_record(kind: type) -> bool:
    return is_dataclass(kind) or hasattr(kind, "_fields")
