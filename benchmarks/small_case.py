"""Write the small case in tests/sampler/small_case, with its posterior from NumPyro's NUTS.

    python -m benchmarks.small_case

The case has a tree, guessing, graded items, an item on two traits and missing responses. Neither
its responses nor its posterior pass through any code of the package.
"""

import tomllib
from fnmatch import fnmatchcase
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from arviz_stats.base import array_stats
from jax.scipy.special import ndtr
from numpyro.infer import MCMC, NUTS, init_to_value

FOLDER = Path(__file__).parents[1] / "tests/sampler/small_case"
SUBJECTS, MISSING, TRUE_LAMBDA = 300, 0.1, np.array([0.85, 0.75, 0.65])
CHAINS, WARMUP, DRAWS = 4, 400, 2000

MODEL = tomllib.loads((FOLDER / "model.toml").read_text())
TRAITS, PRIORS = list(MODEL["items"]), MODEL["priors"]
ITEMS = np.array([f"{trait}{k}" for trait in TRAITS for k in range(1, 7)])
STEPS = 3
"""The thresholds of a graded item."""


def matching(patterns):
    return np.array([any(fnmatchcase(item, pattern) for pattern in patterns) for item in ITEMS])


LOADS = np.column_stack([matching(patterns) for patterns in MODEL["items"].values()])
GUESSING, GRADED = matching(MODEL["guessing"]), matching(["?5", "?6"])


def simulate(rng):
    """(subject, item) categories, with NaN for no response."""
    general, residuals = rng.normal(size=(SUBJECTS, 1)), rng.normal(size=(SUBJECTS, len(TRAITS)))
    theta = TRUE_LAMBDA * general + np.sqrt(1 - TRUE_LAMBDA**2) * residuals
    slopes = LOADS * rng.uniform(0.7, 1.4, LOADS.shape) / np.sqrt(LOADS.sum(axis=1))[:, None]
    latent = theta @ slopes.T + rng.normal(size=(SUBJECTS, len(ITEMS)))
    latent -= rng.normal(0, 0.6, len(ITEMS))
    right = (latent > 0) | (rng.random(latent.shape) < 0.2 * GUESSING)
    responses = np.where(GRADED, np.digitize(latent, np.linspace(-1, 1, STEPS)), right)
    return np.where(rng.random(latent.shape) < MISSING, np.nan, responses)


def normal(kind):
    return dist.Normal(PRIORS[kind]["mean"], PRIORS[kind]["sd"])


def model(responses):
    seen, category = ~np.isnan(responses), np.nan_to_num(responses).astype(int)
    lam = numpyro.sample("lambda", dist.Uniform(-1, 1).expand([len(TRAITS)]))
    a = numpyro.sample("a", normal("a").expand([LOADS.sum()]))
    b = numpyro.sample("b", normal("b").expand([(~GRADED).sum()]))
    beta = dist.Beta(PRIORS["c"]["alpha"], PRIORS["c"]["beta"])
    c = numpyro.sample("c", beta.expand([GUESSING.sum()]))
    ordered = dist.ImproperUniform(dist.constraints.ordered_vector, (GRADED.sum(),), (STEPS,))
    threshold = numpyro.sample("threshold", ordered)
    numpyro.factor("threshold prior", normal("threshold").log_prob(threshold).sum())

    residuals = numpyro.sample("residuals", dist.Normal().expand([SUBJECTS, len(TRAITS) + 1]))
    general = residuals[:, -1:]
    theta = lam * general + jnp.sqrt(1 - lam**2) * residuals[:, :-1]
    numpyro.deterministic("theta", jnp.hstack([theta, general]))
    eta = theta @ jnp.zeros(LOADS.shape).at[LOADS].set(a).T

    floor = jnp.zeros(len(ITEMS)).at[GUESSING].set(c)[~GRADED]
    right = category[:, ~GRADED]
    dichotomous = floor * right + (1 - floor) * ndtr((2 * right - 1) * (eta[:, ~GRADED] - b))
    ends = jnp.pad(threshold, ((0, 0), (1, 1)), constant_values=((0, 0), (-50, 50)))
    lower, upper = (ends[np.arange(GRADED.sum()), category[:, GRADED] + k] for k in (0, 1))
    graded = ndtr(eta[:, GRADED] - lower) - ndtr(eta[:, GRADED] - upper)
    chances = jnp.where(seen[:, ~GRADED], dichotomous, 1), jnp.where(seen[:, GRADED], graded, 1)
    numpyro.factor("responses", sum(jnp.log(chance).sum() for chance in chances))


def posterior(responses):
    """(chain, draw, ...) by name. Slopes and λ start positive, as a fit reports them."""
    start = {
        "lambda": np.full(len(TRAITS), 0.6),
        "a": np.ones(LOADS.sum()),
        "b": np.zeros((~GRADED).sum()),
        "threshold": np.tile(np.linspace(-1, 1, STEPS), (GRADED.sum(), 1)),
        "residuals": np.zeros((SUBJECTS, len(TRAITS) + 1)),
    }
    kernel = NUTS(lambda: model(responses), init_strategy=init_to_value(values=start))
    options = {"num_chains": CHAINS, "chain_method": "sequential", "progress_bar": False}
    mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, **options)
    mcmc.run(jax.random.key(1))
    print(f"{mcmc.get_extra_fields()['diverging'].sum()} divergences.")
    return {name: np.asarray(draws) for name, draws in mcmc.get_samples(True).items()}


def parameters(draws):
    """The rows of a summary CSV."""
    labels = {
        "lambda": [(None, trait, None) for trait in TRAITS],
        "a": [(ITEMS[item], TRAITS[trait], None) for item, trait in np.argwhere(LOADS)],
        "b": [(item, None, None) for item in ITEMS[~GRADED]],
        "c": [(item, None, None) for item in ITEMS[GUESSING]],
        "threshold": [(item, None, step + 1) for item in ITEMS[GRADED] for step in range(STEPS)],
    }
    rows = [(kind, *label) for kind in labels for label in labels[kind]]
    table = pd.DataFrame(rows, columns=["parameter", "item", "trait", "step"])
    values = np.concatenate([draws[kind].reshape(CHAINS, DRAWS, -1) for kind in labels], axis=2)
    return table.astype({"step": "Int64"}).assign(
        mean=values.mean(axis=(0, 1)),
        sd=values.std(axis=(0, 1)),
        ess_bulk=array_stats.ess(values, chain_axis=0, draw_axis=1).round(),
        r_hat=array_stats.rhat(values, chain_axis=0, draw_axis=1),
    )


def main():
    numpyro.enable_x64()
    subjects = pd.Index([f"s{k + 1}" for k in range(SUBJECTS)], name="subject")
    responses = simulate(np.random.default_rng(1))
    pd.DataFrame(responses, subjects, ITEMS).astype("Int64").to_csv(FOLDER / "responses.csv")

    draws = posterior(responses)
    table = parameters(draws)
    table.round(4).to_csv(FOLDER / "parameters.csv", index=False)
    print(f"Least ESS {table.ess_bulk.min():.0f}, greatest R-hat {table.r_hat.max():.3f}.")
    scores = pd.DataFrame(index=subjects)
    for trait, theta in zip([*TRAITS, *MODEL["traits"]], draws["theta"].T, strict=True):
        scores[f"{trait}_mean"], scores[f"{trait}_sd"] = theta.mean((1, 2)), theta.std((1, 2))
    scores.round(3).to_csv(FOLDER / "scores.csv")


if __name__ == "__main__":
    main()
