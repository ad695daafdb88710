"""Posteriors of θ for given item parameters."""
