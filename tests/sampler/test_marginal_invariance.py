import pytest

from tests.sampler.joint import LIMIT
from tests.sampler.joint_marginal import MARGINAL_MOVES, examine_marginal
from tests.sampler.marginal_faults import MARGINAL_FAULTS

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", MARGINAL_MOVES)
def test_move_leaves_the_posterior_unchanged(name):
    outcome = examine_marginal(MARGINAL_MOVES[name], seed=0)
    assert outcome.z < LIMIT, outcome
    assert outcome.changed["a"] > 0.2


@pytest.mark.parametrize("name", MARGINAL_FAULTS)
def test_dropped_term_is_caught(name):
    fault = MARGINAL_FAULTS[name]
    with fault.planted():
        outcome = examine_marginal(MARGINAL_MOVES[fault.move], seed=0, until=LIMIT)
    assert outcome.z > LIMIT, outcome
