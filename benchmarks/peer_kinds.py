"""Both samplers against NumPyro's NUTS, on one tree with every kind of item.

The peer is written for plainness, not speed. All three have the same written priors.
"""

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

import hmirt_dask as hm
from benchmarks.harness import table
from benchmarks.made_up_kinds import LAMBDA, mixed_exam
from benchmarks.peer import MCMC, NUTS, dist, jax, jnp, numpyro

SUBJECTS, WARMUP, DRAWS = 1000, 500, 2500
PRIORS = {
    "a": {"mean": 1.3, "sd": 0.7},
    "b": {"mean": 0, "sd": 2},
    "c": {"alpha": 5, "beta": 17},
    "threshold": {"mean": 0, "sd": 2},
}


def peer_model(answers, truth, equal):
    """`truth` only says which parameters there are."""
    normal = {kind: dist.Normal(*PRIORS[kind].values()) for kind in ("a", "b", "threshold")}
    traits = list(LAMBDA)

    def log_chances(item, eta):
        """(subject, category)."""
        if item.endswith(("two", "guess")):
            b, c = numpyro.sample(f"b[{item}]", normal["b"]), 0.0
            if item.endswith("guess"):
                c = numpyro.sample(f"c[{item}]", dist.Beta(*PRIORS["c"].values()))
            wrong = (1 - c) * jax.nn.sigmoid(b - eta)
            return jnp.log(jnp.stack([wrong, c + (1 - c) * jax.nn.sigmoid(eta - b)], axis=1))
        space = (
            dist.constraints.ordered_vector if "graded" in item else dist.constraints.real_vector
        )
        cuts = numpyro.sample(f"_{item}", dist.ImproperUniform(space, (), (3,)))
        numpyro.factor(f"_prior {item}", normal["threshold"].log_prob(cuts).sum())
        for m in range(3):
            numpyro.deterministic(f"threshold[{item}, {m + 1}]", cuts[m])
        if "graded" in item:
            return jnp.log(dist.OrderedLogistic(eta, cuts).probs)
        return jax.nn.log_softmax(jnp.cumsum(jnp.c_[0 * eta, eta[:, None] - cuts], axis=1))

    def model():
        lam = jnp.stack([numpyro.sample(f"lambda[{t}]", dist.Uniform(-1, 1)) for t in traits])
        root = jnp.linalg.cholesky(jnp.outer(lam, lam) + jnp.diag(1 - lam**2))
        theta = root @ numpyro.sample("_noise", dist.Normal().expand([3, len(answers)]))
        shared = {t: numpyro.sample(f"_slope {t}", normal["a"]) for t in "xy"}
        for item, given in answers.items():
            eta = 0.0
            for k, t in enumerate(traits):
                if (name := f"a[{item}, {t}]") not in truth:
                    continue
                if item in equal:
                    eta += numpyro.deterministic(name, shared[t]) * theta[k]
                else:
                    eta += numpyro.sample(name, normal["a"]) * theta[k]
            rows = np.flatnonzero(given.notna())
            logs = log_chances(item, eta)[rows, given.to_numpy()[rows].astype(int)]
            numpyro.factor(f"_answers {item}", logs.sum())

    return model


def main():
    answers, model, truth = mixed_exam(SUBJECTS, seed=1, priors=PRIORS)
    start = {name: 0.6 if "lambda" in name else 1.0 for name in truth.index if name[0] in "al"}
    start |= {"_slope x": 1.0, "_slope y": 1.0}
    kernel = NUTS(
        peer_model(answers, truth, model._spec.equal_slopes),
        init_strategy=numpyro.infer.init_to_value(values=start),
    )
    mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
    mcmc.run(jax.random.key(1))
    draws = pd.DataFrame({name: np.asarray(mcmc.get_samples()[name]) for name in truth.index})
    peer_ess = draws.apply(lambda x: float(array_stats.ess(x.to_numpy()[None], method="mean")))
    rows = []
    for sampler in ("fast", "marginal"):
        fit = hm.fit(answers, model, sampler=sampler, draws=1000, seed=1, threads=1, progress=False)
        ours = hm.summary(fit).to_dataframe().loc[truth.index]
        gap, ratio = (ours["mean"] - draws.mean()) / draws.std(), ours["sd"] / draws.std()
        z = gap / np.sqrt(1 / ours["ess_bulk"] + 1 / peer_ess)
        rows.append(
            (
                sampler,
                f"{gap.abs().max():.2f}",
                f"{np.sqrt((z**2).mean()):.2f}, {z.abs().max():.1f}",
                f"{ratio.min():.2f} to {ratio.max():.2f}",
            )
        )
    print(f"{len(truth)} parameters. The peer's least ESS is {peer_ess.min():.0f}.\n")
    heads = "largest gap, in SDs", "gaps in Monte Carlo errors: RMS, largest", "ratio of SDs"
    table(["sampler", *heads], rows)


if __name__ == "__main__":
    main()
