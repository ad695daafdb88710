"""Carries each subject's traits along with a change of λ, and differentiates the result.

Each subject has a frozen Gaussian stand-in for its likelihood, exp(Σ h θ - d θ² / 2) over the
first-level traits. Under it and the tree prior, ε is an affine function of independent standard
normals u, found by one pass up the tree and one down. Holding u while λ changes keeps θ where the
responses put it. With k = 1 / (1 + τ² d), the log density of (λ, u) is

    log-likelihood(θ) - |ε|² / 2 + Σ log(k) / 2.

The stand-in decides only how far λ can go in one step, never the distribution.

`messages` is (3, trait + 1, TILE) for d, h and k. Like θ it has a last row, a root's parent.
"""

import numpy as np

from hmirt_dask._kernels.tiles import TILE, clear, copy, dot, live
from hmirt_dask._vector.jit import routine
from hmirt_dask._vector.lanes import add, exact_total, fixed, load, sqrt, store
from hmirt_dask._vector.special import log
from hmirt_dask._vector.trace import LANES


@routine
def upward(
    parent: np.ndarray, edges: np.ndarray, standin: np.ndarray, messages: np.ndarray
) -> None:
    """`edges` is (trait, 2) for λ and τ; `standin` is (2, first-level trait, TILE) for d and h."""
    d, h, shrink = messages[0], messages[1], messages[2]
    copy(d, standin[0], standin.shape[1])
    copy(h, standin[1], standin.shape[1])
    for t in range(standin.shape[1], len(d)):
        clear(d[t], 0.0)
        clear(h[t], 0.0)
    for t in range(len(parent)):
        p, lam, tau = parent[t], edges[t, 0], edges[t, 1]
        for k in range(0, TILE, LANES):
            kept = 1.0 / (1.0 + load(d[t], k) * tau * tau)
            store(shrink[t], k, kept)
            add(d[p], k, load(d[t], k) * kept * lam * lam)
            add(h[p], k, load(h[t], k) * kept * lam)


@routine
def downward(
    parent: np.ndarray,
    edges: np.ndarray,
    messages: np.ndarray,
    theta: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    to_normals: bool,
) -> None:
    """Turn ε into u, or u into ε; `target` may be `source`. Also fills `theta`."""
    clear(theta[-1], 0.0)
    for t in range(len(parent) - 1, -1, -1):
        lam, tau = edges[t, 0], edges[t, 1]
        for k in range(0, TILE, LANES):
            prior, kept = load(theta[parent[t]], k) * lam, load(messages[2, t], k)
            mean = (load(messages[1, t], k) - load(messages[0, t], k) * prior) * kept * tau
            eps = load(source[t], k)
            if to_normals:
                store(target[t], k, (eps - mean) / sqrt(kept))
            else:
                eps = mean + eps * sqrt(kept)
                store(target[t], k, eps)
            store(theta[t], k, prior + eps * tau)


@routine
def carry(
    parent: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    standin: np.ndarray,
    messages: np.ndarray,
    theta: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
) -> None:
    """Move ε from the edges `old` to the edges `new`, leaving the latter's messages and θ."""
    upward(parent, old, standin, messages)
    downward(parent, old, messages, theta, source, target, np.bool_(True))
    upward(parent, new, standin, messages)
    downward(parent, new, messages, theta, target, target, np.bool_(False))


@routine
def differentiate(
    parent: np.ndarray,
    edges: np.ndarray,
    messages: np.ndarray,
    eps: np.ndarray,
    theta: np.ndarray,
    loglik: np.ndarray,
    gradient: np.ndarray,
    first_level: int,
    subjects: int,
    work: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add a tile's log density and its derivatives by the angles arcsin λ, in reverse mode.

    `sums` (trait + 1, trait + 1) gets, in fixed point, the log density in its last cell, the
    gradient in its last row, and above that the lower triangle of the gradients' outer products.
    `work` is (5, trait + 1, TILE). A name ending in _ is the derivative by that quantity.
    """
    traits = len(parent)
    thetas_, ds_, hs_, ks_, angles_ = work[0], work[1], work[2], work[3], work[4]
    copy(thetas_, gradient, first_level)
    for t in range(first_level, traits + 1):
        clear(thetas_[t], 0.0)
    clear(ds_[-1], 0.0)
    clear(hs_[-1], 0.0)
    density = 0.0
    for k in range(0, TILE, LANES):
        terms = load(loglik, k)
        for t in range(traits):
            p, lam, tau = parent[t], edges[t, 0], edges[t, 1]
            d, h, kept = load(messages[0, t], k), load(messages[1, t], k), load(messages[2, t], k)
            e, above, theta_ = load(eps[t], k), load(theta[p], k), load(thetas_[t], k)
            terms += (log(kept) - e * e) * 0.5
            pull, eps_ = h - d * above * lam, theta_ * tau - e
            pull_ = eps_ * kept * tau
            prior_ = theta_ - pull_ * d
            add(thetas_[p], k, prior_ * lam)
            store(hs_[t], k, pull_)
            store(ds_[t], k, -pull_ * above * lam)
            store(ks_[t], k, (eps_ * pull * tau + (eps_ * e + 1.0) / kept) * 0.5)
            store(angles_[t], k, prior_ * above * tau - (theta_ * e + eps_ * kept * pull) * lam)
        for t in range(traits - 1, -1, -1):
            p, lam, tau = parent[t], edges[t, 0], edges[t, 1]
            d, h, kept = load(messages[0, t], k), load(messages[1, t], k), load(messages[2, t], k)
            above_d_, above_h_ = load(ds_[p], k), load(hs_[p], k)
            spread_ = -(load(ks_[t], k) + (above_d_ * d * lam + above_h_ * h) * lam) * kept * kept
            add(ds_[t], k, above_d_ * kept * lam * lam + spread_ * tau * tau)
            add(hs_[t], k, above_h_ * kept * lam)
            lam_ = (above_d_ * d * lam * 2.0 + above_h_ * h) * kept
            add(angles_[t], k, (lam_ - spread_ * d * lam * 2.0) * tau)
        density += exact_total(live(terms, k, subjects))
    sums[traits, traits] += fixed(density)
    clear(angles_[traits], 1.0)
    for t in range(traits):
        if parent[t] >= 0:
            for r in range(t, traits + 1):
                sums[r, t] += fixed(dot(angles_[r], angles_[t], subjects))
