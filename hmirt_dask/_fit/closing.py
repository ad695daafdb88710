"""The end of a fit: its `scores` and `subjects` groups, which workers write, and its findings."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from hmirt_dask._analyses.convergence import store_diagnostics
from hmirt_dask._analyses.findings.dimensionality import find_own_traits
from hmirt_dask._analyses.findings.influence import WeightSummary, find_outliers
from hmirt_dask._analyses.scores.draws import is_plain
from hmirt_dask._analyses.scores.plausible import TraitSampler
from hmirt_dask._engine import Engine
from hmirt_dask._fit.choice import sampler_for
from hmirt_dask._fit.ledger import Ledger, commit
from hmirt_dask._fit.options import Options
from hmirt_dask._model import labels
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.graph import TraitStructure
from hmirt_dask._model.regression import CLUSTER_SUMS, cluster_posterior
from hmirt_dask._posterior.quadrature import Grid, obstacle
from hmirt_dask._progress import progress
from hmirt_dask._samplers.protocol import Setup
from hmirt_dask._store import checkpoint, location, scores
from hmirt_dask._store.background import Column
from hmirt_dask._store.cohort import CHUNK, Cohort
from hmirt_dask._store.fit import SUBJECTS, design_of, draws_of, free_draws, read_fit
from hmirt_dask._store.fit_writer import FitWriter, SubjectsWriter, prepare_subjects
from hmirt_dask._store.location import WORK


def close(
    setup: Setup, options: Options, cohort: Cohort, writer: FitWriter, engine: Engine, show: bool
) -> None:
    """Finish a fit whose draws are all committed."""
    cohort.check_unchanged()
    ledger = Ledger(**writer.attrs["work"])
    work = f"{writer.url}/{WORK}"
    design = setup.design
    staging = writer.claim.staging
    saved = f"{work}/{ledger.checkpoint}"
    fit = read_fit(writer.url)

    clusters = None
    if design.regression.clusters:
        sums = checkpoint.read(f"{saved}/chains.npz", [CLUSTER_SUMS])
        clusters = cluster_posterior(sums[CLUSTER_SUMS])
    # Scores grow in a folder that outlives this driver, so that a killed pass resumes.
    scoring = writer.claim.folder(ledger.scoring(writer.draws))
    location.open_group(scoring, "a")
    if options.scores == "pass":
        from hmirt_dask._analyses.scores import score_into

        score_into(scoring, cohort, fit, engine, seed=setup.seed, progress=show, clusters=clusters)
    else:
        chunks = scores.prepare(scoring, cohort, design.traits, f"chain-{cohort.checksum}")
        means = {kind: values.mean((0, 1)) for kind, values in free_draws(fit).items()}
        structure = labels.unpack(design, means)
        job = partial(_score_from_chains, design, cohort, saved, writer.draws, structure, scoring)
        _wait_for(engine.map(job, chunks, name="score from chains"), "Scoring", len(chunks), show)
        scores.finish(scoring)

    writer.claim.check()
    kept_draws = range(0, writer.draws, options.theta_every) if options.theta_every else range(0)
    prepare_subjects(staging, setup.chains, kept_draws, setup.subjects, design.traits)
    if not sampler_for(options).holds_traits:
        # A class's grid is only as fine as its parameters need, which may be too coarse for θ.
        plain = is_plain(writer.attrs)
        used = None if plain or obstacle(design) else writer.attrs["grid"]
        grid = Grid(used["points"], used["half_width"]) if used else None
        traits = TraitSampler(design, cohort, grid, clusters, plain)
        kept = draws_of(fit)[:, list(kept_draws)]
        length = CHUNK
        store = partial(_draw_traits, setup, traits, staging, scoring, kept)
    else:
        thetas = {
            index: f"{work}/{ledger.theta_folder(draw)}"
            for index, draw in enumerate(kept_draws)
            if index >= ledger.theta_stored
        }
        length = checkpoint.PART
        store = partial(_gather_traits, setup, cohort, staging, saved, writer.draws, thetas)
    spans = list(pairwise([*range(0, setup.subjects, length), setup.subjects]))
    gathered = engine.map(store, spans, name="store subjects")
    _wait_for(gathered, "Storing the traits' draws", len(spans), show and len(spans) > 1)

    anchors: dict[str, list[dict[str, Any]]] = {"drift": [], "linking_errors": []}
    if design.fixed_item.any() or design.regression.group_column:
        from hmirt_dask._analyses.dif.drift import check_anchors  # The checks are slow to import.

        with progress("Looking for items that have drifted", show=show):
            anchors |= check_anchors(fit, cohort)

    cohort.check_unchanged()
    location.copy_group(f"{scoring}/{scores.GROUP}", f"{staging}/{scores.GROUP}")
    writer.claim.delete(lambda name: name == scores.GROUP)
    ledger.theta_parts = []
    ledger.theta_stored = len(kept_draws)
    with progress("Judging convergence", show=show):
        diagnostics = store_diagnostics(staging, free_draws(fit))
        findings = _findings(fit, cohort)
    groups = SUBJECTS, scores.GROUP, *diagnostics
    commit(writer, ledger, *groups, finished=True, **anchors, **findings)


def _findings(fit: xr.DataTree, cohort: Cohort) -> dict[str, list[dict[str, Any]]]:
    """The attributes behind those of the verdict's warnings that take the cohort."""
    design = design_of(fit)
    regression = design.regression
    weights = []
    if regression.weight_column:
        column = Column(cohort, regression.weight_column, "[population] weight")
        weights.append(WeightSummary.of(column, design, regression.predictors)._asdict())
    return {
        "own_traits": [found._asdict() for found in find_own_traits(fit, cohort)],
        "weights": weights,
        "outliers": [found._asdict() for found in find_outliers(design, cohort)],
    }


