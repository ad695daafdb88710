"""Both samplers against NumPyro's NUTS, with a trait of two parents and a residual correlation.

    python -m benchmarks.peer_parents [--samplers fast marginal] [--keep FILE.csv]

The responses are made here, in plain NumPy. The peer states the priors in coordinates of its own.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

import hmirt_dask as hm
from benchmarks.harness import table
from benchmarks.peer import MCMC, NUTS, dist, jax, jnp, numpyro

SUBJECTS, ITEMS, WARMUP, DRAWS = 1000, 6, 400, 2000
PRIORS = {"a": {"mean": 1.3, "sd": 0.7}, "b": {"mean": 0, "sd": 2}}
FIRST = ["words", "reading", "analogies", "algebra", "series", "problems"]
UPPER = {"verbal": [*FIRST[:3], "problems"], "number": FIRST[3:]}
NAMES = [f"{trait}{k}" for trait in FIRST for k in range(ITEMS)]
MODEL = hm.Model(
    {trait: f"{trait}?" for trait in FIRST},
    traits=UPPER,
    correlated=[list(UPPER), FIRST[:2]],
    priors=PRIORS,
)


def correlations(own, shared, rho, residual):
    """Of all traits, the upper ones last, by the usual formula of a factor model."""
    loadings = jnp.vstack([own[:, None] * np.eye(2)[[0, 0, 0, 1, 1]], shared, np.eye(2)])
    common = loadings @ jnp.array([[1, rho], [rho, 1]]) @ loadings.T
    left = 1 - jnp.diag(common)
    covariance = residual * jnp.sqrt(left[0] * left[1])
    return common + jnp.diag(left).at[[0, 1], [1, 0]].set(covariance)


def made_up(rng):
    sigma = correlations(np.array([0.75, 0.7, 0.8, 0.85, 0.7]), np.array([0.35, 0.55]), 0.55, 0.35)
    theta = rng.normal(size=(SUBJECTS, 6)) @ np.linalg.cholesky(sigma[:6, :6]).T
    eta = theta.repeat(ITEMS, axis=1) * rng.uniform(0.9, 1.8, len(NAMES))
    right = eta + rng.normal(size=eta.shape) > rng.normal(0, 0.8, len(NAMES))
    return pd.DataFrame(right.astype(int), columns=NAMES)


def peer_model(sign):
    """`sign` (trait, item, subject) is ±1 by response."""

    def model():
        uniform = dist.Uniform(-1, 1)
        own = numpyro.sample("own", uniform.expand([5]))
        rho = numpyro.sample("rho", uniform)
        residual = numpyro.sample("residual", uniform)
        # Uniform on an ellipse: on a disc, for parents that are made uncorrelated.
        radius = jnp.sqrt(numpyro.sample("explained", dist.Uniform(0, 1)))
        angle = numpyro.sample("angle", dist.Uniform(-np.pi, np.pi))
        second = radius * jnp.sin(angle) / jnp.sqrt(1 - rho**2)
        shared = jnp.array([radius * jnp.cos(angle) - rho * second, second])
        numpyro.deterministic("shared", shared)
        sigma = correlations(own, shared, rho, residual)
        noise = numpyro.sample("noise", dist.Normal().expand([6, SUBJECTS]))
        theta = jnp.linalg.cholesky(sigma[:6, :6]) @ noise
        a = numpyro.sample("a", dist.Normal(*PRIORS["a"].values()).expand([6, ITEMS]))
        b = numpyro.sample("b", dist.Normal(*PRIORS["b"].values()).expand([6, ITEMS]))
        z = sign * (a[..., None] * theta[:, None] - b[..., None])
        numpyro.factor("answers", jnp.log(jax.lax.erfc(-z.clip(-12) / np.sqrt(2))).sum())
        # The upper traits are normal given the others.
        weights = jnp.linalg.solve(sigma[:6, :6], sigma[:6, 6:]).T
        numpyro.deterministic("mean", jnp.vstack([theta, weights @ theta]))
        left = 1 - jnp.diag(weights @ sigma[:6, 6:])
        numpyro.deterministic("variance", jnp.concatenate([jnp.zeros(6), left]))

    return model


def peer_summary(answers):
    """The mean, SD and ESS of each parameter, and then of each subject's traits."""
    sign = 2.0 * answers.to_numpy().T.reshape(6, ITEMS, -1) - 1
    # It starts from the raw scores, or it would settle on some traits' mirror images.
    raw = sign.sum(axis=1) - sign.sum(axis=1).mean(axis=1, keepdims=True)
    start = {"own": np.full(5, 0.7), "rho": 0.5, "residual": 0.0, "explained": 0.5, "angle": 0.5}
    start["noise"] = np.linalg.solve(np.linalg.cholesky(np.cov(raw)), raw)
    start |= {"a": np.ones((6, ITEMS)), "b": -sign.mean(axis=2)}
    kernel = NUTS(peer_model(sign), init_strategy=numpyro.infer.init_to_value(values=start))
    mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
    mcmc.run(jax.random.key(1))
    found = {name: np.asarray(values, float) for name, values in mcmc.get_samples().items()}
    names = [f"lambda[{trait}]" for trait in FIRST[:5]]
    names += [f"lambda[problems, {parent}]" for parent in UPPER]
    names += ["correlation[verbal, number]", "residual_correlation[words, reading]"]
    names += [f"a[{item}, {item[:-1]}]" for item in NAMES] + [f"b[{item}]" for item in NAMES]
    kinds = "own", "shared", "rho", "residual", "a", "b"
    draws = pd.DataFrame(np.hstack([found[k].reshape(DRAWS, -1) for k in kinds]), columns=names)
    ess = draws.apply(lambda x: float(array_stats.ess(x.to_numpy()[None], method="mean")))
    variance = found["mean"].var(axis=0) + found["variance"].mean(axis=0)[:, None]
    scores = {"mean": found["mean"].mean(axis=0).ravel(), "sd": np.sqrt(variance).ravel()}
    parameters = pd.DataFrame({"mean": draws.mean(), "sd": draws.std(), "ess": ess})
    return pd.concat([parameters, pd.DataFrame(scores)])


