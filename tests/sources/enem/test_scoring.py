"""INEP's scores for new sheets."""

import itertools

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from hmirt_dask import InputError, score_enem
from hmirt_dask._cli import main
from hmirt_dask._readers.enem import AREAS, OfficialScorer
from hmirt_dask._readers.enem import scoring as module
from tests.sources.enem.conftest import read_text


class Room:
    """The generated candidates of one booklet, as a teacher would list them."""

    def __init__(self, exam, area="MT"):
        self.area = area
        self.exam = exam
        self.rows = exam.rows.loc[[*exam.complete()[:15], *exam.complete(language="1")[:15]]]
        self.code = int(self.rows[f"CO_PROVA_{area}"].iloc[0])
        self.official = self.rows[f"NU_NOTA_{area}"].astype(float).to_numpy()
        self.strings = self.rows[f"TX_RESPOSTAS_{area}"].str.replace("99999", "").tolist()
        self.names = [f"Aluno {k}" for k in range(len(self.rows))]
        self.frame = pd.DataFrame({"nome": self.names, "respostas": self.strings})

    def score(self, sheets, **options):
        if isinstance(sheets, str):
            (path := self.exam.folder / "class.csv").write_text(sheets, "utf-8")
            sheets = path
        options = {"items": self.exam.made.items, "area": self.area, "booklet": self.code} | options
        return score_enem(sheets, **options)

    def check(self, sheets, **options):
        found = self.score(sheets, **options)
        assert found.subject.values.tolist() == self.names
        np.testing.assert_allclose(found[f"official_{self.area}"], self.official, atol=0.01)


@pytest.fixture
def room(exam_of):
    return Room(exam_of(2021))


@pytest.mark.slow
@pytest.mark.parametrize("year", [2009, 2013, 2015, 2016, 2017, 2020, 2021, 2023, 2024])
def test_real_sheets_get_their_official_scores(test_data, year, caplog):
    folder = test_data / ("real/enem2015" if year == 2015 else f"enem/{year}")
    rows = read_text(next(folder.glob("[MmR]*.csv")))
    for area in AREAS:
        own = rows[(rows[f"TP_PRESENCA_{area}"] == "1") & (rows[f"TX_RESPOSTAS_{area}"] != "")]
        own = own.groupby(f"CO_PROVA_{area}").head(100)
        sheets = own.filter(regex="INSCRICAO|SEQUENCIAL|TP_LINGUA|TX_|CO_PROVA")
        found = score_enem(sheets, items=folder, area=area, id=sheets.columns[0])
        official = own[f"NU_NOTA_{area}"].astype(float)
        np.testing.assert_allclose(found[f"official_{area}"], official, atol=0.1001)
    assert "far better" not in caplog.text


def test_the_command_scores_a_real_class_by_its_colour(test_data, tmp_path):
    cases = test_data / "cases" / "models"
    arguments = ["--items", test_data / "enem/2021/ITENS_PROVA_2021.csv", "--area", "MT"]
    arguments += ["--booklet", "Azul", "--out", tmp_path / "scores.csv", cases / "mock-sheets.csv"]
    result = CliRunner().invoke(main, ["enem-score", *map(str, arguments)])
    assert "899, 979, 1007, 1035 are all azul" in result.output
    found = pd.read_csv(tmp_path / "scores.csv")
    official = pd.read_csv(cases / "mock-official.csv")
    assert found.subject.tolist() == official["name"].tolist()
    np.testing.assert_allclose(found.official_MT, official.NU_NOTA_MT, atol=0.1001)


def grouped(size, separator):
    return lambda text: separator.join(text[k : k + size] for k in range(0, 45, size))


@pytest.mark.parametrize(
    "retype",
    [
        str.lower,
        grouped(5, " "),
        grouped(15, " - "),
        grouped(1, ", "),
        grouped(1, "-"),
        " {} ".format,
    ],
)
def test_strings_are_read_as_typed(room, retype):
    room.check(room.frame.assign(respostas=room.frame.respostas.map(retype)))


def test_other_layouts_are_read(room):
    pairs = list(zip(room.names, room.strings, strict=True))
    room.check("".join(f"{name};{text}\n" for name, text in pairs))
    room.check("".join(f"{name},{','.join(text)}\n" for name, text in pairs))
    room.check(room.frame.set_axis(["code", "sheet"], axis=1))
    assert room.score("\n".join(room.strings)).official_MT.values == pytest.approx(room.official)
    wide = pd.DataFrame(map(list, room.strings), columns=[f"Q{k}" for k in range(1, 46)])
    wide = wide.replace({".": "", "*": "A/B"}).assign(aluno=room.names, turma="3A")
    room.check(wide.sort_index(axis=1))
    day = pd.concat([wide, wide.filter(like="Q").rename(columns=lambda q: f"{q}00")], axis=1)
    with pytest.raises(InputError, match="90 columns of answers"):
        room.score(day)
    room.check(day, answers="Q1:Q45")
    room.check(room.frame.rename(columns={"respostas": "Matemática"}).assign(CN="A" * 45))


