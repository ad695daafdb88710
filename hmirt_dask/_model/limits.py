"""The largest model that is accepted. All are far above any real exam."""

MAX_ITEMS = 100_000
MAX_CATEGORIES = 101
MAX_TRAITS = 100
MAX_CORRELATED = 30
"""On all levels together."""
MAX_COEFFICIENTS = 3_000
"""Of a population: a slope for each term, and a mean and an SD for each group, on each first-level
trait. The samplers hold a square of them. Clusters do not count."""
MAX_MOMENTS = 10**8
"""Groups × the square of the number of numeric covariates: the census holds so many, in 2 GB."""

MAX_WILDCARDS = 1_000
"""Entries of a model that hold `*`, `?` or `[`, less those that are an item's own name."""

MAX_SLOPE, MAX_CUT = 50.0, 1e3
"""Either way, of a fixed value and of a prior's mean and sd. A slope of 50 is a step function, and
beyond it float32 gives out."""

PRIOR_RANGES = {
    "a": (1e-4, MAX_SLOPE),
    "b": (1e-4, MAX_CUT),
    "c": (0.5, 1e6),
    "threshold": (1e-4, MAX_CUT),
}
"""For each sd, alpha and beta. Below 0.5 a beta prior has a spike at 0 that the sampler cannot
enter."""
