"""Scoring subjects against a fit's draws, in one pass and with no chain."""

from hmirt_dask._analyses.scores.run import score, score_into

__all__ = ["score", "score_into"]