def row(sampler, answers, peer):
    fit = hm.fit(answers, MODEL, sampler=sampler, draws=1000, seed=1, threads=1, progress=False)
    theirs = peer.dropna()
    ours = hm.summary(fit).to_dataframe().loc[theirs.index]
    gap = (ours["mean"] - theirs["mean"]) / theirs["sd"]
    z = gap / np.sqrt(1 / ours["ess_bulk"] + 1 / theirs["ess"])
    ratio = ours["sd"] / theirs["sd"]
    mean, sd = peer[len(theirs) :][["mean", "sd"]].to_numpy().T.reshape(2, 8, -1)
    score_gaps = (fit["scores"]["mean"].to_numpy().T - mean) / sd
    score_ratios = (fit["scores"]["sd"].to_numpy().T / sd).mean(axis=1)
    return (
        sampler,
        f"{gap.abs().max():.2f}",
        f"{np.sqrt((z**2).mean()):.2f}, {z.abs().max():.1f}",
        f"{ratio.min():.2f} to {ratio.max():.2f}",
        f"{np.sqrt((score_gaps**2).mean(axis=1)).max():.3f}",
        f"{score_ratios.min():.3f} to {score_ratios.max():.3f}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samplers", nargs="*", default=["fast", "marginal"])
    parser.add_argument("--keep", type=Path, help="for the peer's results, to be used again")
    options = parser.parse_args()
    answers = made_up(np.random.default_rng(1))
    if options.keep and options.keep.exists():
        peer = pd.read_csv(options.keep, index_col=0)
    else:
        peer = peer_summary(answers)
    if options.keep:
        peer.to_csv(options.keep)
    print(f"{peer.ess.count()} parameters. The peer's least ESS is {peer.ess.min():.0f}.\n")
    heads = ["sampler", "largest gap, in SDs", "gaps in Monte Carlo errors: RMS, largest"]
    heads += ["ratio of SDs", "scores of the worst trait: RMS gap", "their ratio of SDs"]
    table(heads, [row(sampler, answers, peer) for sampler in options.samplers])


if __name__ == "__main__":
    main()
