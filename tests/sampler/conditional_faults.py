"""Faults in the moves of `fast` and `paper`. Each drops one term that the move needs."""

import math

import numpy as np

from hmirt_dask._model.graph import TraitGraph
from hmirt_dask._samplers import pools
from hmirt_dask._samplers.conditional import (
    collapsed,
    correlations,
    first_level,
    hyperparameters,
    item_proposals,
    item_walk,
    joint_transport,
    lattice,
    mode_jump,
    paper,
    population,
    rescaling,
    scale,
    slopes,
    transport,
)
from hmirt_dask._samplers.origin import ItemValues
from hmirt_dask._simd.vectors import FIXED_POINT, broadcast
from tests.sampler.planting import (
    Fault,
    FaultyKernel,
    followed_by,
    replaced,
    with_arguments,
    with_result,
)

_THETA = FaultyKernel(collapsed, "metropolis_step")
_ITEMS = FaultyKernel(item_walk, "walk_items")
_LATTICE = FaultyKernel(mode_jump, "sum_over_lattices")
_LAMBDA = FaultyKernel(correlations, "walk_lambda")
_SCALES = FaultyKernel(scale, "walk_scales")
_HYPERPARAMETERS = FaultyKernel(pools, "walk_hyperparameters")

COPIES = {
    "collapsed theta": _THETA,
    "item walk": _ITEMS,
    "mode jump": _LATTICE,
    "marginal lambda": _LAMBDA,
    "scale and lambda": _SCALES,
    "learnt priors": _HYPERPARAMETERS,
}
"""Each by a case that runs it."""


def _dropped(owner, name):
    return with_result(owner, name, np.zeros_like)


def _zeroed(field):
    return lambda record: record._replace(**{field: np.zeros_like(getattr(record, field))})


def _without_pooled(items):
    return ItemValues(items.values, np.zeros_like(items.pooled))


def _without_hastings(proposal):
    def faulty(first, second, step):
        return 0.0 if proposal(first, second, step) > -np.inf else -np.inf

    return _ITEMS.replaced(proposal, faulty)


def _with_item_priors(change):
    return with_arguments(
        item_walk, "walk_items", target=lambda target: target._replace(priors=change(target.priors))
    )


def _take_out_tree_jacobian(model, old, new, subjects, work, sums):
    """These subjects fill one tile, so the workspace still holds their terms."""
    shrink = work.messages.shrink[:-1, : subjects.size]
    sums.value[0] -= round(np.log(shrink).sum() / 2 * FIXED_POINT)


def _take_out_joint_jacobian(model, change, jacobian, subjects, work, sums):
    reciprocal_pivots = work.gaussian.factor.diagonal()[: subjects.size]
    sums.value[0] -= round(np.log(reciprocal_pivots).sum() * FIXED_POINT)


def _uniform_lambdas(graph, shapes=TraitGraph.beta_shapes.func):
    return np.r_[np.ones(graph.free.sum()), shapes(graph)[graph.free.sum() :]]


