"""Scores from the chains' own running moments."""

import numpy as np

from hmirt_dask._model.design import Design, Links
from hmirt_dask._model.responses import Responses
from hmirt_dask._store import scores


def from_moments(
    design: Design,
    links: Links,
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
