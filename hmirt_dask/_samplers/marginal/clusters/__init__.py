"""Clusters such as schools, whose effects are too many for the surrogate: (25) to (29).

`sites` approximates each cluster's likelihood, and `covariance` draws what the clusters share.
`transport` carries the effects along with the other parameters, `search` finds where to do so, and
`resampling` makes the draws exact.
"""
