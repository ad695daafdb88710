"""What the grid's kernels read and write.

A *node* is a trait, or the last node: a parent of all roots, which has one point. A *group* is a
few items on the same trait or pair of traits. Each pattern of answers to a group has a *row*: the
product of its items' probabilities at every point. A subject's *window* on a node is the run of
points that the sums cover. An axis called `padded` is the points, followed by zeros so that a span
may start at any of them.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._simd.tiles import aligned

START, LENGTH = range(2)
"""The two numbers of a window."""

MEAN, VARIANCE, THIRD, WITH_PARENT, WITH_RECEIVER = range(5)
"""A trait's moments, in points from the grid's first: its mean, second and third central moments,
covariance with its parent, and as a sender its partial correlation with its receiver."""

CENTRE, SLOPE, CURVATURE = range(3)
"""A normal transition from a parent's g to k is 2 ** (curvature (k - centre - slope g)²). A root of
free shape has no curvature, and slope (k - centre) is its standardised value."""

GOLDEN = (5**0.5 - 1) / 2
"""The fractional parts of its multiples spread evenly, which suits them for a dither."""


class Forest(NamedTuple):
    """The order in which traits are summed out. All arrays are int64.

    Two siblings that share items are joined: the *sender* is summed out first, for every point of
    its *receiver* and of their parent.

    order         (trait,) senders before their receivers, and children before their parents.
    parent        (trait,) a node.
    receiver      (trait,) -1 unless the trait is a sender.
    first_sender  (trait,) one of those that send to this trait, or -1.
    next_sender   (trait,) the next with the same receiver, or -1.
    rescales      (trait,) 1 if the parent's likelihood is rescaled once it has this trait's term.
    groups        (first-level trait + 1,) trait t has the groups from `groups[t]` to the next.
    pair_groups   (first-level trait + 1,) the same for the items that a sender shares.
    """

    order: np.ndarray
    parent: np.ndarray
    receiver: np.ndarray
    first_sender: np.ndarray
    next_sender: np.ndarray
    rescales: np.ndarray
    groups: np.ndarray
    pair_groups: np.ndarray


class Sheets(NamedTuple):
    """Subjects' answers and windows.

    codes      (subject, group) uint8: the subject's row is `first_row[group] + code`.
    first_row  (group,) among the rows of one-trait groups, or those of two-trait groups.
    members    (row, item of the group) for the one-trait groups, the row of each answer in the
               items' own table, or -1.
    windows    (subject, node, 2) uint16. A trait's length is even.
    weights    (subject,) float32 by which counts are multiplied; or empty.
    normals    (subject, trait, 3) float32 from which each gets its own transitions; or empty.
    """

    codes: np.ndarray
    first_row: np.ndarray
    members: np.ndarray
    windows: np.ndarray
    weights: np.ndarray = np.zeros(0, np.float32)
    normals: np.ndarray = np.zeros((0, 0, 3), np.float32)


class Factors(NamedTuple):
    """One set of parameters as tables. The first four are float32, or all float64.

    rows         (row, padded) for one-trait groups; none is above 1.
    pair_rows    (row, sender's padded, receiver's padded) for two-trait groups.
    transitions  (trait, padded, parent's padded) P(point | parent's point); and transposed, as
                 `transitions_down`.
    scales       (row,) the logarithm of what each of `rows` was divided by.
    pair_scales  (row,) the same for `pair_rows`.
    item_logs    (item's row, point) log probabilities, for products that `rows` cannot hold.
    tiny         A number just above the type's underflow.
    least_sum    A sum below this has lost too much to underflow.
    shapes       The `density_coefficients` of the roots, if these are placed and have a free shape.
    """

    rows: np.ndarray
    pair_rows: np.ndarray
    transitions: np.ndarray
    transitions_down: np.ndarray
    scales: np.ndarray
    pair_scales: np.ndarray
    item_logs: np.ndarray
    tiny: float
    least_sum: float
    shapes: np.ndarray


class TreeWorkspace(NamedTuple):
    """One subject's working memory, in the factors' type. Points count from the windows' starts.

    likelihood  (node, padded) of the answers under the node, without those shared with a sibling.
    belief      (trait, padded, parent's padded) likelihood × transition × messages from senders.
    shared      (trait, padded, receiver's padded) the likelihood of a sender's shared items.
    message     (trait, receiver's padded, parent's padded) a sender's belief × shared, summed.
    term        (trait, parent's padded) the summed belief of a trait that is no sender.
    joint       (trait, padded, parent's padded) the posterior of a trait and its parent.
    posterior   (node, padded)
    cross       (trait, padded) `joint` times the parent's point, summed, where it is not made.
    spare       (2, padded, padded)
    steps       (padded,) 0, 1, 2, ...
    logs        (padded,) float64
    """

    likelihood: np.ndarray
    belief: np.ndarray
    shared: np.ndarray
    message: np.ndarray
    term: np.ndarray
    joint: np.ndarray
    posterior: np.ndarray
    cross: np.ndarray
    spare: np.ndarray
    steps: np.ndarray
    logs: np.ndarray

    @classmethod
    def of(cls, traits: int, padded: int, dtype: type) -> "TreeWorkspace":
        vectors = (traits + 1, padded)
        matrices = (traits, padded, padded)
        return cls(
            likelihood=aligned(vectors, dtype),
            belief=aligned(matrices, dtype),
            shared=aligned(matrices, dtype),
            message=aligned(matrices, dtype),
            term=aligned(vectors, dtype),
            joint=aligned(matrices, dtype),
            posterior=aligned(vectors, dtype),
            cross=aligned(vectors, dtype),
            steps=np.arange(padded).astype(dtype),
            spare=aligned((2, padded, padded), dtype),
            logs=np.zeros(padded),
        )


class PassResults(NamedTuple):
    """What a pass fills in. It skips the work for any array that is empty, but the first.

    log_likelihood  (subject,) without the rows' scales; NaN if a sum underflowed, and then the
                    subject is in nothing else.
    scales          (subject,) the sum of the subject's rows' scales.
    rows, pair_rows, transitions  Expected counts, added to float64 arrays shaped like the factors.
    moments         (moment, trait, subject)
    windows         Like the sheets': those that hold every point of more mass than `tail`.
    grow            Widen the sheets' own windows first, until they do.
    uniforms        (subject, draw, trait) float32 in [0, 1), which pick...
    drawn           (subject, draw, node) ...these points, int16, from the joint posterior.
    score_table     Of roots that are placed and have a free shape, whose rows are summed into...
    shape_scores    (trait, subject, span) ...these, in float64, by the posterior.
    """

    log_likelihood: np.ndarray
    scales: np.ndarray = np.zeros(0)
    rows: np.ndarray = np.zeros((0, 0))
    pair_rows: np.ndarray = np.zeros((0, 0, 0))
    transitions: np.ndarray = np.zeros((0, 0, 0))
    moments: np.ndarray = np.zeros((0, 0, 0))
    windows: np.ndarray = np.zeros((0, 0, 0), np.uint16)
    tail: float = 0.0
    grow: bool = False
    uniforms: np.ndarray = np.zeros((0, 0, 0), np.float32)
    drawn: np.ndarray = np.zeros((0, 0, 0), np.int16)
    score_table: np.ndarray = np.zeros((0, 0, 0))
    shape_scores: np.ndarray = np.zeros((0, 0, 0))
