"""The default sampler beside a tuned NumPyro NUTS, on the paper's simulation 2.

The peer has the same priors, and every advantage that we know of: float32, the general trait
integrated out, a hand-written gradient that shares its work with the likelihood, and the traits'
sample means as coordinates of their own, so that no ridge runs between them and b. Only sampling
is timed, for both: neither compilation nor warm-up.
"""

import os
import time

import numpy as np

import hmirt_dask as hm
from benchmarks.harness import Sampler, machine, table
from hmirt_dask._analyses.convergence import least_ess
from hmirt_dask._model.items.priors import PriorSpec

os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
try:
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer import MCMC, NUTS, init_to_value
except ImportError as error:
    raise SystemExit(
        f"The peer needs the `benchmarks` extra, hmirt-dask[benchmarks]: {error}"
    ) from None

WARMUP, DRAWS = 400, 1000


def likelihood_of(sign):
    """`sign` (trait, item, subject) is ±1 by response."""

    def forward(a, b, theta):
        z = jnp.maximum(sign * (a[..., None] * theta[:, None] - b[..., None]), -12.0)
        p = 0.5 * jax.lax.erfc(-z * np.float32(np.sqrt(0.5)))
        slope = sign * jnp.exp(-0.5 * z * z) / (p * np.float32(np.sqrt(2 * np.pi)))
        by_a, by_theta = jnp.einsum("tij,tj->ti", slope, theta), jnp.einsum("tij,ti->tj", slope, a)
        return jnp.log(p).sum(axis=2).sum(), (by_a, -slope.sum(axis=2), by_theta)

    loglik = jax.custom_vjp(lambda *values: forward(*values)[0])
    loglik.defvjp(forward, lambda parts, weight: tuple(weight * part for part in parts))
    return loglik


def model_of(sign):
    traits, items, subjects = sign.shape
    loglik, priors = likelihood_of(jnp.asarray(sign, jnp.float32)), PriorSpec()

    def flat(name, *shape):
        return numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), shape))

    def model():
        lam = numpyro.sample("lambda", dist.Uniform(-1, 1).expand([traits]))
        a = numpyro.sample("a", dist.Normal(*priors.a).expand([traits, items]))
        offset, mean, raw = (
            flat("offset", traits, items),
            flat("mean", traits),
            flat("raw", traits, subjects),
        )
        # The mean of `raw` has no part in θ, so it gets a prior of its own.
        unused = raw.mean(axis=1)
        centred = raw - unused[:, None]
        b = numpyro.deterministic("b", offset + a * mean[:, None])
        covariance = jnp.outer(lam, lam) + jnp.diag(1 - lam**2)
        squares = centred @ centred.T + subjects * jnp.outer(mean, mean)
        density = subjects * jnp.linalg.slogdet(covariance)[1] + jnp.trace(
            jnp.linalg.solve(covariance, squares)
        )
        density += 10 * subjects * (unused**2).sum()
        prior = dist.Normal(*priors.b).log_prob(b).sum() - density / 2
        numpyro.factor("density", prior + loglik(a, offset, centred))

    return model


def nuts(responses):
    sign = 2 * responses.T.reshape(4, 45, -1) - 1
    total = sign.mean(axis=1)
    start = {
        "lambda": np.full(4, 0.8),
        "a": np.ones((4, 45)),
        "offset": -sign.mean(axis=2),
        "mean": np.zeros(4),
    }
    start["raw"] = (total - total.mean(axis=1, keepdims=True)) / total.std(axis=1, keepdims=True)
    kernel = NUTS(model_of(sign), init_strategy=init_to_value(values=start), max_tree_depth=8)
    mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
    mcmc.warmup(jax.random.key(1), extra_fields=("num_steps",))
    state = mcmc.post_warmup_state
    step = jax.jit(lambda state: kernel.sample(state, (), {}))
    constrain = jax.jit(kernel.postprocess_fn((), {}))
    jax.block_until_ready(constrain(step(state).z))

    began, kept, leaps = time.process_time(), [], 0
    for _ in range(DRAWS):
        state = step(state)
        values = constrain(state.z)
        kept.append({kind: np.ravel(values[kind]) for kind in ("a", "b", "lambda")})
        leaps += int(state.num_steps)
    seconds = time.process_time() - began
    draws = {k: np.array([draw[k] for draw in kept], float).reshape(1, DRAWS, -1) for k in kept[0]}
    print(f"NUTS: {leaps / len(kept):.0f} gradients a draw, {1e3 * seconds / leaps:.2f} ms each.\n")
    return least_ess(draws), seconds, draws


def main():
    print(machine(), end="\n\n")
    cohort = hm.simulate("paper-2", seed=1, progress=False)
    runs = {"hmirt fast": Sampler(cohort, "fast").efficiency(1000)}
    runs["NumPyro NUTS"] = nuts(cohort.responses.values)
    rows = [
        (name, f"{ess:.0f}", f"{cpu:.1f}", f"{ess / cpu:.2f}")
        for name, (ess, cpu, _) in runs.items()
    ]
    table(["sampler", "least ESS", "CPU seconds", "ESS a CPU second"], rows)
    (ess, cpu, ours), (peer_ess, peer_cpu, theirs) = runs.values()
    gap = max(
        np.max(np.abs(ours[k].mean((0, 1)) - theirs[k].mean((0, 1))) / ours[k].std((0, 1)))
        for k in ours
    )
    print(
        f"Ratio {ess / cpu / (peer_ess / peer_cpu):.1f}. The means differ by at most {gap:.2f} SD."
    )


if __name__ == "__main__":
    main()
