"""What is kept of those who chose each option of an item, to judge its distractors and its key.

An answer's *rest* is the share of the points that its subject gained on the test's other items.
"""

import numpy as np

MOMENTS, BANDS = 3, 20
"""An option has the sums of 1, the rest and its square, then its count in each band of rests."""


def option_sums(option: np.ndarray, rest: np.ndarray, options: int) -> np.ndarray:
    """(option, sum) from the (answer,) numbers of the options, and rests from 0 to 1."""
    moments = [np.bincount(option, rest**power, options) for power in range(MOMENTS)]
    band = (rest * BANDS).astype(int).clip(0, BANDS - 1)
    bands = np.bincount(option.astype(int) * BANDS + band, minlength=options * BANDS)
    return np.column_stack([*moments, bands.reshape(options, BANDS)])