def _wait_for(results: Iterable[None], label: str, total: int, show: bool) -> None:
    with progress(label, total, show=show) as report:
        report(0)
        for done, _ in enumerate(results, 1):
            report(done)


def _gather_traits(
    setup: Setup,
    cohort: Cohort,
    url: str,
    saved: str,
    draws: int,
    thetas: dict[int, str],
    span: tuple[int, int],
) -> None:
    """Turn a span's parts, which follow the split over workers, into whole chunks at `url`.

    saved   The last checkpoint's folder.
    thetas  The folder of each θ draw that is still in parts, by its place in the group.
    """
    writer = SubjectsWriter(url, *span)
    state = checkpoint.read_parts(saved, *span, ("mean", "m2"))
    ids = _read_rows(setup.rows(setup.subjects, *span), cohort.subjects)
    writer.moments(ids, state["mean"], state["m2"] / max(draws - 1, 1))
    for index, folder in thetas.items():
        writer.theta(index, checkpoint.read_parts(folder, *span)["theta"])


def _draw_traits(
    setup: Setup,
    traits: TraitSampler,
    url: str,
    scored: str,
    kept: Parameters,
    span: tuple[int, int],
) -> None:
    """For a sampler that integrates θ out: draw it now, given each `kept` (chain, draw).

    Every chain gets the moments of the scores at `scored`, which average over all chains' draws.
    """
    rows = setup.rows(setup.subjects, *span)
    group: Any = location.open_group(f"{scored}/{scores.GROUP}")
    mean = _read_rows(rows, lambda a, b: group["mean"][a:b]).T
    sd = _read_rows(rows, lambda a, b: group["sd"][a:b]).T
    shape = setup.chains, *mean.shape
    writer = SubjectsWriter(url, *span)
    ids = _read_rows(rows, traits.cohort.subjects)
    writer.moments(ids, np.broadcast_to(mean, shape), np.broadcast_to(sd**2, shape))
    if count := kept.lam.shape[1]:
        sample = traits.of(rows, span[0], kept[0, 0])
        for index in range(count):
            theta = [
                sample(kept[chain, index], [[setup.seed, chain, index, 1]])[0].T
                for chain in range(setup.chains)
            ]
            writer.theta(index, np.array(theta))


def _read_rows(rows: np.ndarray, read: Callable[[int, int], np.ndarray]) -> np.ndarray:
    """Ascending `rows` of what `read(start, stop)` gives, a chunk at a time."""
    offsets = rows % CHUNK
    starts = rows - offsets
    return np.concatenate(
        [read(k, k + CHUNK)[offsets[starts == k]] for k in np.unique(starts).tolist()]
    )


def _score_from_chains(
    design: Design,
    cohort: Cohort,
    saved: str,
    draws: int,
    structure: TraitStructure,
    url: str,
    chunk: int,
) -> None:
    """Score a chunk from the running moments of so many `draws` in the checkpoint that is `saved`.

    The chains keep no third moments or covariances. So each posterior counts as symmetric, with
    the correlations of the normal distribution that has its variances and the tree as its prior.
    """
    span = cohort.span(chunk)
    responses = cohort.reader(design.items, design.codes).responses(np.arange(*span))
    state = checkpoint.read_parts(saved, *span, ("mean", "m2"))
    mean = state["mean"]
    pooled = mean.mean(axis=0, dtype=float)
    squares = state["m2"].sum(axis=0, dtype=float) + draws * ((mean - pooled) ** 2).sum(axis=0)
    variance = (squares / max(len(mean) * draws - 1, 1)).T
    correlation = normal_correlations(design.correlation(structure), variance[:, : design.n_first])
    width = len(design.traits)
    factor = np.linalg.cholesky(correlation + 1e-6 * np.eye(width))
    values = {
        "mean": pooled.T,
        "sd": np.sqrt(variance),
        "skewness": np.zeros_like(variance),
        "factor": factor[:, *np.tril_indices(width)],
        "answered": responses.lengths,
        scores.BY_TRAIT: scores.answered_by_trait(design, responses),
    }
    scores.write_chunk(url, cohort, chunk, values)


def normal_correlations(prior: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """(subject, trait, trait) of normal posteriors with this `prior` and first-level `variance`.

    Each of those traits is observed in turn, just precisely enough to give it its variance.
    """
    cov = np.repeat(prior[..., None], len(variance), axis=2)
    for _ in range(8):
        for t, wanted in enumerate(variance.clip(1e-6).T):
            column = cov[t].copy()
            weights = column * (column[t] - wanted) / column[t] ** 2
            for row, weight in zip(cov, weights, strict=True):
                row -= weight * column
    sd = np.sqrt(np.einsum("ttj->tj", cov))
    return np.moveaxis(cov / sd / sd[:, None], 2, 0)
