"""The kinds of item, and the metric that they share.

Inside the package every slope and cut is in the normal metric: a logistic curve is that of
`LOGISTIC` times aθ - b, which lies close to Φ(aθ - b). So priors, starting values and thresholds
serve all kinds alike. Under the logit link, users write and read values `LOGISTIC` times as large.
"""

LOGISTIC = 1.702
"""The logistic curve with this slope is within 0.01 of Φ everywhere. The field calls it D."""

UNITS = {"probit": 1.0, "logit": LOGISTIC}
"""By link: the slope or cut that users see, for one of 1 in the normal metric."""

PROBIT, LOGIT, PARTIAL = range(3)
"""The first two are cumulative, with two categories or more. Partial credit has three or more."""
