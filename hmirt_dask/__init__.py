"""Hierarchical multidimensional IRT for very large exams, on Dask.

The names in `__all__` and the module `hmirt_dask.plots` are the public interface. They are
imported on first use, so that the command line starts at once.
"""

from importlib import import_module

from hmirt_dask._errors import InputError
from hmirt_dask._version import __version__

_HOMES = {
    "Model": "_model.model",
    "audit_enem": "_sources.enem",
    "compare": "_checks",
    "export": "_results.export",
    "fit": "_fitting",
    "import_enem": "_sources.enem",
    "import_table": "_sources.table",
    "item_fit": "_checks",
    "open_fit": "_store.fit",
    "person_fit": "_checks",
    "report": "_report",
    "score": "_scoring",
    "simulate": "_sources.simulate",
    "simulate_enem_files": "_sources.enem.example",
    "structure": "_checks",
    "summary": "_results.summary",
    "trait_summary": "_results.traits",
}
__all__ = ["InputError", "__version__", *_HOMES]


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
