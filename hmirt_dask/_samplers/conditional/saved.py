"""The driver's state as checkpoints hold it, and the way up from each earlier version."""

from collections.abc import Callable

from hmirt_dask._samplers.protocol import Arrays

VERSION = 2


def _owned_tuning(state: Arrays) -> Arrays:
    """Version 1 had no mark of its version, and one set of names for all moves' tuning."""
    names = {
        "theta_moving": "collapsed.acceptance",
        "lambda_step": "transport.step",
        "lambda_metric": "transport.metric",
        "centres": "items.centres",
        "sd_items": "items.roots",
        "fresh": "items.fresh",
        "refused": "items.refused",
        "mobility": "items.mobility",
        "usual_slopes": "items.usual_slopes",
        "directions": "items.directions",
        "sd_translation": "thresholds.translation_sd",
        "sd_gaps": "thresholds.gap_sd",
        "sd_lambda": "tuned_lambda.sd",
    }
    return {names.get(name, name): array for name, array in state.items()}


MIGRATIONS: dict[int, Callable[[Arrays], Arrays]] = {1: _owned_tuning}
"""From each version to the next."""
