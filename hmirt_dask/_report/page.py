"""Filling the templates, within the limit on size."""

import base64
import hashlib
import posixpath
from importlib.resources import files

import jinja2
import numpy as np

from hmirt_dask._checks import dependence
from hmirt_dask._checks import items as item_checks
from hmirt_dask._checks.view import MOST_PAIRS, dependent_pairs, persons_text, traits_findings
from hmirt_dask._report.figures import MOST_TRAITS, figures
from hmirt_dask._report.findings import Findings
from hmirt_dask._report.items import Item, flags_of, items_of
from hmirt_dask._results.diagnostics import rounded_up
from hmirt_dask._results.flags import FLAT
from hmirt_dask._store.fit_writer import Keeping
from hmirt_dask._version import __version__
from hmirt_dask.plots._axes import short

MOST_BYTES = 9_500_000


def render(found: Findings) -> bytes:
    """The page in UTF-8. If not all items fit in it, the flagged ones are the last to go."""
    fit, items = found.fit, items_of(found)
    script = files(__package__).joinpath("templates/table.js").read_text("utf-8")
    flagged = sorted((i for i in items if i.flag), key=_urgency)
    rows = found.parameters.to_dataframe()
    values = {
        "name": posixpath.basename(fit.attrs.get("url", "fit")),
        "run": fit.attrs,
        "chains": fit["posterior"].sizes["chain"],
        "draws": fit["posterior"].sizes["draw"],
        "every": Keeping.of(fit.attrs).every,
        "scored": fit["scores"].sizes.get("subject") if "scores" in fit.children else None,
        "found": found,
        "design": found.design,
        "verdict": found.parameters.attrs["verdict"].splitlines(),
        "converged": found.parameters.attrs["converged"],
        "lambdas": {row.trait: row for row in rows[rows["parameter"] == "lambda"].itertuples()},
        "correlations": list(rows[rows["parameter"] == "correlation"].itertuples()),
        "flagged": flagged,
        "flagged_in_all": int(np.count_nonzero(flags_of(found) != "")),
        "figures": figures(found),
        "persons": None if found.persons is None else persons_text(found.persons),
        "tests": [] if found.tests is None else traits_findings(found.tests),
        "pairs": [] if found.pairs is None else list(dependent_pairs(found.pairs).itertuples()),
        "limits": {
            "q3": dependence.LARGE,
            "pairs": MOST_PAIRS,
            "flat": FLAT,
            "rmsd": item_checks.LARGE,
            "p": item_checks.LEVEL,
        },
        "most_traits": MOST_TRAITS,
        "version": __version__,
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }
    template = _environment().get_template("page.html")
    kept = flagged + [item for item in items if not item.flag]
    while True:
        listed = sorted(kept, key=lambda item: item.number)
        page = template.render(values, items=listed).encode()
        if len(page) <= MOST_BYTES or not kept:
            return page
        kept = kept[: int(0.95 * len(kept) * MOST_BYTES / len(page))]


def _urgency(item: Item) -> tuple[bool, float]:
    return item.flag == "uncertain", -np.nan_to_num(item.rmsd)


def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hmirt_dask._report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=_number, r_hat=_r_hat, short=short)
    return environment


def _number(value: float, digits: int = 0) -> str:
    return "" if np.isnan(value) else f"{value:z,.{digits}f}"


def _r_hat(value: float) -> str:
    return _number(float(rounded_up(value)), 3)
