"""The largest model that is accepted. All are far above any real exam."""

MAX_ITEMS = 10_000
MAX_CATEGORIES = 101
MAX_TRAITS = 100
"""On all levels together."""
MAX_WILDCARDS = 1_000
"""Entries of a model that hold `*`, `?` or `[`, less those that are an item's own name."""
MAX_FILE_BYTES = 16 * 2**20
"""Of a model file, and of a summary CSV that it names."""
