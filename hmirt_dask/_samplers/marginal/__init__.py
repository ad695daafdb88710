"""The marginal sampler: items and population, with θ summed out on a grid.

docs/marginal.md derives it. Numbers in brackets, such as (9), are that page's equations, and its
last section says which module has which.
"""
