"""The samplers of the items' and the population's posterior."""
