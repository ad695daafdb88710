"""One HTML file about a fit.

contents       gathers what there is to say, mostly from the checks
advice, facts  word what was found and what to do
groups, scale  compare groups, and put results in the user's points
tables, items  lay out the tables, and `technical` those for a technical manual
curves         draws the items, and `figures` all else
templates/     hold the page's other sentences

All text goes through `_messages`. In a template a message is HTML, and its fields are escaped.
"""

import base64
import gc
import hashlib
import posixpath
import re
import shlex
from collections.abc import Callable, Sequence
from functools import partial
from importlib import resources
from numbers import Number
from typing import Any

import jinja2
from markupsafe import Markup, escape

from hmirt_dask import _messages as messages
from hmirt_dask._analyses.checks import items as item_checks
from hmirt_dask._analyses.checks import pairs as pair_checks
from hmirt_dask._analyses.checks.view import overall_text
from hmirt_dask._analyses.dif.contrast import MODERATE, STEEPER
from hmirt_dask._analyses.estimates.survey import SurveyOptions
from hmirt_dask._analyses.findings.slopes import FLAT
from hmirt_dask._engine import check_choice
from hmirt_dask._errors import InputError, some
from hmirt_dask._files import PathLike
from hmirt_dask._messages import tr, tr_plural
from hmirt_dask._model.items.families import LOGISTIC
from hmirt_dask._results.drawing import short
from hmirt_dask._results.linking import linking_text
from hmirt_dask._results.report import advice, facts, tables
from hmirt_dask._results.report.contents import Contents, Overview, describe
from hmirt_dask._results.report.curves import axes_of, cards_of, category_cards
from hmirt_dask._results.report.figures import MOST_TRAITS, draw_figures
from hmirt_dask._results.report.groups import GroupRequest
from hmirt_dask._results.report.items import (
    MOST_IN_DETAIL,
    MOST_OPTIONS,
    ItemListing,
    pair_table,
)
from hmirt_dask._results.report.tables import number
from hmirt_dask._results.report.technical import reliability_table, statistics_table
from hmirt_dask._results.scales import linear_scale
from hmirt_dask._results.wording import count_of_items, run_length, sampler_lines, warning_lines
from hmirt_dask._store import table_files as files
from hmirt_dask._store.fit import Source, as_fit, url_of
from hmirt_dask._version import __version__

_MOST_FLAGGED_CARDS = 10
_CODE = re.compile(r"`(hmirt [^`]*|reverse|--blanks wrong|guessing = true)`")
"""Only our own commands and keys, so that a name with such marks keeps them."""


def report(
    fit: Source,
    *,
    out: PathLike,
    cohort: Source | None = None,
    title: str | None = None,
    scale: Sequence[float] | str | None = None,
    by: str | Sequence[str] | None = None,
    least: int | None = None,
    reference: Any = None,
    language: str = "en",
    overwrite: bool = False,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: bool = True,
) -> None:
    """Write a self-contained HTML report on a fit, of under 10 MB.

    It opens with what was found and what to do, and goes on to scores, groups and items. A cohort
    of up to 200 is listed by name.

    Parameters
    ----------
    fit : DataTree or path
        A fit, or its store. Of one in memory, chains, draws or subjects may be selected.
    out : path or URL
        The file to write.
    cohort : Dataset or path, optional
        Where the fit's cohort is now, if it has moved. Without the cohort, the report lacks all
        that takes the answers, such as proportions correct and misfit, and says so.
    title : str, optional
        The page's heading. By default it names the fit.
    scale : (float, float) or "enem", optional
        For scores, difficulties and groups, as in `export`.
    by, least, reference : optional
        Compare the groups of a column that the cohort carries, or of several, as in `estimate`,
        and look for DIF between them.
    language : {"en", "pt"}
        "pt" is Brazilian Portuguese, with decimal commas. Names from the data stay as they are.
    overwrite : bool
        Replace an existing `out`.
    threads, workers, scheduler, client, progress : optional
        Where to compute and whether to show progress, as for `fit`.

    Returns
    -------
    None

    Notes
    -----
    Curves and options are shown for 300 items, the flagged first, and figures for 12 traits. Of
    over 5,000 items, the table lists 500. Beyond 100,000 answers an item, the classical statistics
    come from a sample, and beyond 200,000 so do the checks of items and sheets. DIF comes from a
    sample of large groups; beyond 50 groups or 2,000 items, use `dif`.

    Examples
    --------
    >>> hm.report(fit, out="report.html", progress=False)
    """
    where = dict(threads=threads, workers=workers, scheduler=scheduler, client=client)
    check_choice(**where)
    if language not in list(messages.LOCALES):
        raise InputError(f"The language must be {' or '.join(messages.LOCALES)}, not {language!r}.")
    if title is not None and not (isinstance(title, str) and title.strip()):
        raise InputError(f"The title must be some text, not {title!r}.")
    linear_scale(scale)
    groups = GroupRequest(SurveyOptions(by, least, None, None, None, None, None), reference)
    if not groups.options.by and (least, reference) != (None, None):
        raise InputError("--least and --reference are about the groups of --by. Give --by too.")
    fit = as_fit(fit)
    moved = None if cohort is None else url_of(cohort)
    files.check_file(out, overwrite, *filter(None, [fit.attrs.get("url"), moved]))
    with files.whole_file(out) as file:
        contents = describe(fit, moved, scale, groups.options.by)
        del fit  # A large bank's checks need the memory of its draws, and a tree holds cycles.
        gc.collect()
        if isinstance(contents, Contents):
            contents.check(where, progress, language, groups)
        with messages.language(language):
            file.write(_render(contents, title, groups.options, messages.LOCALES[language]))


