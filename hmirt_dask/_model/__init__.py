"""The model: trait tree, items, priors, parameters and the model file."""
