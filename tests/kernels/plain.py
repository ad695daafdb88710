from hmirt_dask._model.responses import DenseResponses
from hmirt_dask._samplers.conditional.subjects import (
    ShardSubjects,
    no_sparse_tiles,
    sparse_columns,
    sparse_tiles,
)
from hmirt_dask._simd.tiles import from_tiles, rows


def subjects_of(size, responses, eps, approximations=None):
    """A shard's, with no weights and no regression."""
    weights = rows(len(eps))
    tiles = len(eps)
    weights.ravel()[:size] = 1
    absent = rows(tiles, 2, 0)
    held = absent if approximations is None else approximations
    sparse = no_sparse_tiles(tiles)
    return ShardSubjects(0, size, responses, sparse, eps, held, weights, False, absent, rows(0))


def _sheets(subjects):
    return DenseResponses(from_tiles(subjects.responses, subjects.size).T).sparse()


def as_lists(subjects, items):
    """The same subjects, as a sparse cohort's shard holds them."""
    none = subjects.responses[:, :0].copy()
    return subjects._replace(responses=none, sparse=sparse_tiles(_sheets(subjects), items))


def as_columns(subjects):
    weights = subjects.weights.ravel()[: subjects.size * subjects.weighted]
    return sparse_columns(_sheets(subjects), weights)
