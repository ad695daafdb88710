"""Compiled code for the model, grouped by whom it serves. The modules here serve several."""
