"""The samplers, each a list of moves in the order of an iteration. docs/model.md outlines them."""

from hmirt_dask._sampler.move import Move
from hmirt_dask._sampler.moves.anchors import Anchors
from hmirt_dask._sampler.moves.augmented import AugmentedTraits
from hmirt_dask._sampler.moves.carried_priors import CarriedPriors
from hmirt_dask._sampler.moves.collapsed import CollapsedTraits
from hmirt_dask._sampler.moves.conjugate import Guessing, SlopesAndB
from hmirt_dask._sampler.moves.correlations import Correlations
from hmirt_dask._sampler.moves.items import ItemWalk
from hmirt_dask._sampler.moves.joint_transport import TransportedLinks
from hmirt_dask._sampler.moves.jump import ModeJump
from hmirt_dask._sampler.moves.marginal_lambda import MarginalLambda
from hmirt_dask._sampler.moves.orientation import Orientation
from hmirt_dask._sampler.moves.pooled import PooledPriors
from hmirt_dask._sampler.moves.population import (
    PlaceSubjects,
    RecentreClusters,
    TransportedPopulation,
)
from hmirt_dask._sampler.moves.record import KeepDraw, RecordTraits
from hmirt_dask._sampler.moves.scale import ScaleAndLambda
from hmirt_dask._sampler.moves.shared_slopes import SharedSlopes
from hmirt_dask._sampler.moves.sharpen import Sharpen
from hmirt_dask._sampler.moves.shift import Shift
from hmirt_dask._sampler.moves.thresholds import Thresholds
from hmirt_dask._sampler.moves.transport import TransportedLambda
from hmirt_dask._sampler.moves.tuned_lambda import TunedLambda
from hmirt_dask._sampler.protocol import Setup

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
