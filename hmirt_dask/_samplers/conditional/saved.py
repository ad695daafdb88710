"""The driver's state as checkpoints hold it, and the way up from each earlier version."""

from collections.abc import Callable

import numpy as np

from hmirt_dask._samplers.protocol import Arrays

VERSION = 2


class UnreadableState(ValueError):
    """Says what is wrong with a checkpoint. Whoever read it adds where it is."""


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


_MIGRATIONS: dict[int, Callable[[Arrays], Arrays]] = {1: _owned_tuning}
"""From each version to the next."""


def upgraded(
    state: Arrays,
    latest: int = VERSION,
    migrations: dict[int, Callable[[Arrays], Arrays]] = _MIGRATIONS,
) -> Arrays:
    """The marginal sampler gives its own versions."""
    version = int(state.get("version", 1))
    if not 1 <= version <= latest:
        raise UnreadableState(
            f"its version is {version}, and this release reads up to {latest}. "
            "Upgrade hmirt-dask to resume it"
        )
    for step in range(version, latest):
        state = migrations[step](state)
    return state


def take(state: Arrays, name: str, like: np.ndarray) -> np.ndarray:
    """A copy of one array, which must have the shape of `like`."""
    if name not in state:
        raise unusable(name, "is absent")
    if state[name].shape != like.shape:
        raise unusable(name, f"has the shape {state[name].shape}, not {like.shape}")
    return state[name].copy()


def unusable(name: str, cause: str) -> UnreadableState:
    return UnreadableState(
        f'its array "{name}" {cause}. Copy the fit again, or start it anew with --overwrite'
    )
