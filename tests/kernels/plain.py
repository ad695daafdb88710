from hmirt_dask._kernels.subjects.records import Subjects
from hmirt_dask._kernels.tiles import rows


def subjects_of(size, responses, eps):
    """A shard's, with no weights and no regression."""
    weights = rows(len(eps))
    weights.ravel()[:size] = 1
    return Subjects(0, size, responses, eps, weights, False, rows(len(eps), 2, 0), rows(0))
