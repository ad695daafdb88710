"""Passes that hold responses against a fit."""
