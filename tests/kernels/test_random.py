import numba
import numpy as np
import pytest
from scipy import stats

from hmirt_dask._simd.tiles import fill_random, normal, stream, threefry, uniform

PI = "243f6a88 85a308d3 13198a2e 03707344 a4093822 299f31d0 082efa98 ec4e6c89"


@numba.njit
def block(w):
    return threefry(w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7])


@numba.njit
def words_of(key, move, slot, first, count):
    words = np.zeros((4, count), np.uint32)
    fill_random(words, key, move, slot, first, count)
    return words


@pytest.mark.parametrize(
    ("given", "answer"),
    [
        ("0 " * 8, "9c6ca96a e17eae66 fc10ecd4 5256a7d8"),
        ("ffffffff " * 8, "2a881696 57012287 f6c7446e a16a6732"),
        (PI, "59cd1dbb b8879579 86b5d00c ac8b6d84"),
    ],
)
def test_threefry_gives_the_known_answers_of_random123(given, answer):
    words = np.array([int(word, 16) for word in given.split()], np.uint32)
    assert block(words) == tuple(int(word, 16) for word in answer.split())


def test_each_lane_holds_the_block_of_its_own_address():
    words = words_of(stream(5 << 32 | 7, 2, 11), 3, 9, 1000, 64)
    for k in range(64):
        assert tuple(words[:, k]) == block(np.array([1000 + k, 9, 11, 0, 7, 5, 2, 3], np.uint32))


def test_uniforms_and_normals_have_their_distributions_and_finite_ends():
    draw = numba.njit(lambda words: [(uniform(w), normal(w)) for w in words])
    u, z = np.transpose(draw(words_of(stream(1, 0, 0), 0, 0, 0, 2**16).ravel()))
    assert stats.kstest(u, "uniform").pvalue > 1e-3
    assert stats.kstest(z, "norm").pvalue > 1e-3
    u, z = np.transpose(draw(np.array([0, 2**32 - 1], np.uint32)))
    assert u[0] > 0
    np.testing.assert_allclose(z, [stats.norm.ppf(2.0**-32), stats.norm.isf(2.0**-32)], rtol=1e-5)
