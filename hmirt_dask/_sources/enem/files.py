"""Finding the candidate file and the item file: in INEP's zip, in its folder, or side by side."""

import posixpath
import re
from collections.abc import Iterator
from typing import NamedTuple

from hmirt_dask import _files
from hmirt_dask._errors import InputError, some
from hmirt_dask._files import PathLike
from hmirt_dask._sources.text import zip_members

_TEXT = r".*\.(csv|tsv|txt)(\.(gz|bz2|xz|zst))?"
_CANDIDATES = re.compile(rf"(microdados_enem|resultados)_\d{{4}}{_TEXT}", re.IGNORECASE)
_ITEMS = re.compile(rf"itens_prova({_TEXT}|.*\.zip)", re.IGNORECASE)


class Place(NamedTuple):
    """A file, or a member of a zip."""

    path: str
    member: str | None = None

    @property
    def name(self) -> str:
        return re.split(r"[/\\]", self.member or self.path)[-1]

    @property
    def year(self) -> int | None:
        """The year in the file's name."""
        found = re.search(r"(?<!\d)20\d\d(?!\d)", self.name)
        return int(found[0]) if found else None


def find_candidates(microdata: PathLike) -> Place:
    places = _within(microdata)
    if len(places) == 1:
        return places[0]
    found = [place for place in places if _CANDIDATES.fullmatch(place.name)] or [
        place
        for place in places
        if re.fullmatch(_TEXT, place.name.lower()) and not _ITEMS.fullmatch(place.name)
    ]
    if len(found) != 1:
        raise InputError(
            f"{microdata} should hold one MICRODADOS_ENEM_<year>.csv or RESULTADOS_<year>.csv, "
            f"and holds {some([place.name for place in found or places]) or 'nothing'}. "
            "Give the candidate file itself."
        )
    return found[0]


def find_items(items: PathLike | None, candidates: Place, year: int | None) -> Place:
    """`items` itself or the item file in it; else the one that came with the candidate file."""
    if items is not None and len(given := _within(items)) == 1:
        return given[0]
    for places in _near(candidates) if items is None else [given]:
        found = [place for place in places if _ITEMS.fullmatch(place.name)]
        if year:
            found = [place for place in found if place.year == year] or [
                place for place in found if place.year is None
            ]
        if len(found) > 1:
            found = [
                p for p in found if re.fullmatch(r"itens_prova_\d+\.csv", p.name.lower())
            ] or found
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"There are several item files for {candidates.path} "
                f"({some([place.name for place in found])}). Choose one with --items."
            )
    where = f"in or beside {candidates.path}" if items is None else f"in {items}"
    raise InputError(
        f"There is no ITENS_PROVA_{year or '<year>'}.csv {where}. It is in the DADOS folder of "
        "INEP's zip; give its path with --items."
    )


def _near(candidates: Place) -> Iterator[list[Place]]:
    if candidates.member:
        yield _within(candidates.path)
    try:
        yield _listing(posixpath.dirname(_files.to_url(candidates.path)))
    except OSError:
        return


def _within(path: PathLike) -> list[Place]:
    """The files in a folder and its DADOS, or in a zip; or else the file itself."""
    fs, inner = _files.filesystem(path)
    if fs.isdir(inner):
        places = _listing(_files.to_url(path))
        data = [_listing(place.path) for place in places if place.name.upper() == "DADOS"]
        return data[0] if data else places
    members = zip_members(path)
    return [Place(str(path))] if members is None else [Place(str(path), m) for m in members]


def _listing(folder: str) -> list[Place]:
    fs, inner = _files.filesystem(folder)
    names = sorted(posixpath.basename(name.rstrip("/")) for name in fs.ls(inner, detail=False))
    return [Place(posixpath.join(folder, name)) for name in names]
