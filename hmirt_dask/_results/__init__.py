"""Summaries and exports of a fit."""