@pytest.mark.parametrize(
    ("answers", "message"),
    [
        ("A" * 44, "line 3, column 'respostas': there are 44 answers"),
        ("A" * 20 + "-" + "B" * 25, "there are 46 answers"),
        (grouped(5, " ")("ABCDE" * 9)[:45], "there are 38 answers"),
        ("A" * 44 + "F", "answer 45 is 'F'"),
    ],
)
def test_a_sheet_whose_questions_cannot_be_told_is_refused(room, answers, message):
    with pytest.raises(InputError, match=message):
        room.score(f"nome,respostas\nAna,{'B' * 45}\nBia,{answers}\n")


@pytest.mark.parametrize(("year", "is_zero"), [(2013, False), (2021, True)])
def test_the_absent_get_no_score_and_a_blank_sheet_gets_ineps(exam_of, year, is_zero):
    found = Room(exam_of(year)).score(f"nome,respostas\nAna,{'.' * 45}\nBia,\nCris,faltou\n,\n")
    assert (found.official_MT[0] == 0) == is_zero
    assert found.official_MT.isnull().values.tolist() == [False, True, True]


def test_each_sheet_has_its_language(exam_of):
    room = Room(exam_of(2021), "LC")
    with pytest.raises(InputError, match="Give language='english' or 'spanish'"):
        room.score(room.frame)
    room.check(room.frame.assign(Idioma=["Inglês"] * 15 + ["espanhol"] * 15))
    room.check(room.frame.assign(Idioma=[""] * 15 + ["1"] * 15), language="english")
    both = room.frame.assign(respostas=room.rows.TX_RESPOSTAS_LC.to_numpy())
    room.check(both)
    with pytest.raises(InputError, match="another language than the one in 'idioma'"):
        room.score(both.assign(idioma="english"))


def test_a_colour_is_settled_by_the_answers_or_refused_with_its_codes(room):
    room.check(room.frame, booklet="blue")
    room.check(room.frame.assign(caderno="Azul"), booklet=None)
    with pytest.raises(InputError, match="400, 405 are all azul"):
        room.score(room.frame[:1].assign(respostas="." * 45), booklet="azul")
    with pytest.raises(InputError, match=r"no such booklet.*azul 400, 405; amarela 401"):
        room.score(room.frame, booklet=300)
    with pytest.raises(InputError, match="the booklet is 'rosa', but `booklet` is 400"):
        room.score(room.frame.assign(cor="rosa"))


def test_the_wrong_booklet_is_noticed(room, caplog):
    key = room.rows.TX_GABARITO_MT.iloc[0]
    with_key = pd.concat([room.frame[:1].assign(nome="Gabarito", respostas=key), room.frame])
    with_key = with_key.reset_index(drop=True)
    room.check(with_key)
    assert "far better" not in caplog.text
    with pytest.raises(InputError, match="this key is not that of booklet 401"):
        room.score(with_key, booklet=401)
    room.score(room.frame, booklet=401)
    assert "follow the key of 400 (azul) far better" in caplog.text
    room.score(room.frame.assign(respostas=[key] + ["." * 45] * 29), booklet=401)
    assert "Aluno 0: 400 (azul)" in caplog.text


def test_a_cost_is_what_mending_that_answer_adds(room, tmp_path, monkeypatch):
    monkeypatch.setattr(module, "CHUNK", 8)
    found = room.score(room.frame, errors_csv=tmp_path / "e.csv", ranges_csv=tmp_path / "r.csv")
    errors = pd.read_csv(tmp_path / "e.csv")
    assert len(errors) == (44 - found.right).sum()  # The first question is annulled.
    np.testing.assert_allclose(
        np.nansum(found.cost, axis=1), errors.groupby("subject", sort=False).cost.sum()
    )
    own = errors[errors.subject == "Aluno 9"]
    text = room.strings[9]
    mended = [text[: x.question - 1] + x.key + text[x.question :] for x in own.itertuples()]
    after = room.score(pd.DataFrame({"respostas": mended})).official_MT
    np.testing.assert_allclose(after - room.official[9], own.cost, atol=1e-6)
    ranges = pd.read_csv(tmp_path / "r.csv").set_index("right").loc[found.right.values]
    assert ((ranges.lowest <= room.official) & (room.official <= ranges.highest)).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_ranges_are_those_of_all_possible_sheets(seed):
    random = np.random.default_rng(seed)
    scorer = OfficialScorer("MT", random.uniform([0.3, -1, 0], [6, 3, 0.3], (14, 3)))
    sheets = np.array(list(itertools.product([0, 1], repeat=14)))
    expected = pd.Series(scorer(sheets)).groupby(sheets.sum(axis=1)).agg(["min", "max"])
    np.testing.assert_allclose(scorer.ranges(), expected)
