"""Hierarchical multidimensional IRT for very large exams, on Dask.

The names in `__all__` and the module `hmirt_dask.plots` are the public interface. They are
imported on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from hmirt_dask._arguments import for_python as _for_python
from hmirt_dask._errors import InputError as InputError
from hmirt_dask._version import __version__ as __version__

_HOMES = {
    "Model": "_model.model",
    "audit_enem": "_readers.enem.audit",
    "compare": "_analyses.checks",
    "conversion": "_results.tables",
    "dif": "_analyses.dif",
    "estimate": "_results.estimates",
    "explain": "_results.explanation",
    "export": "_results.export",
    "fit": "_fit",
    "import_enem": "_readers.enem.importing",
    "import_table": "_readers.table",
    "item_fit": "_analyses.checks",
    "item_map": "_results.tables",
    "model_fit": "_analyses.checks",
    "open_fit": "_results.opened",
    "pair_fit": "_analyses.checks",
    "person_fit": "_analyses.checks",
    "report": "_results.report",
    "score": "_analyses.scores",
    "score_enem": "_readers.enem.scoring",
    "simulate": "_readers.simulate",
    "simulate_enem_files": "_readers.enem.generate",
    "skills": "_results.skills",
    "structure": "_analyses.checks",
    "summary": "_results.summary",
    "trait_fit": "_analyses.checks",
    "trait_summary": "_results.scores",
}

if TYPE_CHECKING:
    from hmirt_dask import plots as plots
    from hmirt_dask._analyses.checks import compare as compare
    from hmirt_dask._analyses.checks import item_fit as item_fit
    from hmirt_dask._analyses.checks import model_fit as model_fit
    from hmirt_dask._analyses.checks import pair_fit as pair_fit
    from hmirt_dask._analyses.checks import person_fit as person_fit
    from hmirt_dask._analyses.checks import structure as structure
    from hmirt_dask._analyses.checks import trait_fit as trait_fit
    from hmirt_dask._analyses.dif import dif as dif
    from hmirt_dask._analyses.scores import score as score
    from hmirt_dask._fit import fit as fit
    from hmirt_dask._model.model import Model as Model
    from hmirt_dask._readers.enem.audit import audit_enem as audit_enem
    from hmirt_dask._readers.enem.generate import simulate_enem_files as simulate_enem_files
    from hmirt_dask._readers.enem.importing import import_enem as import_enem
    from hmirt_dask._readers.enem.scoring import score_enem as score_enem
    from hmirt_dask._readers.simulate import simulate as simulate
    from hmirt_dask._readers.table import import_table as import_table
    from hmirt_dask._results.estimates import estimate as estimate
    from hmirt_dask._results.explanation import explain as explain
    from hmirt_dask._results.export import export as export
    from hmirt_dask._results.opened import open_fit as open_fit
    from hmirt_dask._results.report import report as report
    from hmirt_dask._results.scores import trait_summary as trait_summary
    from hmirt_dask._results.skills import skills as skills
    from hmirt_dask._results.summary import summary as summary
    from hmirt_dask._results.tables import conversion as conversion
    from hmirt_dask._results.tables import item_map as item_map
else:
    __all__ = ["InputError", "__version__", *_HOMES]

    def __getattr__(name: str) -> object:
        if name == "plots":
            return import_module(f"{__name__}.plots")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        found = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        if not isinstance(found, type):
            from hmirt_dask._store.netcdf import with_netcdf

            found = _for_python(with_netcdf(found))
        globals()[name] = found
        return found

    def __dir__() -> list[str]:
        return [*__all__, "plots"]
