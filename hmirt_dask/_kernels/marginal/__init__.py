"""The marginal sampler's work on the driver, in float64. None of it follows the cohort's size."""
