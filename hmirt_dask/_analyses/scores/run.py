"""The scoring pass over a cohort's chunks."""

import hashlib
import json
import posixpath
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from hmirt_dask import _files
from hmirt_dask._analyses.convergence import warn_unless_converged
from hmirt_dask._analyses.findings.slopes import falling_items, warn_of_falling
from hmirt_dask._analyses.scores.bank_scorer import BankScorer
from hmirt_dask._analyses.scores.draws import Draws, standard, thinned
from hmirt_dask._analyses.scores.on_grid import OnGrid
from hmirt_dask._analyses.scores.scorer import Scorer
from hmirt_dask._analyses.study import paths_among, report_match
from hmirt_dask._engine import Engine, check_choice, open_engine
from hmirt_dask._errors import InputError, log
from hmirt_dask._files import PathLike
from hmirt_dask._model import values
from hmirt_dask._model.clusters import ClusterPosterior
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.responses import DenseResponses, Responses
from hmirt_dask._progress import progress as show_progress
from hmirt_dask._readers.as_cohort import as_cohort
from hmirt_dask._store import claim, location, scores
from hmirt_dask._store.claim import Claim
from hmirt_dask._store.cohort import CHUNK, Cohort, dense_pieces
from hmirt_dask._store.fit import (
    chains_and_draws,
    design_of,
    draws_of,
    keep_cohort,
    kept_cohort,
)
from hmirt_dask._store.location import is_scratch, scratch_path
from hmirt_dask._store.source import Source, as_fit, has_scores
from hmirt_dask._version import __version__

_KEPT_DRAWS = 32
"""Of the items, for plausible values."""


def score(
    data: Any,
    *,
    fit: Source,
    out: PathLike | None = None,
    seed: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: bool = True,
    **table_options: Any,
) -> xr.DataTree:
    """Score any subjects against a fit, carrying its uncertainty in the items and λ.

    The result's group `scores` has `mean` and `sd` by subject and trait. A score depends on the
    fit, the seed and the subject's own answers, and on nothing else.

    data    A cohort, a table's path, or pandas, NumPy, xarray or Dask data. Items are matched by
            name. `table_options` are those of `import_table`.
    seed    By default the fit's own, which gives a sheet the score that it has in the fit.
    resume  Keep the chunks that an interrupted run wrote to `out`. If it is still running, this
            one takes over from it.
    """
    where: dict[str, Any] = dict(
        threads=threads, workers=workers, scheduler=scheduler, client=client
    )
    check_choice(**where)
    fit = as_fit(fit)
    design = design_of(fit)
    draws = _draws(design, thinned(fit) if _is_a_bank(fit) else fit)[0]
    clusters = _clusters(design, fit)
    seed = values.whole(fit.attrs["seed"] if seed is None else seed, "The seed", 0, 2**63 - 1)
    if resume and (overwrite or out is None):
        raise InputError("--resume continues the scores in --out: give it, and no --overwrite.")
    url = _files.to_url(out or scratch_path("scores.zarr"))
    resuming = resume and location.kind_of(url) is not None
    if not resuming:
        location.check_output(url, overwrite, *paths_among(data, fit.attrs.get("url")))
    cohort = as_cohort(
        data,
        items=design.items,
        like=fit.attrs,
        useful=design.regression.columns,
        progress=progress,
        **table_options,
    )
    report_match(cohort, design)
    converged = warn_unless_converged(fit)
    falling = [item for item in falling_items(fit) if cohort.observed.get(item)]
    warn_of_falling(falling)
    key = _key(cohort, draws, seed)
    if not resuming:
        location.check_output(url, overwrite, cohort.url)
    elif location.open_store(url, "scores").attrs["key"] != key:
        raise InputError(
            f"{out} was begun with other data, another fit, another seed or another release, so "
            "it cannot be resumed. Choose another output, or replace it with --overwrite."
        )
    elif scores.is_complete(url):
        return scores.open_scores(url)
    size = cohort.size
    work = sum(map(sum, cohort.counts)) if _is_a_bank(fit) else size * len(design.items)
    attrs = location.stamp("scores") | {
        "fit_url": fit.attrs.get("url"),
        "fit_converged": converged,
        "falling_items": falling,
        "fit_fingerprint": fit.attrs.get("cohort_fingerprint"),
        **cohort.record,
        "model": fit.attrs["model"],
        "design": json.dumps(design.to_json()),
        "seed": seed,
        "subjects": size,
        "key": key,
    }
    with open_engine(**where, subjects=size, responses=work, bulky=cohort.is_listed) as engine:
        if not resuming:
            location.check_output(url, overwrite)  # Starting workers may have taken long.
        with claim.holding(url, lambda: _needed(location.open_group(url).attrs)) as mine:
            folder = _begin(mine, attrs, cohort, resuming)
            score_into(
                folder,
                cohort,
                design,
                fit,
                engine,
                seed=seed,
                progress=progress,
                clusters=clusters,
                check=mine.check,
            )
            location.copy_group(f"{folder}/{scores.GROUP}", f"{mine.staging}/{scores.GROUP}")
            _publish(mine, attrs)
            mine.sweep(_needed(attrs) - {_scoring_folder(key)})
            mine.release()
    return scores.open_scores(url)


def _begin(mine: Claim, attrs: dict[str, Any], cohort: Cohort, resuming: bool) -> str:
    """Make the store an unfinished one with `attrs`. Return the folder in which its scores grow.

    That is named by their key, so the workers of an older run cannot put other scores into it.
    """
    mine.delete(lambda name: True)
    _publish(mine, attrs)
    mine.sweep(_needed(attrs) if resuming else ())
    if is_scratch(cohort.url):
        keep_cohort(cohort, mine.url)  # Plausible values need the answers again.
    folder = mine.folder(_scoring_folder(attrs["key"]))
    location.open_group(folder, "a")
    return folder


