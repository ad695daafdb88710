"""One subject's score, item by item: the sheet is scored again with each answer changed."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from hmirt_dask._analyses.convergence import warn_unless_converged
from hmirt_dask._analyses.scores.draws import Draws
from hmirt_dask._analyses.scores.methods import MethodScorer
from hmirt_dask._analyses.scores.rescoring import fit_behind
from hmirt_dask._errors import InputError, log
from hmirt_dask._files import PathLike
from hmirt_dask._model.design import MISSING, Design
from hmirt_dask._model.responses import DenseResponses, SparseResponses
from hmirt_dask._model.values import hint
from hmirt_dask._results.scales import reporting_scales
from hmirt_dask._results.tables import enem_columns
from hmirt_dask._store import scores
from hmirt_dask._store.cohort import CHUNK, Cohort
from hmirt_dask._store.fit import Source, design_of, read_fit, scored_cohort, url_of
from hmirt_dask._store.table_files import check_files, write_csv

_TOLERANCE = 0.01
"""In SDs of the stored score. Rounding moves it by far less."""


def explain(
    source: Source,
    *,
    subject: str | int,
    scale: Sequence[float] | str | None = None,
    csv: PathLike | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Say what each of one subject's answers added to their scores, or cost.

    Each figure changes one answer and holds the others, so the figures do not add up to the score.
    Where scores are joint, an answer also moves the traits that it does not measure.

    Parameters
    ----------
    source : xarray.DataTree or path
        A fit or the result of `score`, or the store of either. Its fit and cohort must be at hand.
    subject : str or int
        The subject's id.
    scale : (mean, sd) or "enem", optional
        As for `export`.
    csv : path or URL, optional
        A file with a row for each answer, and the columns `<trait>_added` and `<trait>_cost`.
    overwrite : bool
        Replace `csv` if it exists.

    Returns
    -------
    xarray.Dataset
        By `trait`, the `score`. By answered `item`, the `answer` and the `best` one, as codes, and
        the trait that it mainly `measures`. By both: what the answer `added`, which is the score
        less that without the item; and its `cost`, which is what the best answer would add.
        Enem's items also have their booklet `position` and `skill`.

    Examples
    --------
    >>> why = hm.explain(fit, subject=cohort["subject"].values[0])
    >>> why["added"].dims
    ('item', 'trait')
    >>> float(why["cost"].where(why["answer"] == why["best"]).max())
    0.0
    """
    tree = scores.open_scores(url_of(source))
    check_files([csv], overwrite, tree.attrs["url"])
    design = design_of(tree)
    row = _row_of(tree, str(subject))
    fit, cohort = _behind(tree)
    sheet = cohort.reader(design.items, design.codes).listed(np.array([row]))
    if not len(sheet.items):
        raise InputError(f"{subject} answered none of the fit's items, so has nothing to explain.")
    scales = reporting_scales(tree, scale)
    stored = tree[scores.GROUP].to_dataset()
    method = scores.method_of(stored.attrs)
    draws = Draws.of(fit)
    scorer = MethodScorer.plan(fit, draws, method, tree.attrs["seed"])
    theta = scorer(_changed_sheets(design, sheet))["mean"]
    if (abs(theta[0] - stored["mean"][row].values) > _TOLERANCE * stored["sd"][row].values).any():
        log.warning(
            "The stored scores of %s differ from these, which %s gives now. To export these, run "
            "`hmirt score` again.",
            *(subject, fit.attrs["url"]),
        )
    points = np.column_stack([to(own) for to, own in zip(scales, theta.T, strict=True)])
    score = points[0]
    without, best = np.split(points[1:], 2)

    items = sheet.items.tolist()
    slopes = np.where(design.loads, np.abs(draws.centre().a), -1)[items]
    answers = [design.codes[i][k] for i, k in zip(items, sheet.categories, strict=True)]
    found = xr.Dataset(
        {
            "measures": ("item", np.array(design.traits, object)[slopes.argmax(axis=1)]),
            "answer": ("item", np.array(answers, float)),
            "best": ("item", np.array([design.codes[i][-1] for i in items], float)),
            "added": (("item", "trait"), score - without),
            "cost": (("item", "trait"), best - score),
            "score": ("trait", score),
        },
        {"item": [design.items[i] for i in items], "trait": list(design.traits)},
        {"subject": str(subject), "method": method},
    )
    about = enem_columns(cohort, found["item"].values.tolist())
    found = found.assign({name: ("item", column) for name, column in about.items()})
    if csv:
        columns = {name: found[name].values for name in ("item", "measures", "answer", "best")}
        for t, trait in enumerate(design.traits):
            columns |= {f"{trait}_{name}": found[name].values[:, t] for name in ("added", "cost")}
        write_csv(csv, [columns | about])
    return found


def _row_of(tree: xr.DataTree, subject: str) -> int:
    ids = tree[scores.GROUP].to_dataset()["subject"]
    for start in range(0, len(ids), CHUNK):
        if len(found := np.flatnonzero(ids[start : start + CHUNK].values == subject)):
            return start + int(found[0])
    first = ids[:1000].values.tolist()
    raise InputError(
        f"{tree.attrs['url']} has no subject {subject!r}. Its first is {first[0]!r}."
        + hint(subject, first)
    )


def _behind(tree: xr.DataTree) -> tuple[xr.DataTree, Cohort]:
    url = tree.attrs["url"] if tree.attrs["hmirt_kind"] == "fit" else fit_behind(tree)
    if not (url and (cohort := scored_cohort(tree))):
        lacking = "cohort" if url else "fit"
        raise InputError(
            f"The {lacking} behind {tree.attrs['url']} is not at hand. Put it back at "
            f"{tree.attrs[f'{lacking}_url']}, or beside these scores."
        )
    fit = read_fit(url)
    warn_unless_converged(fit)
    return fit, cohort


def _changed_sheets(design: Design, sheet: SparseResponses) -> SparseResponses:
    """The sheet itself, then without each answer in turn, then with each at its best."""
    count = len(sheet.items)
    each = np.arange(count)
    sheets = np.tile(sheet.categories, (1 + 2 * count, 1))
    sheets[1 + each, each] = MISSING
    sheets[1 + count + each, each] = design.categories[sheet.items] - 1
    return DenseResponses(sheets).sparse().renumbered(sheet.items, len(design.items))