def _render(contents: Overview, title: str | None, groups: SurveyOptions, locale: str) -> bytes:
    """The page in UTF-8."""
    name = posixpath.basename(contents.fit.attrs.get("url", "fit"))
    script = resources.files(__name__).joinpath("templates/table.js").read_text("utf-8")
    values = {
        "contents": contents,
        "design": contents.design,
        "exam": contents.exam,
        "title": short(title, 300) if title else tr("Report on {fit}", fit=short(name, 80)),
        "lang": locale.replace("_", "-"),
        "marks": messages.with_marks(".,"),
        "command": partial(_command, name),
        "run": contents.fit.attrs,
        "convergence": contents.verdict.convergence,
        "remedies": advice.remedies(contents.verdict),
        "sampler_lines": list(sampler_lines(contents.verdict)),
        "warning_lines": warning_lines(contents.verdict),
        "usable": isinstance(contents, Contents),
        "by_options": [word for name in groups.by for word in ("--by", name)],
        "least": groups.least,
        "figures": {},
        "version": __version__,
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }
    if isinstance(contents, Contents):
        values |= _results(contents)
    return _environment().get_template("page.html").render(values).encode()


def _results(contents: Contents) -> dict[str, Any]:
    items = ItemListing(contents)
    population = contents.population
    modelled = contents.modelled
    compared = contents.compared
    drawn = draw_figures(contents)
    mapped = [t for t in range(contents.design.n_first) if f"map-{t}" in drawn]
    return {
        "checked": contents.checked,
        "population": population,
        "items": items,
        "figures": drawn,
        "actions": list(advice.to_act_on(contents, items)),
        "facts": list(facts.to_know(contents, items)),
        "overall": contents.checked and overall_text(contents.checked.overall),
        "linking": linking_text(contents.fit, [own.unit for own in contents.scale.by_trait]),
        "scale": facts.scale_of(contents),
        "tables": {
            "traits": tables.trait_table(contents),
            "class": tables.class_table(contents),
            "raw": {t: tables.raw_table(contents, t) for t in mapped},
            "correlations": tables.correlation_tables(contents),
            "groups": modelled and tables.group_table(contents, modelled, "group-table"),
            "by": compared and tables.group_table(contents, compared, "by-table"),
            "means": compared and tables.means_table(contents, compared),
            "effects": population and tables.effect_table(contents, population),
            "clusters": population and tables.cluster_table(contents, population),
            "dif": tables.dif_table(contents),
            "drift": tables.drift_table(contents),
            "item": items.table(),
            "graded": items.graded_table(),
            "options": items.options_table(),
            "pairs": pair_table(contents),
            "omega": reliability_table(contents),
            "statistics": statistics_table(contents, items.listed),
        },
        "flagged": cards_of(contents, items, items.to_draw[:_MOST_FLAGGED_CARDS]),
        "cards": cards_of(contents, items, items.detailed),
        "category_cards": category_cards(contents, items),
        "axes": axes_of(contents),
        "on_scale": ["--scale", contents.scale.given] if contents.scale.given else [],
        "limits": {
            "q3": pair_checks.LARGE,
            "flat": FLAT * LOGISTIC,
            "rmsd": item_checks.LARGE,
            "chance": item_checks.LEVEL,
            "shift": MODERATE,
            "ratio": STEEPER,
            "traits": MOST_TRAITS,
            "rows": tables.MOST_ROWS,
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
    environment.filters.update(number=number, short=short, some=some, code=_code)
    environment.globals.update(
        tr=partial(_as_html, tr),
        tr_plural=partial(_as_html, tr_plural),
        count_of_items=count_of_items,
        run_length=run_length,
    )
    return environment


def _as_html(translate: Callable[..., str], /, *message: object, **fields: object) -> Markup:
    safe = {name: x if isinstance(x, Number) else escape(x) for name, x in fields.items()}
    return Markup(translate(*message, **safe))


def _command(fit: str, verb: str, *words: str) -> Markup:
    """One that can be pasted into a shell."""
    return Markup("<code>{}</code>").format(shlex.join(["hmirt", verb, fit, *words]))


def _code(text: str) -> Markup:
    return Markup(_CODE.sub(r"<code>\1</code>", str(escape(text))))
