"""The tests for which INEP has published the items' parameters on the wrong rows."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

T = TypeVar("T")


class Misplacement(NamedTuple):
    """INEP scored without the `unscored` items but did not flag them, and listed the other
    items' parameters down the unflagged rows of `booklet` without leaving gaps."""

    booklet: int
    unscored: tuple[int, ...]

    def undo(self, rows: Sequence[tuple[int, T]], none: T) -> dict[int, T]:
        """Each item's own parameters, from the booklet's unflagged (item, parameters) in order.

        Nothing if the item file is not the one in question.
        """
        scored = [item for item, _ in rows if item not in self.unscored]
        if len(rows) - len(scored) != len(self.unscored):
            return {}
        moved = {item: published for item, (_, published) in zip(scored, rows, strict=False)}
        return moved | dict.fromkeys(self.unscored, none)


MISPLACEMENTS = {
    (2013, "MT"): Misplacement(179, (33363,)),
    (2017, "CH"): Misplacement(395, (84128, 82449)),
    (2017, "CN"): Misplacement(392, (64059,)),
    (2017, "MT"): Misplacement(404, (82352,)),
    (2018, "CN"): Misplacement(448, (111564, 111637)),
    (2019, "MT"): Misplacement(516, (117798,)),
}
