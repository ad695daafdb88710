"""The long form of the joint-distribution test in tests/sampler, with more replicates.

    python -m benchmarks.calibration [--effort 10] [--seed 1] [NAME ...]

Prints each move's largest drift in standard errors, and exits with 1 if a move drifts or a fault
goes unseen.
"""

import argparse
import sys
import time

from tests.sampler import conditional_faults, joint_moves
from tests.sampler.joint import LIMIT, examine
from tests.sampler.joint_marginal import MARGINAL_MOVES, examine_marginal
from tests.sampler.marginal_faults import MARGINAL_FAULTS

MOVES = joint_moves.MOVES | MARGINAL_MOVES
FAULTS = conditional_faults.FAULTS | MARGINAL_FAULTS


def _report(name: str, move: str, *, seed: int, effort: int) -> float:
    started = time.process_time()
    outcome = (examine_marginal if move in MARGINAL_MOVES else examine)(
        MOVES[move], seed=seed, effort=effort
    )
    replicates, seconds = effort * MOVES[move].replicates, time.process_time() - started
    print(
        f"{name:<48}{replicates:>10,}{outcome.z:>8.1f}{seconds:>8.1f}  {outcome.statistic}",
        flush=True,
    )
    return outcome.z


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="moves or faults (default: all)")
    parser.add_argument("--effort", type=int, default=10, help="times the tests' replicates")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    if unknown := set(options.names) - {*MOVES, *FAULTS}:
        parser.error(f"unknown: {sorted(unknown)}; choose from {[*MOVES, *FAULTS]}")

    print(f"{'':<48}{'replicates':>10}{'drift':>8}{'CPU s':>8}  statistic")
    failed = []
    for name in options.names or [*MOVES, *FAULTS]:
        if name in MOVES:
            passed = _report(name, name, seed=options.seed, effort=options.effort) < LIMIT
        else:
            fault = FAULTS[name]
            with fault.planted():
                z = _report(f"without the {name}", fault.move, seed=options.seed, effort=1)
            passed = z > LIMIT
        failed += [] if passed else [name]
    print(f"Failed: {', '.join(failed)}" if failed else "Every move holds, and every fault shows.")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
