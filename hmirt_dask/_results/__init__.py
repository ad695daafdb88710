"""Summaries of a fit, and its verdict."""
