"""Dense and sparse `Responses` give the same results."""

import numpy as np
import pytest

from hmirt_dask._model.design import MISSING
from hmirt_dask._model.responses import DenseResponses

SHEETS = np.array([[0, MISSING, 2, 1], [MISSING] * 4, [1, 0, MISSING, 0]], np.uint8)
GIVEN = SHEETS != MISSING
DROPPED = np.array([False, False, True, False])


@pytest.fixture(params=["dense", "sparse"])
def responses(request):
    dense = DenseResponses(SHEETS)
    return dense if request.param == "dense" else dense.sparse()


@pytest.mark.parametrize(
    ("operation", "argument", "expected"),
    [
        ("between", (1, 3), SHEETS[1:]),
        ("take", (np.array([2, 0]),), SHEETS[[2, 0]]),
        ("take", (np.array([True, True, False]),), SHEETS[:2]),
        ("of_items", (np.array([1, 3]),), SHEETS[:, [1, 3]]),
        ("without", (DROPPED,), np.where(DROPPED, MISSING, SHEETS)),
        ("recoded", (np.tile([2, 1, 0], (4, 1)),), np.where(GIVEN, 2 - SHEETS, MISSING)),
        ("followed_by", ([DenseResponses(SHEETS[:1])],), SHEETS[[0, 1, 2, 0]]),
    ],
)
def test_selections_and_changes(responses, operation, argument, expected):
    np.testing.assert_array_equal(getattr(responses, operation)(*argument).dense(), expected)


def test_counts(responses):
    assert (len(responses), responses.n_items) == SHEETS.shape
    np.testing.assert_array_equal(responses.lengths, GIVEN.sum(axis=1))
    np.testing.assert_array_equal(responses.item_counts, GIVEN.sum(axis=0))
    np.testing.assert_array_equal(responses.count_by(np.array([~DROPPED])), [[2], [0], [3]])


def test_columns_keep_the_lowest_category(responses):
    columns = responses.by_item()
    np.testing.assert_array_equal(np.diff(columns.indptr), GIVEN.sum(axis=0))
    np.testing.assert_array_equal(columns.data, SHEETS.T[GIVEN.T])
