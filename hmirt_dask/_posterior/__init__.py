"""The E step: each subject's posterior, given the items and a prior."""
