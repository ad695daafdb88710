from functools import cache

import numpy as np
import pandas as pd
import pytest

from hmirt_dask import import_enem
from hmirt_dask._readers.enem.generate import generate
from hmirt_dask._store.cohort import Cohort


def read_text(path):
    return pd.read_csv(path, sep=";", encoding="latin-1", dtype=str, keep_default_na=False)


class Exam:
    """Generated files as tables of text that a test may change, and the truth behind them."""

    def __init__(self, made, folder):
        self.made, self.folder = made, folder
        self.rows, self.items = read_text(made.microdata), read_text(made.items)
        self.truth = made.responses.copy()

    def colour(self, area="CH"):
        """0 to 3 for the main booklets, 4 for the adapted one, 5 for the re-application."""
        return pd.to_numeric(self.rows[f"CO_PROVA_{area}"]) % 100

    def complete(self, colour=0, language="0"):
        """Row numbers of those with four usable tests and an essay."""
        answered = self.truth.notna().sum(axis=1).to_numpy() >= 4 * 45 - 1 + 5
        return self.rows.index[
            answered & (self.colour() == colour) & (language == self.rows.TP_LINGUA)
        ]

    def booklet(self, code):
        rows = self.items[str(code) == self.items.CO_PROVA]
        return rows.sort_values(["CO_POSICAO", "TP_LINGUA"], key=pd.to_numeric)

    def forget(self, rows, area):
        """Expect that the test `area` of these rows is not used."""
        items = self.truth.columns.intersection(self.items.CO_ITEM[area == self.items.SG_AREA])
        self.truth.loc[self.truth.index[rows], items] = np.nan

    def expected(self, colours=range(5)):
        """The true responses of those with a usable test in booklets of these colours."""
        truth = self.truth.iloc[self.rows.index][self.colour().isin(colours).to_numpy()]
        return truth[truth.filter(regex=r"^\d").notna().any(axis=1)].dropna(axis=1, how="all")

    def save(self, **options):
        options = {"sep": ";", "encoding": "latin-1", "index": False} | options
        self.items.to_csv(self.folder / self.made.items.name, **options)
        self.rows.to_csv(path := self.folder / self.made.microdata.name, **options)
        return path

    def check(self, path=None, *, colours=range(5), **options):
        """Import, compare every response with the truth, and return the accounts."""
        data = import_enem(path or self.save(), **options)
        found = pd.DataFrame(data.responses.values, data.subject.values, data.item.values)
        expected = self.expected(colours)
        assert found.index.tolist() == expected.index.tolist()
        assert sorted(found.columns) == sorted(expected.columns)
        np.testing.assert_array_equal(found[expected.columns], expected)
        about = Cohort(data.attrs["url"]).about["enem"]
        assert about["kept"] == len(found)
        assert about["kept"] + sum(about["left_out"].values()) == about["rows"]
        return about


@pytest.fixture(scope="session")
def generated(tmp_path_factory):
    @cache
    def of_year(year):
        return generate(tmp_path_factory.mktemp("enem"), 600, year=year, seed=year, truth=True)

    return of_year


@pytest.fixture
def exam_of(generated, tmp_path):
    return lambda year: Exam(generated(year), tmp_path)


@pytest.fixture
def few_of(exam_of):
    """Eight candidates of each booklet and no questionnaire, which is quicker to import."""

    def few_of(year):
        exam = exam_of(year)
        exam.rows = exam.rows.groupby(exam.colour()).head(8).filter(regex="^[^Q]")
        return exam

    return few_of


@pytest.fixture
def exam(exam_of):
    return exam_of(2017)
