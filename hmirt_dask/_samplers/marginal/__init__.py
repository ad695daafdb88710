"""The marginal sampler: items and population, with θ summed out on a grid.

docs/marginal.md derives it. Numbers in brackets, such as (9), are that page's equations.

(1) to (4)         likelihood, grid_likelihood, regression
(5)                parameters, transform
(6), (7)           space, item_likelihood
(8) to (12), (22)  surrogate, coupling
(13), (14)         mode, limits, item_posteriors, local, in the stages of search
(15) to (17)       proposals, item_updates, tuned in adaptation
(18) to (21)       resampling, exact_steps, chosen by sampler
(23), (24)         ep_likelihood, correction, projected, wishart
(25) to (29)       clusters/: sites, response, covariance and search, transport, resampling
(30), (31)         parts
(32)               warp, exploration

A stored fit's attribute `steps` is `flow` for (18), and `guided` for (20).
"""
