"""Filling the templates."""

import base64
import hashlib
import re
from functools import partial
from importlib.resources import files
from typing import Any

import jinja2
from markupsafe import Markup, escape

from hmirt_dask._analyses.checks import dependence
from hmirt_dask._analyses.checks import items as item_checks
from hmirt_dask._analyses.checks.view import dependent_pairs
from hmirt_dask._analyses.dif import flags as dif_flags
from hmirt_dask._analyses.findings.slopes import FLAT
from hmirt_dask._errors import counted, some
from hmirt_dask._model.items.families import LOGISTIC
from hmirt_dask._results.report import advice, comparisons, scores
from hmirt_dask._results.report.cards import cards_of
from hmirt_dask._results.report.figures import MOST_TRAITS, figures
from hmirt_dask._results.report.findings import Findings, Opening
from hmirt_dask._results.report.items import MOST_IN_DETAIL, MOST_OPTIONS, Items, pair_table
from hmirt_dask._results.report.tables import number
from hmirt_dask._results.wording import sampler_lines, warning_lines
from hmirt_dask._store.fit import Keeping
from hmirt_dask._version import __version__
from hmirt_dask.plots._axes import short

_MOST_FLAGGED_CARDS = 10
_CODE = re.compile(r"`(hmirt [^`]*|reverse|--blanks wrong|guessing = true)`")
"""Only our own commands and keys, so that a name with such marks keeps them."""


def render(found: Opening) -> bytes:
    """The page in UTF-8."""
    fit = found.fit
    script = files(__package__).joinpath("templates/table.js").read_text("utf-8")
    values = {
        "found": found,
        "design": found.design,
        "exam": found.exam,
        "name": advice.fit_name(found),
        "command": partial(advice.command, found),
        "run": fit.attrs,
        "chains": found.chains,
        "draws": found.draws,
        "every": Keeping.of(fit.attrs).every,
        "remedies": advice.remedies(found.verdict),
        "sampler_lines": list(sampler_lines(found.verdict)),
        "warning_lines": warning_lines(found.verdict),
        "usable": isinstance(found, Findings),
        "figures": {},
        "version": __version__,
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }
    if isinstance(found, Findings):
        values |= _results(found)
    return _environment().get_template("page.html").render(values).encode()


def _results(found: Findings) -> dict[str, Any]:
    items, checked, population, design = Items(found), found.checked, found.population, found.design
    drawn = figures(found)
    mapped = [t for t in range(design.n_first) if f"map-{t}" in drawn]
    carried = (
        [name for name in checked.carried if not re.match("official_|true_", name)]
        if checked
        else []
    )
    return {
        "checked": checked,
        "population": population,
        "items": items,
        "figures": drawn,
        "actions": list(advice.to_act_on(found, items)),
        "facts": list(advice.to_know(found, items)),
        "scale": advice.scale_of(found),
        "tables": {
            "traits": scores.trait_table(found),
            "class": scores.class_table(found),
            "raw": {t: scores.raw_table(found, t) for t in mapped},
            "links": scores.link_tables(found),
            "groups": population and comparisons.group_table(found, population),
            "effects": population and comparisons.effect_table(found, population),
            "clusters": population and comparisons.cluster_table(found, population),
            "dif": comparisons.dif_table(found),
            "drift": comparisons.drift_table(found),
            "item": items.table(),
            "graded": items.graded_table(),
            "options": items.options_table(),
            "pairs": pair_table(found),
        },
        "flagged": cards_of(found, items, items.curious[:_MOST_FLAGGED_CARDS]),
        "cards": cards_of(found, items, items.detailed),
        "pairs": len(dependent_pairs(checked.pairs)) if checked else 0,
        "carried": [name for name in carried if name not in design.regression.columns],
        "limits": {
            "q3": dependence.LARGE,
            "flat": FLAT * LOGISTIC,
            "rmsd": item_checks.LARGE,
            "chance": item_checks.LEVEL,
            "shift": dif_flags.MODERATE,
            "ratio": dif_flags.STEEPER,
            "traits": MOST_TRAITS,
            "rows": comparisons.MOST_ROWS,
            "options": MOST_OPTIONS,
            "detail": MOST_IN_DETAIL,
        },
    }


def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hmirt_dask._results.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=number, counted=counted, short=short, some=some, code=_code)
    return environment


def _code(text: str) -> Markup:
    return Markup(_CODE.sub(r"<code>\1</code>", str(escape(text))))