def _publish(mine: Claim, attrs: dict[str, Any]) -> None:
    root = {"zarr_format": 3, "node_type": "group", "attributes": attrs}
    mine.stage({location.ROOT: json.dumps(root).encode()})
    mine.publish()


def _scoring_folder(key: str) -> str:
    return f"scoring-{key[:16]}"


def _needed(attrs: Any) -> set[str]:
    """What an unfinished scores store needs in its work folder."""
    return {_scoring_folder(attrs["key"]), posixpath.basename(kept_cohort("", attrs))}


def score_into(
    url: str,
    cohort: Cohort,
    design: Design,
    draws: xr.DataTree | Parameters,
    engine: Engine,
    *,
    seed: int,
    progress: bool,
    clusters: ClusterPosterior | None = None,
    check: Callable[[], None] = lambda: None,
) -> None:
    """Write the group `scores` into the store at `url`, keeping chunks from the same inputs.

    `draws` is a fit, or its draws. `check` is called after each chunk, and may end the pass.
    """
    if bank := _is_a_bank(draws):
        draws = thinned(draws)
    every, origin, unit = _draws(design, draws)
    waiting = scores.prepare(url, cohort, design.traits, _key(cohort, every, seed))
    blank = 0
    if waiting:
        engine.url_check(url)
        engine.url_check(cohort.url)
        with threadpool_limits(1), show_progress("Preparing to score", show=progress):
            scorer = (BankScorer if bank else Scorer).plan(every, seed)
        if design.regression.places and isinstance(draws, xr.DataTree):
            chosen = np.divmod(every.representative[:_KEPT_DRAWS], chains_and_draws(draws)[1])
            scores.write_basis(
                url, design, scores.ScoringBasis(None, draws_of(draws)[chosen], clusters)
            )
        elif isinstance(scorer, Scorer) and isinstance(scorer.method, OnGrid):
            grid, kept = scorer.method.grid, every.centred(every.representative[:_KEPT_DRAWS])
            scores.write_basis(
                url, design, scores.ScoringBasis((grid.size, grid.half), kept.stacked())
            )
        task = partial(_score_chunk, url, cohort, scorer, origin, unit)
        with show_progress("Scoring", len(waiting), show=progress) as advance:
            advance(0)
            for done, count in enumerate(engine.map(task, waiting, name="score"), 1):
                check()
                blank += count
                advance(done)
    scores.finish(url)
    if blank and len(waiting) * CHUNK >= cohort.size:
        log.info(
            "Subjects with no answer, whose score is the prior%s: %s.",
            " (0, SD 1)" * (not design.regression.places),
            f"{blank:,}",
        )


def _is_a_bank(draws: Any) -> bool:
    """The fit decides how sheets are scored, so that a sheet's score is the same in any company."""
    return isinstance(draws, xr.DataTree) and bool(draws.attrs.get("sparse"))


def _draws(design: Design, draws: xr.DataTree | Parameters) -> tuple[Draws, np.ndarray, np.ndarray]:
    """As `standard` sees them, with its origin and unit."""
    if isinstance(draws, Parameters):
        return Draws(design, draws), np.zeros(len(design.traits)), np.ones(len(design.traits))
    view, origin, unit = standard(draws)
    return Draws(design_of(view), view), origin, unit


def _clusters(design: Design, fit: xr.DataTree) -> ClusterPosterior | None:
    stored = design.regression.clusters and has_scores(fit)
    return scores.clusters_of(fit["scores"].to_dataset()) if stored else None


def read_chunk(cohort: Cohort, design: Design, chunk: int) -> np.ndarray:
    """(subject, item) categories of the design's items."""
    rows = np.arange(chunk * CHUNK, min((chunk + 1) * CHUNK, cohort.size))
    return cohort.reader(design.items, design.codes)(rows)


def read_pieces(cohort: Cohort, design: Design, chunk: int, *, listed: bool) -> Iterable[Any]:
    """A chunk's sheets: as lists, or dense in pieces that any number of items allows."""
    read = cohort.reader(design.items, design.codes)
    rows = np.arange(chunk * CHUNK, min((chunk + 1) * CHUNK, cohort.size))
    return [read.listed(rows)] if listed else map(read, dense_pieces(rows, len(design.items)))


def _score_chunk(
    url: str,
    cohort: Cohort,
    scorer: Scorer | BankScorer,
    origin: np.ndarray,
    unit: np.ndarray,
    chunk: int,
) -> int:
    """Score and write a chunk. Returns how many of its subjects answered nothing."""
    design = scorer.draws.design
    parts = [
        scorer(sheets)
        | {
            scores.BY_TRAIT: scores.answered_by_trait(
                design, sheets if isinstance(sheets, Responses) else DenseResponses(sheets)
            )
        }
        for sheets in read_pieces(cohort, design, chunk, listed=isinstance(scorer, BankScorer))
    ]
    found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    found |= {"mean": origin + unit * found["mean"], "sd": unit * found["sd"]}
    scores.write_chunk(url, cohort, chunk, found)
    return int((found["answered"] == 0).sum())


def _key(cohort: Cohort, draws: Draws, seed: int) -> str:
    """Names all that the scores depend on."""
    inputs = cohort.checksum, cohort.columns, draws.design.to_json(), seed, __version__
    digest = hashlib.sha256(repr(inputs).encode())
    for batch in draws.batches():
        digest.update(batch.rows.data)
    return digest.hexdigest()