FAULTS = {
    # The paper's moves.
    "Hastings term of the gaps": Fault("gaps", _dropped(paper, "truncation_hastings")),
    "normaliser of the residuals": Fault("tuned lambda", _dropped(paper, "residual_normaliser")),
    # The traits.
    "Hastings exponent of theta": Fault(
        "collapsed theta",
        _THETA.replaced(collapsed.student_log_kernel, lambda distance, df, traits: broadcast(0.0)),
    ),
    "tails of theta's proposal": Fault(
        "collapsed theta", _THETA.replaced(collapsed.student_scale, lambda logs, df: broadcast(1.0))
    ),
    "Hastings determinant of theta": Fault(
        "collapsed theta",
        _THETA.replaced(collapsed.proposal_normaliser, lambda reciprocal: broadcast(0.0)),
    ),
    "way back of theta's random step": Fault(
        "random step of theta",
        _THETA.replaced(
            collapsed.centre_reverse_step,
            lambda work: collapsed.centre_on(work.transport.point.eps, work.proposal),
        ),
    ),
    # λ and the correlations.
    "Jacobian of the marginal walk": Fault(
        "marginal lambda", _LAMBDA.replaced(correlations.atanh_jacobian, lambda old, new: 0.0)
    ),
    "redraw of the upper traits": Fault(
        "marginal lambda",
        followed_by(
            correlations.MarginalLambda, "apply", lambda _, state, it: state.redraw.fill(0)
        ),
    ),
    "roots' correlation in the marginal walk": Fault(
        "scale and lambdas, correlated",
        with_arguments(correlations, "walk_lambda", sample=_zeroed("among_roots")),
    ),
    "prior of the partial correlations": Fault(
        "correlations", with_arguments(correlations, "walk_partials", powers=np.ones_like)
    ),
    "normaliser of the correlated roots": Fault(
        "correlations", with_arguments(correlations, "walk_partials", n=lambda n: 0.0)
    ),
    "Jacobian of the angles": Fault(
        "transported lambda", _dropped(transport.AngleStep, "log_prior")
    ),
    "Hastings term of the angles": Fault(
        "transported lambda", _dropped(transport.AnglePoint, "log_proposal")
    ),
    "Jacobian of the transport": Fault(
        "transported lambda", followed_by(transport, "try_edges", _take_out_tree_jacobian)
    ),
    "prior of the partial angles": Fault(
        "transported correlations",
        replaced(transport.AngleStep, "log_prior", lambda _, angle: np.log(np.cos(angle)).sum(1)),
    ),
    "Jacobian of the joint transport": Fault(
        "transported correlations",
        followed_by(joint_transport, "try_paths", _take_out_joint_jacobian),
    ),
    "prior and Jacobian of a partial on its lattice": Fault(
        "first level", _dropped(first_level.FirstLevelWalk, "log_prior")
    ),
    "normaliser of the first level": Fault(
        "first level", _dropped(first_level.FirstLevelWalk, "normaliser")
    ),
    "random place on a partial's lattice": Fault(
        "first level", _dropped(first_level.FirstLevelWalk, "place_on_lattice")
    ),
    "Jacobian of the first level's slopes": Fault(
        "first level", with_result(first_level, "unit_prior", _zeroed("power"))
    ),
    "volume of several parents' λ": Fault(
        "first level", replaced(TraitGraph, "beta_shapes", property(_uniform_lambdas))
    ),
    # The items.
    "Hastings term of independent proposals": Fault(
        "independent proposals", _without_hastings(item_proposals.independent_draw)
    ),
    "Jacobian of the ridge step": Fault(
        "ridge steps", _without_hastings(item_proposals.ridge_step)
    ),
    "Hastings term of the wide draw": Fault(
        "wide draws", _without_hastings(item_proposals.wide_draw)
    ),
    "Jacobian of the cuts": Fault(
        "random steps", _ITEMS.replaced(item_proposals.cuts_jacobian, lambda cuts, sd: 0.0)
    ),
    "Jacobian of c": Fault(
        "random steps", _with_item_priors(lambda priors: priors._replace(beta=priors.beta - 1))
    ),
    "random place in the path": Fault(
        "item walk", _ITEMS.replaced(item_walk.random_place, lambda uniform, steps: 0)
    ),
    "exact correction": Fault("item walk in one bin", _dropped(item_walk, "surrogate_correction")),
    "binned ratio in the correction": Fault(
        "item walk", with_arguments(item_walk, "surrogate_correction", binned_change=np.zeros_like)
    ),
    "slopes in the cuts' centre": Fault(
        "item walk, learnt priors", _with_item_priors(_zeroed("pull"))
    ),
    "Jacobian of a scaled item": Fault(
        "scaled items", with_arguments(slopes, "item_scaling_jacobian", slopes=np.zeros_like)
    ),
    "verdict on a shared slope": Fault(
        "shared slopes",
        with_result(slopes, "other_point", lambda drawn: (drawn[0], np.ones_like(drawn[1]))),
    ),
    # The jump between modes.
    "Hastings term of the jump": Fault("mode jump", _dropped(mode_jump.StudentT, "log_density")),
    "probabilities of trying a jump": Fault(
        "mode jump", _dropped(mode_jump.ModeJump, "attempt_hastings")
    ),
    "redraw after a jump": Fault(
        "mode jump", replaced(mode_jump.ModeJump, "redraw_traits", lambda *_: None)
    ),
    "prior on the lattice": Fault(
        "mode jump", _LATTICE.replaced(lattice.lattice_log_prior, lambda eps: broadcast(0.0))
    ),
    "Jacobian of the lattice": Fault(
        "mode jump", _LATTICE.replaced(lattice.lattice_jacobian, lambda exp_u: broadcast(1.0))
    ),
    # The traits' origins and units.
    "prior of the cuts in the shift": Fault(
        "shift", with_result(scale, "origin_prior", _zeroed("precision"))
    ),
    "pin of fixed items in the shift": Fault(
        "shift", replaced(scale, "hold_anchored", lambda step, precision, pinned: step)
    ),
    "difficulty's part in the shift": Fault(
        "shift, learnt priors", with_arguments(scale, "follow_origin", items=_without_pooled)
    ),
    "Jacobian of the scaled slopes": Fault(
        "scale and lambda", with_result(scale, "unit_prior", _zeroed("power"))
    ),
    "Jacobian of the scaled traits": Fault(
        "scale and lambda",
        _SCALES.replaced(
            scale.scaled_normaliser, lambda n, s, variance: -n * math.log(variance) / 2
        ),
    ),
    "Jacobian of atanh": Fault(
        "scale and lambda", _SCALES.replaced(correlations.atanh_jacobian, lambda old, new: 0.0)
    ),
    "roots' correlation in the scale": Fault(
        "scale and lambdas, correlated",
        with_arguments(
            scale,
            "walk_scales",
            sample=lambda sample: sample._replace(precision=np.eye(len(sample.roots))),
        ),
    ),
    "Jacobian of the scaled centres": Fault(
        "scale, learnt priors",
        with_arguments(rescaling, "hyperparameter_powers", divided=np.zeros_like),
    ),
    "Jacobian of the scaled difficulty": Fault(
        "scale, learnt priors",
        with_arguments(rescaling, "hyperparameter_powers", multiplied=np.zeros_like),
    ),
    "Jacobian of the scaled means": Fault("scale, regression", _dropped(rescaling, "scaled_means")),
    "Jacobian of a scaled shared slope": Fault(
        "scale, equal slopes", _dropped(rescaling, "repeated_slopes")
    ),
    "Jacobian of the anchors' unit": Fault(
        "anchors", with_result(scale, "unit_prior", _zeroed("power"))
    ),
    # The learnt priors.
    "Jacobian of a learnt scale": Fault(
        "learnt priors", _HYPERPARAMETERS.replaced(pools.log_scale_jacobian, lambda old, new: 0.0)
    ),
    "normaliser of the learnt c": Fault(
        "learnt priors",
        _HYPERPARAMETERS.replaced(pools.log_beta, lambda a, b: math.lgamma(a) + math.lgamma(b)),
    ),
    "normaliser of the learnt cuts": Fault(
        "learnt priors", _HYPERPARAMETERS.replaced(pools.cuts_normaliser, lambda count, sd: 0.0)
    ),
    "Jacobian of carried slopes": Fault(
        "non-centred priors",
        with_arguments(hyperparameters, "stretch_jacobian", share=np.zeros_like),
    ),
    "Jacobian of their scale": Fault(
        "non-centred priors",
        with_arguments(hyperparameters, "stretch_jacobian", share=lambda share: np.r_[share, -1]),
    ),
    "Jacobian of rising slopes": Fault(
        "non-centred priors, rising",
        with_arguments(hyperparameters, "stretch_jacobian", damping=np.ones_like),
    ),
    # The latent regression.
    "Hastings term of the regression": Fault(
        "population", _dropped(population, "langevin_hastings")
    ),
}
