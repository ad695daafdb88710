"""The workers' jobs at the end of a fit: its `subjects` group, and scores from the chains."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hmirt_dask._analyses.scores.plausible import TraitSampler
from hmirt_dask._model.clusters import ClusterPosterior
from hmirt_dask._model.design import Design, Parameters, TraitStructure
from hmirt_dask._model.responses import Responses
from hmirt_dask._posterior.quadrature import Grid
from hmirt_dask._samplers.protocol import Setup
from hmirt_dask._store import checkpoint, location, scores
from hmirt_dask._store.cohort import CHUNK, Cohort
from hmirt_dask._store.fit_writer import SubjectsWriter


@dataclass
class FromChains:
    """Turns one span's parts, which follow the split over workers, into whole chunks.

    saved   The last checkpoint's folder.
    thetas  The folder of each θ draw that is still in parts, by its place in the group.
    """

    setup: Setup
    cohort: Cohort
    url: str
    saved: str
    draws: int
    thetas: dict[int, str]

    length = checkpoint.PART

    def __call__(self, start: int) -> None:
        stop = min(start + self.length, self.setup.subjects)
        rows = self.setup.rows(self.setup.subjects, start, stop)
        span = SubjectsWriter(self.url, start, stop)
        state = checkpoint.read_parts(self.saved, start, stop, ("mean", "m2"))
        ids = _at(rows, self.cohort.subjects)
        span.moments(ids, state["mean"], state["m2"] / max(self.draws - 1, 1))
        for index, folder in self.thetas.items():
            span.theta(index, checkpoint.read_parts(folder, start, stop)["theta"])


@dataclass
class FromGrid:
    """For a sampler that integrates θ out: it is drawn now, given each kept draw of the items.

    Every chain gets the moments of the scores, which average over all chains' draws.

    scored  Where the `scores` group is.
    kept    (chain, draw) the parameters at the draws at which θ is kept.
    clusters  The posterior of their effects, if there are any.
    """

    setup: Setup
    cohort: Cohort
    url: str
    scored: str
    grid: Grid
    kept: Parameters
    clusters: ClusterPosterior | None

    length = CHUNK

    def __call__(self, start: int) -> None:
        setup = self.setup
        design = self.setup.design
        stop = min(start + self.length, setup.subjects)
        rows = setup.rows(setup.subjects, start, stop)
        group: Any = location.open_group(f"{self.scored}/{scores.GROUP}")
        mean, sd = (_at(rows, lambda a, b, k=k: group[k][a:b]).T for k in ("mean", "sd"))
        shape = setup.chains, *mean.shape
        span = SubjectsWriter(self.url, start, stop)
        ids = _at(rows, self.cohort.subjects)
        span.moments(ids, np.broadcast_to(mean, shape), np.broadcast_to(sd**2, shape))

        if count := self.kept.lam.shape[1]:
            sampler = TraitSampler(design, self.cohort, self.grid, self.clusters)
            sample = sampler.of(rows, start, self.kept[0, 0])
            for index in range(count):
                theta = [
                    sample(self.kept[chain, index], [[setup.seed, chain, index, 1]])[0].T
                    for chain in range(setup.chains)
                ]
                span.theta(index, np.array(theta))


def _at(rows: np.ndarray, read: Any) -> np.ndarray:
    """Ascending `rows` of what `read(start, stop)` gives, a chunk at a time."""
    firsts = (np.unique(rows // CHUNK) * CHUNK).tolist()
    return np.concatenate(
        [
            read(first, first + CHUNK)[rows[rows // CHUNK == first // CHUNK] - first]
            for first in firsts
        ]
    )


@dataclass
class ScoreFromChains:
    """Scores a chunk from the running moments in the checkpoint that is `saved`."""

    setup: Setup
    cohort: Cohort
    saved: str
    draws: int
    links: TraitStructure
    url: str

    def __call__(self, chunk: int) -> None:
        design = self.setup.design
        start = chunk * CHUNK
        stop = min(start + CHUNK, self.cohort.size)
        state = checkpoint.read_parts(self.saved, start, stop, ("mean", "m2"))
        read = self.cohort.reader(design.items, design.codes)
        rows = np.arange(start, stop)
        responses = read.responses(rows)
        values = _from_moments(
            design, self.links, state["mean"], state["m2"], self.draws, responses
        )
        scores.write_chunk(self.url, self.cohort, chunk, values)


def _from_moments(
    design: Design,
    links: TraitStructure,
    mean: np.ndarray,
    m2: np.ndarray,
    draws: int,
    responses: Responses,
) -> dict[str, np.ndarray]:
    """The arrays of a `scores` group, from (chain, trait, subject) moments of `draws` draws.

    The chains keep no third moments or covariances. So each posterior counts as symmetric, with
    the correlations of the normal distribution that has its variances and the tree as its prior.
    """
    pooled = mean.mean(axis=0, dtype=float)
    squares = m2.sum(axis=0, dtype=float) + draws * ((mean - pooled) ** 2).sum(axis=0)
    variance = (squares / max(len(mean) * draws - 1, 1)).T
    correlation = _correlation(design.correlation(links), variance[:, : design.n_first])
    width = len(design.traits)
    factor = np.linalg.cholesky(correlation + 1e-6 * np.eye(width))
    return {
        "mean": pooled.T,
        "sd": np.sqrt(variance),
        "skewness": np.zeros_like(variance),
        "factor": factor[:, *np.tril_indices(width)],
        "answered": responses.lengths,
        scores.BY_TRAIT: scores.answered_by_trait(design, responses),
    }


def _correlation(prior: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Observe each first-level trait in turn, just precisely enough to give it its variance."""
    cov = np.repeat(prior[..., None], len(variance), axis=2)
    for _ in range(8):
        for t, wanted in enumerate(variance.clip(1e-6).T):
            column = cov[t].copy()
            for row, weight in zip(
                cov, column * (column[t] - wanted) / column[t] ** 2, strict=True
            ):
                row -= weight * column
    sd = np.sqrt(np.einsum("ttj->tj", cov))
    return np.moveaxis(cov / sd / sd[:, None], 2, 0)
