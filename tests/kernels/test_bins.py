"""The items' cells, against sums taken subject by subject."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest

from hmirt_dask._model.design import MISSING
from hmirt_dask._samplers.conditional.bins import (
    _BLOCK,
    REACH,
    cell_size,
    cells_for,
    fill_dense_cells,
    fill_sparse_cells,
)
from hmirt_dask._samplers.layout import KernelLayout
from hmirt_dask._simd.tiles import TILE
from hmirt_dask._simd.vectors import FIXED_POINT
from tests.kernels.plain import as_columns, subjects_of
from tests.sampler.joint_model import DESIGN

ONE_TRAIT = np.zeros_like(DESIGN.loads)
ONE_TRAIT[:, 1] = True


@pytest.mark.parametrize("loads", [DESIGN.loads, ONE_TRAIT], ids=["several traits", "one trait"])
@pytest.mark.parametrize("tiles", [1, 2 * _BLOCK + 3])
@pytest.mark.parametrize("listed", [False, True])
def test_cells_hold_the_moments_of_their_subjects(loads, tiles, listed, monkeypatch):
    rng = np.random.default_rng(0)
    layout = KernelLayout(dataclasses.replace(DESIGN, loads=loads))
    monkeypatch.setattr("hmirt_dask._samplers.conditional.bins.holds_sparse", lambda _: listed)
    setup = SimpleNamespace(answers=lambda _: np.resize([10, 5000], len(loads)))
    items = layout.items
    cells = cells_for(setup, layout, 1000)
    responses = rng.integers(items.categories[:, None], size=(tiles, len(loads), TILE))
    responses[rng.random(responses.shape) < 0.2] = MISSING
    # On this grid float32 is exact, and no subject is on the edge of a bin.
    theta = (rng.integers(-300, 300, (tiles, layout.traits, TILE)) + 0.5) / 64
    directions = np.tile(np.eye(2, items.traits.shape[1], dtype="f4"), (len(loads), 1, 1))
    found, truth = np.zeros((2, cells.length), np.int64)
    subjects = subjects_of(tiles * TILE, responses.astype("u1"), theta.astype("f4"))
    tally, held = (
        (fill_sparse_cells, as_columns(subjects)) if listed else (fill_dense_cells, subjects)
    )
    tally(items, cells, directions, held, theta.astype("f4"), found)

    for i in cells.members:
        y = responses[:, i].ravel()
        own = [theta[:, t].ravel()[y != MISSING] for t in items.traits[i, : items.width[i]]]
        place = 0
        for along, count, reach in zip(own, cells.bins[i], REACH, strict=False):
            place = place * count + np.clip((along + reach) * count // (2 * reach), 0, count - 1)
        first = cells.base[i] + place.astype(int) * cells.stride[i]
        first += y[y != MISSING] * cell_size(len(own))
        squares = [x * z for s, x in enumerate(own) for z in own[: s + 1]]
        for k, term in enumerate([np.ones_like(own[0]), *own, *squares]):
            np.add.at(truth, first + k, (term * FIXED_POINT).astype(np.int64))
    np.testing.assert_array_equal(found, truth)
