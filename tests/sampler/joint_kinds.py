"""The tiny model with the logit link, partial credit, equal slopes and rising items."""

from dataclasses import replace

from hmirt_dask._model.items.families import OF_ITEMS
from tests.curves import with_kinds
from tests.sampler.joint_learnt import LearntModel
from tests.sampler.joint_model import DESIGN, PRIORS

_CURVES = with_kinds(DESIGN, "logit", partial=[2, 4])
_LEADING = {"graded:t0", "dichotomous:t1", "partial:t2", "partial:t2+t4:t4", "guessing:t6"}
CURVES, LEARNT_CURVES = (LearntModel(k, _CURVES, _LEADING) for k in ((), OF_ITEMS))
CURVES_EITHER_WAY = LearntModel((), replace(_CURVES, priors=replace(PRIORS, a=(0.0, 1.4))))

# Items 0 and 3 share t0's slope, and 1, 3 and 5 that of t1. Item 5 is on the anchored t3 too.
_EQUAL = with_kinds(DESIGN, "probit", partial=[2], equal=[0, 1, 2, 3, 5])
EQUAL, LEARNT_EQUAL = (LearntModel(k, _EQUAL, {"guessing:t6"}) for k in ((), OF_ITEMS))

# There item 5 takes the slope of the fixed item 8.
_given = DESIGN.fixed.copy()
_given.a[5, 3] = _given.a[8, 3]
TAKEN = LearntModel((), with_kinds(replace(DESIGN, fixed=_given), "logit", equal=[1, 5, 8]))

# Under this prior nearly half of the slopes would fall. Item 5 shares a slope with the rising 3.
_WEAK = replace(PRIORS, a=(0.1, 0.7))
RISING = LearntModel((), replace(DESIGN, priors=_WEAK, rising_items=("i0", "i2", "i3")))
RISING_EQUAL = LearntModel((), replace(_EQUAL, priors=_WEAK, rising_items=("i2", "i3")))
