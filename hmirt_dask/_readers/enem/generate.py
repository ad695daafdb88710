"""Made-up candidate and item files in INEP's layout, from a known model, at any size.

Each area has a main test in four colours, an adapted booklet that swaps a few items, and a
re-application that shares none. The first MT question of the main test's blue booklet is annulled.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hmirt_dask import _files
from hmirt_dask._errors import InputError
from hmirt_dask._files import PathLike
from hmirt_dask._model.items.families import LOGISTIC
from hmirt_dask._model.values import whole
from hmirt_dask._readers.enem import (
    AREAS,
    BLANK_IS_ZERO_FROM,
    COMPETENCES,
    FOREIGN,
    LENGTH,
    OfficialScorer,
    essay_grid,
    valid_essay_status,
)

LAMBDA = {"CH": 0.98, "CN": 0.96, "LC": 0.94, "MT": 0.89, "essay": 0.69}
COLOURS = ("AZUL", "AMARELA", "ROSA", "CINZA", "LARANJA", "AZUL")
ADAPTED = 4
REAPPLICATION = 5
"""Places in COLOURS. A booklet's code is 100 * (1 + the area's place in AREAS) + its place."""

_SHARES = (0.2425, 0.2425, 0.2425, 0.2425, 0.01, 0.02)
_SWAPPED = 3
_SKILLS = 30
_BLOCK = 1 << 15
_PLACES = ("São Paulo;35;SP", "Belém;15;PA", "Florianópolis;42;SC", "Maceió;27;AL")
_PERSONAL = [f"TP_{name}" for name in ("FAIXA_ETARIA", "SEXO", "ESCOLA", "ENSINO", "COR_RACA")]
_QUESTIONS = [f"Q{k:03}" for k in range(1, 41)]


def simulate_enem_files(*, out: PathLike, subjects: int = 10_000, seed: int = 0) -> Path:
    """Write made-up candidate and item files in INEP's layout of 2017, for `import_enem`.

    Parameters
    ----------
    out : path
        A local folder that is new or empty.
    subjects : int
        How many candidates. Each takes about 450 bytes.
    seed : int
        The same seed and size give the same files.

    Returns
    -------
    pathlib.Path
        The folder `out`.

    Examples
    --------
    >>> folder = hm.simulate_enem_files(out="microdata", subjects=100)
    >>> sorted(file.name for file in folder.iterdir())
    ['ITENS_PROVA_2017.csv', 'MICRODADOS_ENEM_2017.csv']
    """
    subjects = whole(subjects, "The number of subjects", 1, 10**8)
    seed = whole(seed, "The seed", 0, 2**63 - 1)
    url = _files.to_url(out)
    folder = Path(url)
    if "://" in url or (folder.exists() and (not folder.is_dir() or any(folder.iterdir()))):
        raise InputError(f"{out} must be a local folder that is new or empty. Choose another.")
    generate(folder, subjects, seed=seed)
    return folder


class GeneratedFiles(NamedTuple):
    """The two files and, if asked for, the true `responses`.

    Those are by candidate and item: 0, 1 or a mark, for the valid tests and essays; else NaN.
    """

    microdata: Path
    items: Path
    responses: pd.DataFrame | None


def generate(
    folder: PathLike, candidates: int, *, year: int = 2017, seed: int = 0, truth: bool = False
) -> GeneratedFiles:
    """Write the two files of `year` into `folder`. About 450 bytes a candidate."""
    random = np.random.default_rng(seed)
    exam = _SimulatedExam(year, random)
    Path(folder).mkdir(parents=True, exist_ok=True)
    stem = "RESULTADOS" if year >= 2024 else "MICRODADOS_ENEM"
    paths = Path(folder, f"{stem}_{year}.csv"), Path(folder, f"ITENS_PROVA_{year}.csv")
    exam.item_file().to_csv(paths[1], sep=";", index=False, encoding="latin-1")
    responses = []
    with open(paths[0], "wb") as file:
        for start in range(0, candidates, _BLOCK):
            block = _Candidates(exam, start, min(_BLOCK, candidates - start), random)
            if not start:
                file.write(";".join(block.columns).encode() + b"\n")
            lines = pc.binary_join_element_wise(*block.columns.values(), b";")
            file.write(b"\n".join(lines.to_pylist()) + b"\n")
            if truth:
                responses.append(block.responses())
    return GeneratedFiles(*paths, pd.concat(responses) if truth else None)


class _SimulatedExam:
    """`booklets[area, colour]` lists CO_ITEMs; for LC, English and Spanish and then the rest."""

    def __init__(self, year: int, random: np.random.Generator) -> None:
        self.year = year
        self._random = random
        self.booklets: dict[tuple[str, int], np.ndarray] = {}
        fresh = iter(random.permutation(np.arange(10_000, 100_000)))
        for area in AREAS:
            fixed = 2 * FOREIGN if self.bilingual(area) else 0
            main, other = (np.fromiter(fresh, int, LENGTH + fixed // 2) for _ in range(2))
            for colour in range(ADAPTED):
                self.booklets[area, colour] = np.r_[main[:fixed], random.permutation(main[fixed:])]
            self.booklets[area, ADAPTED] = np.r_[
                main[:-_SWAPPED], np.fromiter(fresh, int, _SWAPPED)
            ]
            self.booklets[area, REAPPLICATION] = other
        codes = np.unique(np.concatenate(list(self.booklets.values())))
        a = random.lognormal(0, 0.35, len(codes))
        b = a * random.normal(0.8, 0.8, len(codes))
        c = random.uniform(0.08, 0.25, len(codes))
        key = random.integers(ord("A"), ord("F"), len(codes), np.uint8)
        self.items = pd.DataFrame({"a": a, "b": b, "c": c, "key": key}, codes)
        self.published = pd.DataFrame(
            {"NU_PARAM_A": LOGISTIC * a, "NU_PARAM_B": b / a, "NU_PARAM_C": c}, codes
        ).round(5)
        self.annulled = self.booklets["MT", 0][0]
        self.published.loc[self.annulled] = np.nan

    def bilingual(self, area: str) -> bool:
        return area == "LC" and self.year > 2009

    def item_file(self) -> pd.DataFrame:
        parts = []
        for (area, colour), codes in self.booklets.items():
            position = np.arange(LENGTH) + 1 + LENGTH * AREAS.index(area)
            language = [""] * LENGTH
            if self.bilingual(area):
                position = np.r_[position[:FOREIGN], position]
                language = ["0"] * FOREIGN + ["1"] * FOREIGN + language[FOREIGN:]
            columns = {
                "CO_POSICAO": position,
                "SG_AREA": area,
                "CO_ITEM": codes,
                "TX_GABARITO": list(map(chr, self.items.key[codes])),
                "CO_HABILIDADE": 1 + codes % _SKILLS,
                "IN_ITEM_ABAN": (codes == self.annulled).astype(int),
                "TX_MOTIVO_ABAN": np.where(codes == self.annulled, "Pedagógico", ""),
                **self.published.loc[codes].to_dict("list"),
                "TX_COR": COLOURS[colour],
                "CO_PROVA": _code(area, colour),
            }
            parts.append(
                pd.DataFrame(columns | ({"TP_LINGUA": language} if self.year > 2009 else {}))
            )
        return pd.concat(parts).sample(frac=1, random_state=self._random)


class _Candidates:
    """A block of rows. `columns` holds bytes; one whose name has semicolons is several."""

    def __init__(
        self, exam: _SimulatedExam, start: int, size: int, random: np.random.Generator
    ) -> None:
        self._exam = exam
        self._size = size
        self._random = random
        year = exam.year
        general = random.standard_normal(size)
        self.theta = {
            trait: lam * general + np.sqrt(1 - lam**2) * random.standard_normal(size)
            for trait, lam in LAMBDA.items()
        }
        self.ids = year * 10**8 + start + 1 + np.arange(size)
        self._colour = random.choice(len(COLOURS), size, p=_SHARES)
        self._language = random.integers(0, 2, size)
        self._sat: list[tuple[np.ndarray, list[str], np.ndarray]] = []
        first_day = random.choice(3, size, p=[0.27, 0.728, 0.002])
        second_day = np.where(random.random(size) < 0.04, 0, first_day)

        def filler(names: list[str], values: str) -> dict[str, pa.Array]:
            pool = [";".join(row) for row in random.choice(list(values), (64, len(names)))]
            return {";".join(names): _pick(pool, random.integers(0, len(pool), size))}

        self.columns = {
            "NU_SEQUENCIAL" if year >= 2024 else "NU_INSCRICAO": _text(self.ids),
            "NU_ANO": _text(np.full(size, year)),
            **filler(_PERSONAL, "1234"),
            "NO_MUNICIPIO_PROVA;CO_UF_PROVA;SG_UF_PROVA": _pick(_PLACES, self.ids % len(_PLACES)),
        }
        for area in AREAS:
            self._test(area, first_day if area in ("CH", "LC") else second_day)
        if year > 2009:
            self.columns["TP_LINGUA"] = _text(self._language)
        self._essay(first_day == 1)
        self.columns |= filler(_QUESTIONS, "ABCDE")

    def responses(self) -> pd.DataFrame:
        names = [*map(str, self._exam.items.index), *COMPETENCES]
        table = np.full((self._size, len(names)), np.nan, np.float32)
        for rows, items, values in self._sat:
            table[np.ix_(rows, pd.Index(names).get_indexer(items))] = values
        return pd.DataFrame(table, self.ids.astype(str), names).drop(
            columns=str(self._exam.annulled)
        )

    def _test(self, area: str, presence: np.ndarray) -> None:
        exam = self._exam
        random = self._random
        year = self._exam.year
        wide = exam.bilingual(area) and 2015 <= year <= 2021
        width = LENGTH + FOREIGN if wide else LENGTH
        answers = np.full((self._size, width), ord("9" if wide else "."), np.uint8)
        official = np.zeros(self._size)
        for colour, language in np.ndindex(len(COLOURS), 2):
            rows = np.flatnonzero(
                (self._colour == colour) & (self._language == language) & (presence > 0)
            )
            own = np.arange(LENGTH)
            if exam.bilingual(area):
                own += np.where(own < FOREIGN, FOREIGN * language, FOREIGN)
            codes = exam.booklets[area, colour][own]
            a, b, c, key = exam.items.loc[codes].to_numpy(np.float32).T
            shape = len(rows), LENGTH
            predictor = np.outer(self.theta[area][rows].astype(np.float32), a) - b
            uniform = random.random(shape, np.float32)
            right = (predictor > random.standard_normal(shape, np.float32)) | (uniform < c)
            blank = random.random(len(rows)) < 0.002
            right[blank] = False
            shift = random.integers(1, 5, shape, np.uint8)
            shift[right] = 0
            letters = (key.astype(np.uint8) - ord("A") + shift) % 5 + ord("A")
            letters[(uniform > 0.998) & ~right] = ord("*")
            letters[(uniform > 0.999) & ~right | blank[:, None]] = ord(".")
            answers[np.ix_(rows, own) if wide else rows] = letters
            scores = OfficialScorer(area, exam.published.loc[codes].to_numpy())(right)
            official[rows] = np.where(blank & (year >= BLANK_IS_ZERO_FROM), 0, scores)
            valid = ~blank & (presence[rows] == 1)
            self._sat.append((rows[valid], list(map(str, codes)), right[valid]))
        strings = pa.FixedSizeBinaryArray.from_buffers(
            pa.binary(answers.shape[1]), self._size, [None, pa.py_buffer(answers)]
        )
        keys = [exam.items.key[exam.booklets[area, k]] for k in range(len(COLOURS))]
        listed = (presence > 0) | (year in (2013, 2014))
        self.columns |= {
            f"TP_PRESENCA_{area}": _text(presence),
            f"CO_PROVA_{area}": _text(_code(area, self._colour), listed),
            f"NU_NOTA_{area}": _text(official, presence == 1),
            f"TX_RESPOSTAS_{area}": _text(strings, listed),
            f"TX_GABARITO_{area}": _text(
                _pick([key.to_numpy().tobytes().decode() for key in keys], self._colour),
                presence > 0,
            ),
        }

    def _essay(self, present: np.ndarray) -> None:
        grid = essay_grid(self._exam.year)
        random = self._random
        valid = present & (random.random(self._size) > 0.03)
        quality = 2 * self.theta["essay"][:, None] + random.standard_normal((self._size, 5))
        marks = grid[np.searchsorted(np.linspace(-5, 4.5, len(grid) - 1), quality)]
        marks[~valid] = 0
        good = valid_essay_status(self._exam.year)
        statuses = [{"P": "B", "7": "1", "1": "4"}[good], good]
        self.columns["TP_STATUS_REDACAO"] = _text(_pick(statuses, valid.astype(int)), present)
        for name, values in zip(COMPETENCES, marks.T, strict=True):
            self.columns[f"NU_NOTA_{name}"] = _text(values, present)
        self.columns["NU_NOTA_REDACAO"] = _text(marks.sum(axis=1) * 200 // grid[-1], present)
        self._sat.append((np.flatnonzero(valid), list(COMPETENCES), marks[valid]))


def _code(area: str, colour: Any) -> Any:
    return 100 * (1 + AREAS.index(area)) + colour


def _pick(texts: Any, which: np.ndarray) -> pa.Array:
    return pa.array([text.encode("latin-1") for text in texts]).take(which)


def _text(values: Any, filled: np.ndarray | None = None) -> pa.Array:
    """Bytes for each value; none where `filled` is false."""
    if isinstance(values, np.ndarray):
        values = pa.array(values).cast(pa.string())
    values = values.cast(pa.binary())
    return values if filled is None else pc.if_else(filled, values, b"")
