"""Counter-based random numbers: Threefry-4x32 with 20 rounds (Salmon and others, SC11).

The key is (seed, chain, move) and the counter is (subject, slot, iteration), so a subject's
numbers do not depend on who computes them or in what order.
"""

import numpy as np

from hmirt_dask._simd.jit import routine
from hmirt_dask._simd.special import quantile
from hmirt_dask._simd.trace import LANES, lanewise
from hmirt_dask._simd.vectors import Lanes, count_from, store, to_float

_ROTATIONS = (10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20)
_PARITY = 0x1BD11BDA


def stream(seed: int, chain: int, iteration: int) -> np.ndarray:
    """The address of one chain's numbers in one iteration."""
    return np.array([seed & 0xFFFFFFFF, seed >> 32, chain, iteration], np.uint32)


@lanewise
def threefry(*words: Lanes) -> tuple[Lanes, ...]:
    """Four words of counter and four of key -> four random words."""
    key = [*words[4:], words[4] ^ words[5] ^ words[6] ^ words[7] ^ _PARITY]
    x = [words[k] + key[k] for k in range(4)]
    for step in range(20):
        for first, second, turn in zip(
            (0, 2), (3, 1) if step % 2 else (1, 3), _ROTATIONS[step % 8], strict=True
        ):
            x[first] = x[first] + x[second]
            x[second] = (x[second] << turn | x[second] >> (32 - turn)) ^ x[first]
        if step % 4 == 3:
            count = step // 4 + 1
            x = [x[k] + (key[(count + k) % 5] + (count if k == 3 else 0)) for k in range(4)]
    return tuple(x)


@lanewise
def uniform(word: Lanes) -> Lanes:
    """A uniform in (0, 1], fine near 0. `uniform(~word)` is its complement, as fine."""
    return to_float(word >> 1) * 2.0**-31 + 2.0**-32


@lanewise
def normal(word: Lanes) -> Lanes:
    return quantile(uniform(word), uniform(~word), 0.0)


@routine
def fill(words: np.ndarray, key: np.ndarray, move: int, slot: int, first: int, count: int) -> None:
    """Fill `words` (4, tile) for the `count` subjects from `first`, given a `stream`."""
    low, high, chain, iteration = key[0], key[1], key[2], key[3]
    for k in range(0, count, LANES):
        w = threefry(count_from(first + k), slot, iteration, 0, low, high, chain, move)
        store(words[0], k, w[0])
        store(words[1], k, w[1])
        store(words[2], k, w[2])
        store(words[3], k, w[3])
