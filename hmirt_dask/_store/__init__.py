"""The stored layouts of cohort, fit, checkpoint and scores."""
