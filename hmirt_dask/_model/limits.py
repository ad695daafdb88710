"""The largest model that is accepted. All are far above any real exam."""

MAX_ITEMS = 10_000
MAX_CATEGORIES = 101
MAX_TRAITS = 100
"""On all levels together."""
MAX_WILDCARDS = 1_000
"""Entries of a model that hold `*`, `?` or `[`, less those that are an item's own name."""
MAX_FILE_BYTES = 16 * 2**20
"""Of a model file, and of a summary CSV that it names."""

PRIOR_RANGES = {"a": (1e-4, 50.0), "b": (1e-4, 1e3), "c": (0.5, 1e6), "threshold": (1e-4, 1e3)}
"""For each sd, alpha and beta; a mean may be as large either way. A slope of 50 is a step
function, and beyond it float32 gives out. Below 0.5 a beta prior has a spike at 0 that the sampler
cannot enter."""
