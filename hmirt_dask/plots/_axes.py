"""What all plots share: their axes, colours, and names that stay text."""

from collections.abc import Iterable, Sequence

from matplotlib.axes import Axes

from hmirt_dask._errors import InputError, some
from hmirt_dask._readers.enem import AREA_NAMES
from hmirt_dask._text import printable

BLUE, PALE, ORANGE, GREY = "#1f5fa8", "#dce8f5", "#d1590f", "#6b7280"


def axes(ax: Axes | None, size: tuple[float, float] = (4.8, 3.4)) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def short(name: object, most: int) -> str:
    """`name` in at most `most` printable characters. Both ends stay, since either may tell."""
    text = printable(str(name))
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"


def plain(name: object, most: int = 32) -> str:
    """`name` for Matplotlib, which would read text between dollar signs as mathematics."""
    return short(name, most).replace("$", r"\$")


def area_names(traits: Sequence[str], *, sure: bool = False) -> dict[str, str]:
    """Of the traits that are Enem's areas. Unless that is `sure`, it takes two to tell."""
    found = {trait: AREA_NAMES[trait] for trait in traits if trait in AREA_NAMES}
    return found if sure or len(found) > 1 else {}


def position(name: object, among: Iterable[object], what: str) -> int:
    names = [str(known) for known in among]
    if str(name) not in names:
        raise InputError(f"There is no {what} {name!r}. There are: {some(names) or 'none'}.")
    return names.index(str(name))
