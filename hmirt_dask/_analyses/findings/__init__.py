"""What makes a fit mislead, however well its chains mix. Each finding is a small record.

slopes          flagged items, traits of arbitrary direction, and items with two modes
dimensionality  items that form a trait of their own, and traits wrongly kept uncorrelated
influence       uneven weights, and outliers among the covariates
linking         parts of a bank that no subject connects, drifted anchors, and linking errors

Those that take the cohort are found as a fit begins or closes, and kept in its attributes under
their fields' names. `_results/wording.py` puts them into words.
"""
