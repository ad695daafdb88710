"""The end of a fit: the `subjects` and `scores` groups, written by the workers."""

from collections.abc import Iterable
from typing import Any

import xarray as xr

from hmirt_dask._analyses.convergence import store_diagnostics
from hmirt_dask._analyses.findings.dimensionality import find_own_traits
from hmirt_dask._analyses.findings.influence import WeightSummary, find_outliers
from hmirt_dask._engine import Engine
from hmirt_dask._fit.choice import SAMPLERS
from hmirt_dask._fit.ledger import Ledger, commit
from hmirt_dask._fit.options import Options
from hmirt_dask._fit.subjects import FromChains, FromGrid, ScoreFromChains
from hmirt_dask._model import labels
from hmirt_dask._model.regression import CLUSTER_SUMS, cluster_posterior
from hmirt_dask._posterior.quadrature import Grid
from hmirt_dask._progress import progress
from hmirt_dask._samplers.protocol import Setup
from hmirt_dask._store import checkpoint, location, scores
from hmirt_dask._store.background import Column
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.fit import (
    SUBJECTS,
    design_of,
    draws_of,
    free_draws,
    read_fit,
)
from hmirt_dask._store.fit_writer import FitWriter, prepare_subjects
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
        links = labels.unpack(design, means)
        job = ScoreFromChains(setup, cohort, saved, writer.draws, links, scoring)
        _drain(engine.map(job, chunks, name="score from chains"), "Scoring", len(chunks), show)
        scores.finish(scoring)

    writer.claim.check()
    spaced = range(0, writer.draws, options.theta_every) if options.theta_every else range(0)
    prepare_subjects(staging, setup.chains, spaced, setup.subjects, design.traits)
    store: FromGrid | FromChains
    if not SAMPLERS[setup.sampler].holds_traits:
        grid = Grid(writer.attrs["grid"]["points"], writer.attrs["grid"]["half_width"])
        kept = draws_of(fit)[:, list(spaced)]
        store = FromGrid(setup, cohort, staging, scoring, grid, kept, clusters)
    else:
        thetas = {
            index: f"{work}/{ledger.theta_folder(draw)}"
            for index, draw in enumerate(spaced)
            if index >= ledger.theta_stored
        }
        store = FromChains(setup, cohort, staging, saved, writer.draws, thetas)
    starts = range(0, setup.subjects, store.length)
    gathered = engine.map(store, starts, name="store subjects")
    _drain(gathered, "Storing the traits' draws", len(starts), show and len(starts) > 1)

    drift = []
    if design.fixed_item.any() or design.regression.group_column:
        from hmirt_dask._analyses.dif.drift import find_drift  # The checks are slow to import.

        with progress("Looking for items that have drifted", show=show):
            drift = find_drift(fit, cohort)

    cohort.check_unchanged()
    location.copy_group(f"{scoring}/{scores.GROUP}", f"{staging}/{scores.GROUP}")
    writer.claim.delete(lambda name: name == scores.GROUP)
    ledger.theta_parts = []
    ledger.theta_stored = len(spaced)
    with progress("Judging convergence", show=show):
        judged = store_diagnostics(staging, free_draws(fit))
        doubts = _doubts(fit, cohort)
    groups = SUBJECTS, scores.GROUP, *judged
    commit(writer, ledger, *groups, finished=True, drift=drift, **doubts)


def _doubts(fit: xr.DataTree, cohort: Cohort) -> dict[str, list[dict[str, Any]]]:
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


def _drain(results: Iterable[None], label: str, total: int, show: bool) -> None:
    with progress(label, total, show=show) as report:
        report(0)
        for done, _ in enumerate(results, 1):
            report(done)
