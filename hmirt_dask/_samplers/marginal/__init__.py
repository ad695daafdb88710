"""The marginal sampler: items and λ, with θ integrated out on a grid. See docs/model.md."""
