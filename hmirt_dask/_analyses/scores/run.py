"""The scoring pass over a cohort's chunks."""

import hashlib
import json
import posixpath
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from hmirt_dask import _files
from hmirt_dask._analyses.findings.slopes import falling_items, warn_of_falling
from hmirt_dask._analyses.scores.draws import Draws, averaged
from hmirt_dask._analyses.scores.methods import MethodScorer, check_method
from hmirt_dask._analyses.scores.scorer import Scorer
from hmirt_dask._analyses.study import Chunk, Study, over_chunks, paths_among
from hmirt_dask._engine import Engine, check_choice
from hmirt_dask._errors import InputError, log
from hmirt_dask._files import PathLike
from hmirt_dask._model import values
from hmirt_dask._model.regression import ClusterPosterior
from hmirt_dask._posterior.quadrature import TreeQuadrature
from hmirt_dask._progress import progress as show_progress
from hmirt_dask._store import claim, location, scores
from hmirt_dask._store.claim import Claim
from hmirt_dask._store.cohort import CHUNK, Cohort
from hmirt_dask._store.fit import (
    Source,
    as_fit,
    chains_and_draws,
    design_of,
    draws_of,
    has_scores,
    keep_cohort,
    kept_cohort,
)
from hmirt_dask._store.location import is_scratch, scratch_path
from hmirt_dask._version import __version__

_KEPT_DRAWS = 32
"""Of the items, for plausible values."""


def score(
    data: Any,
    *,
    fit: Source,
    out: PathLike | None = None,
    method: str = "joint",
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

    A score depends on the fit, the seed and the subject's own answers, and on nothing else.

    Parameters
    ----------
    data : cohort or table
        A cohort, a table's path, or pandas, NumPy, xarray or Dask data. Items are matched by name.
    fit : xarray.DataTree or path
        What `fit` returned, or its store.
    out : path, optional
        The store to write. By default a temporary one.
    method : {"joint", "own", "wle"}
        "joint" is the posterior mean given all the answers, so that each test informs the others.
        "own" is that given only the trait's own items. "wle" is Warm's weighted likelihood
        estimate, from the items that measure the trait alone, at their posterior means.
    seed : int, optional
        By default the fit's own, which gives a sheet the score that it has in the fit.
    resume : bool
        Keep the chunks that an interrupted run wrote to `out`. If it is still running, this one
        takes over from it.
    overwrite : bool
        Replace `out` if it exists.
    threads, workers, scheduler, client : optional
        Where to compute, as for `fit`.
    progress : bool
        Show progress on standard error.
    **table_options
        How to read a table, as for `import_table`.

    Returns
    -------
    xarray.DataTree
        Its group `scores` has the posterior `mean`, `sd` and `skewness` by subject and trait, and
        how many items each subject `answered`. With "wle" the first two are the estimate and its
        standard error, or NaN without an answer. `export` turns it into a table.

    Notes
    -----
    "own" counts an item on several traits for each of them. Of several roots, "wle" takes the
    likeliest within 10 SDs of the cohort's mean, and its error is 1 / √information.

    Examples
    --------
    >>> scored = hm.score(cohort, fit=fit, progress=False)["scores"]
    >>> scored["mean"].dims, scored.sizes["subject"]
    (('subject', 'trait'), 600)
    >>> bool((scored["sd"] < 1).all())
    True
    """
    where: dict[str, Any] = dict(
        threads=threads, workers=workers, scheduler=scheduler, client=client
    )
    check_choice(**where)
    fit = as_fit(fit)
    design = design_of(fit)
    check_method(method, design)
    draws = Draws.of(fit)
    clusters = _clusters(fit)
    seed = values.whole(fit.attrs["seed"] if seed is None else seed, "The seed", 0, 2**63 - 1)
    if resume and (overwrite or out is None):
        raise InputError("--resume continues the scores in --out: give it, and no --overwrite.")
    url = _files.to_url(out or scratch_path("scores.zarr"))
    resuming = resume and location.kind_of(url) is not None
    if not resuming:
        location.check_output(url, overwrite, *paths_among(data, fit.attrs.get("url")))
    with Study.open(
        fit,
        data,
        where=where,
        show=progress,
        table_options=table_options,
        useful=design.regression.columns,
    ) as study:
        cohort = study.cohort
        attrs = _attributes(study, seed, _key(cohort, draws, seed, method))
        warn_of_falling(attrs["falling_items"])
        if not resuming:
            location.check_output(url, overwrite, cohort.url)
        elif location.open_store(url, "scores").attrs["key"] != attrs["key"]:
            raise InputError(
                f"{out} was begun with other data, another fit, another seed, another method or "
                "another release, so it cannot be resumed. Choose another output, or replace it "
                "with --overwrite."
            )
        elif scores.is_complete(url):
            return scores.open_scores(url)
        engine = study.engine
        if not resuming:
            location.check_output(url, overwrite)  # Starting workers may have taken long.
        with claim.holding(url, lambda: _needed(location.open_group(url).attrs)) as mine:
            folder = _begin(mine, attrs, cohort, resuming)
            score_into(
                folder,
                cohort,
                fit,
                engine,
                seed=seed,
                method=method,
                progress=progress,
                clusters=clusters,
                check=mine.check,
            )
            location.copy_group(f"{folder}/{scores.GROUP}", f"{mine.staging}/{scores.GROUP}")
            _publish(mine, attrs)
            mine.sweep(_needed(attrs) - {_scoring_folder(attrs["key"])})
            mine.release()
    return scores.open_scores(url)


def _attributes(study: Study, seed: int, key: str) -> dict[str, Any]:
    """Of a scores store's root."""
    fit = study.fit
    return location.stamp("scores") | {
        "fit_url": fit.attrs.get("url"),
        "fit_converged": study.converged,
        "falling_items": [item for item in falling_items(fit) if study.cohort.observed.get(item)],
        "fit_fingerprint": fit.attrs.get("cohort_fingerprint"),
        **study.cohort.record,
        "model": fit.attrs["model"],
        "design": json.dumps(study.design.to_json()),
        "seed": seed,
        "subjects": study.cohort.size,
        "key": key,
    }


def _clusters(fit: xr.DataTree) -> ClusterPosterior | None:
    stored = design_of(fit).regression.clusters and has_scores(fit)
    return scores.clusters_of(fit["scores"].to_dataset()) if stored else None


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
    fit: xr.DataTree,
    engine: Engine,
    *,
    seed: int,
    progress: bool,
    method: str = "joint",
    clusters: ClusterPosterior | None = None,
    check: Callable[[], None] = lambda: None,
) -> None:
    """Write the group `scores` into the store at `url`, keeping chunks from the same inputs.

    `check` is called after each chunk, and may end the pass.
    """
    design = design_of(fit)
    draws = Draws.of(fit)
    waiting = scores.prepare(url, cohort, design.traits, _key(cohort, draws, seed, method), method)
    blank = 0
    if waiting:
        engine.check_url(url)
        with threadpool_limits(1), show_progress("Preparing to score", show=progress):
            scorer = MethodScorer.plan(fit, draws, method, seed)
        if basis := _basis(fit, draws, scorer.joint, clusters):
            scores.write_basis(url, design, basis)
        task = partial(_score_chunk, url, scorer)
        for count in over_chunks(engine, task, cohort, "Scoring", progress, waiting):
            check()
            blank += count
    scores.finish(url)
    if blank and method != "wle" and len(waiting) * CHUNK >= cohort.size:
        prior = "" if design.regression.places else " (0, SD 1)"
        log.info("Subjects with no answer, whose score is the prior%s: %s.", prior, f"{blank:,}")


