import numpy as np
import pytest

from tests.sampler.conditional_faults import COPIES, FAULTS
from tests.sampler.joint import LIMIT, World, examine
from tests.sampler.joint_moves import MOVES, whole

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", MOVES)
def test_move_leaves_the_posterior_unchanged(name):
    outcome = examine(MOVES[name], seed=0)
    assert outcome.z < LIMIT, outcome
    expected = MOVES[name].changes.split()
    for kind, share in outcome.changed.items():
        assert share > 0.3 if kind in expected else share == 0, kind


@pytest.mark.parametrize("name", FAULTS)
def test_dropped_term_is_caught(name):
    fault = FAULTS[name]
    with fault.planted():
        outcome = examine(MOVES[fault.move], seed=0, until=LIMIT)
    assert outcome.z > LIMIT, outcome


@pytest.mark.parametrize("name", COPIES)
def test_a_faulty_kernel_is_sound_but_for_its_faults(name):
    case = MOVES[name]

    def moved():
        world = World(np.random.default_rng(0), 20, case.subjects, case.sampler, case.priors)
        case.apply(world)
        parameters, theta = world.unknowns()
        return vars(parameters), theta

    with COPIES[name].without_faults():
        by_the_copy = moved()
    np.testing.assert_equal(by_the_copy, moved())


@pytest.mark.parametrize("sampler", ["fast", "paper"])
def test_nothing_adapts_after_warm_up(sampler):
    world = World(np.random.default_rng(0), 4, 30, sampler)

    def tuned():
        tuning = {name: x for name, x in world.chains.state().items() if "." in name}
        assert tuning
        return tuning | {"standin": np.copy(world.shard.state().get("standin", 0))}

    before = tuned()
    for _ in range(12):
        whole(world)
    np.testing.assert_equal(tuned(), before)
