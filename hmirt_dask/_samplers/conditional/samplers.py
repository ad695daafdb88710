"""The samplers, each a list of moves in the order of an iteration. docs/model.md outlines them."""

from hmirt_dask._samplers.conditional.move import Move
from hmirt_dask._samplers.conditional.moves.anchors import Anchors
from hmirt_dask._samplers.conditional.moves.augmented import AugmentedTraits
from hmirt_dask._samplers.conditional.moves.carried_priors import CarriedPriors
from hmirt_dask._samplers.conditional.moves.collapsed import CollapsedTraits
from hmirt_dask._samplers.conditional.moves.conjugate import Guessing, SlopesAndB
from hmirt_dask._samplers.conditional.moves.correlations import Correlations
from hmirt_dask._samplers.conditional.moves.items import ItemWalk
from hmirt_dask._samplers.conditional.moves.joint_transport import TransportedLinks
from hmirt_dask._samplers.conditional.moves.jump import ModeJump
from hmirt_dask._samplers.conditional.moves.marginal_lambda import MarginalLambda
from hmirt_dask._samplers.conditional.moves.orientation import Orientation
from hmirt_dask._samplers.conditional.moves.pooled import PooledPriors
from hmirt_dask._samplers.conditional.moves.population import (
    PlaceSubjects,
    RecentreClusters,
    TransportedPopulation,
)
from hmirt_dask._samplers.conditional.moves.record import KeepDraw, RecordTraits
from hmirt_dask._samplers.conditional.moves.scale import ScaleAndLambda
from hmirt_dask._samplers.conditional.moves.shared_slopes import SharedSlopes
from hmirt_dask._samplers.conditional.moves.sharpen import Sharpen
from hmirt_dask._samplers.conditional.moves.shift import Shift
from hmirt_dask._samplers.conditional.moves.thresholds import Thresholds
from hmirt_dask._samplers.conditional.moves.transport import TransportedLambda
from hmirt_dask._samplers.conditional.moves.tuned_lambda import TunedLambda
from hmirt_dask._samplers.protocol import Setup

SAMPLERS: dict[str, tuple[type[Move], ...]] = {
    "paper": (
        AugmentedTraits,
        SlopesAndB,
        Guessing,
        Thresholds,
        TunedLambda,
        Correlations,
        KeepDraw,
        Orientation,
    ),
    "fast": (
        PlaceSubjects,
        CollapsedTraits,
        TransportedLambda,
        TransportedLinks,
        TransportedPopulation,
        ModeJump,
        RecordTraits,
        SharedSlopes,
        ItemWalk,
        Sharpen,
        PooledPriors,
        CarriedPriors,
        KeepDraw,
        Anchors,
        RecentreClusters,
        Shift,
        ScaleAndLambda,
        Correlations,
        MarginalLambda,
        Orientation,
    ),
}


def moves_of(setup: Setup) -> tuple[type[Move], ...]:
    moves = (move for move in SAMPLERS[setup.sampler] if move.listed in (None, setup.listed))
    return tuple(move for move in moves if move.suits(setup.design))