def _basis(
    fit: xr.DataTree, draws: Draws, scorer: Scorer, clusters: ClusterPosterior | None
) -> scores.ScoringBasis | None:
    """What exact plausible values will need, where they can be had."""
    if design_of(fit).regression.places:
        fit = averaged(fit)
        chosen = np.divmod(draws.representative[:_KEPT_DRAWS], chains_and_draws(fit)[1])
        return scores.ScoringBasis(None, draws_of(fit)[chosen], clusters)
    if isinstance(scorer.integrator, TreeQuadrature):
        grid = scorer.integrator.grid
        kept = draws.centred(draws.representative[:_KEPT_DRAWS])
        return scores.ScoringBasis((grid.size, grid.half), kept.stacked())
    return None


def _score_chunk(url: str, scorer: MethodScorer, chunk: Chunk) -> int:
    """Score and write a chunk. Returns how many of its subjects answered nothing."""
    responses = chunk.responses(scorer.joint.draws.design)
    scores.write_chunk(url, chunk.cohort, chunk.number, scorer(responses))
    return int(np.count_nonzero(responses.lengths == 0))


def _key(cohort: Cohort, draws: Draws, seed: int, method: str) -> str:
    """Names all that the scores depend on."""
    inputs = cohort.checksum, cohort.columns, draws.design.to_json(), seed, method, __version__
    digest = hashlib.sha256(repr(inputs).encode())
    for batch in draws.batches():
        digest.update(batch.rows.data)
    return digest.hexdigest()
