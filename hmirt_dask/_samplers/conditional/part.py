"""What a move's task works on: one chain of a shard."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from hmirt_dask._model.regression import Background
from hmirt_dask._samplers.conditional.layout import Layout
from hmirt_dask._samplers.conditional.subjects import responses
from hmirt_dask._samplers.conditional.subjects.lists import Columns
from hmirt_dask._samplers.conditional.subjects.records import Exam, Stream, Subjects
from hmirt_dask._samplers.protocol import Arrays, Setup
from hmirt_dask._simd import random
from hmirt_dask._simd.tiles import TILE, aligned

T = TypeVar("T")


@dataclass
class Part:
    """
    sample_size  The subjects of all shards together.
    columns      The responses by item, if they are listed.
    fields       What is held for each subject, by name, as (tile, ..., TILE).
    background   Theirs, by tile, with the subjects last.
    cache        What `once` has made, for all chains of the shard.
    """

    setup: Setup
    layout: Layout
    sample_size: int
    chain: int
    subjects: Subjects
    columns: Columns | None
    fields: Arrays
    background: Background
    cache: dict[Any, Any]
    iteration: int = 0

    @cached_property
    def answered(self) -> np.ndarray:
        """(item,) how many of the shard's subjects gave a response."""
        return responses.answered(self.subjects.responses)

    @property
    def measured(self) -> np.ndarray:
        """The θ last recorded, on the items' scale. Under a regression that is not the reported."""
        return self.fields.get("measured", self.fields["theta"])

    @property
    def kept(self) -> int:
        """How many draws are kept, with this iteration's. Not above 0 in warm-up."""
        return self.iteration + 1 - self.setup.warmup

    def once(self, make: Callable[..., T], *arguments: Hashable) -> T:
        """`make(*arguments)`, kept for as long as the shard lives."""
        if (make, arguments) not in self.cache:
            self.cache[make, arguments] = make(*arguments)
        return self.cache[make, arguments]

    def exam(self, values: np.ndarray) -> Exam:
        return Exam(self.layout.items, self.layout.tree, values)

    def stream(self, number: int) -> Stream:
        """The subjects' random numbers of this chain and iteration that `number` names."""
        key = random.stream(self.setup.seed, self.chain, self.iteration)
        return Stream(key, number, self.once(aligned, (4, TILE), np.uint32))
