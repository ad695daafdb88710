"""Clusters such as schools, whose effects are too many for the surrogate: (25) to (29).

`sites` approximates each cluster's likelihood, and `covariance` draws what the clusters share.
`transport` carries the effects along with the other parameters, `search` finds where to do so, and
`resampling` makes the draws exact.

Were π₀ of (28) normal, the errors of 30,000 sites would add up in log w. With the exact posterior
at the centre, only the change in those errors is left. The effects' draws are not stored, only
their means and covariances.
"""
