import re

import numpy as np
import pytest

import hmirt_dask as hm
from benchmarks.made_up_groups import survey

pytestmark = pytest.mark.slow


MADE = survey(60, 6, seed=1, traits=2)
TABLE, ITEMS = MADE.table, MADE.exam.items


def changed(column, rows, value):
    table = TABLE.copy()
    table.loc[rows, column] = value
    return table


def two_forms():
    table = changed(ITEMS[:2], TABLE["state"] == "C", np.nan)
    table.loc[table["state"] != "C", ITEMS[2]] = np.nan
    return table


STATES = {"groups": "state"}
MISTAKES = {
    "twice is collinear with income": (
        TABLE.assign(twice=2 * TABLE["income"] + 1),
        {"covariates": ["income", "twice"]},
    ),
    "collinear with the groups of state": (
        TABLE.assign(north=TABLE["state"].eq("A") * 1),
        STATES | {"covariates": "north"},
    ),
    'one subject has no SD, and such is "Z"': (changed("state", 7, "Z"), STATES),
    'column "income", subject "8": the weight -2 is negative': (
        changed("income", 7, -2.0),
        {"weight": "income"},
    ),
    'subject "8": the weight is missing': (changed("income", 7, np.nan), {"weight": "income"}),
    '"[FM]" is no number': (TABLE, {"weight": "sex"}),
    '"C" shares no item on t0 with "A", "B"': (two_forms(), STATES),
    'nobody in "C" answered an item on t1': (
        changed(ITEMS[3:], TABLE["state"] == "C", np.nan),
        STATES,
    ),
    'nobody has "D" under "state"': (TABLE, STATES | {"reference": "D"}),
    '"incme" matches no column. Did you mean "income"': (TABLE, {"covariates": "incme"}),
    "all its values are the same": (TABLE.assign(income=3.0), {"covariates": "income"}),
    "no two subjects share a value": (TABLE, {"clusters": "income"}),
    "Add groups": (TABLE, {"reference": "A"}),
    'the column "state" twice': (TABLE, STATES | {"clusters": "state"}),
    "cannot go with covariates": (TABLE, STATES | {"standard": True}),
}


def fit(table, population, **options):
    model = hm.Model({"t0": ITEMS[:3], "t1": ITEMS[3:]}, population=population)
    return hm.fit(table, model, warmup=5, draws=5, threads=1, progress=False, **options)


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(hm.InputError, match=message):
        fit(*MISTAKES[message])


@pytest.mark.parametrize("options", [{"sampler": "paper"}, {"scores": "chain"}])
def test_what_cannot_condition_refuses(options):
    with pytest.raises(hm.InputError, match=r"\[population\]"):
        fit(TABLE, STATES, **options)


def test_gaps_get_terms_and_numbers_can_be_categories():
    table = changed(["income", "sex"], slice(9), None).assign(books=np.arange(60) % 3 * 5.0)
    table.loc[:4, "sex"], table.loc[50:, "school"] = "F", np.nan
    population = {"covariates": ["income", "sex"], "categories": "books", "clusters": "school"}
    rows = hm.summary(fit(table, population)).to_dataframe()
    assert rows.query("parameter == 'effect' and trait == 't0'")["term"].tolist() == [
        *("income", "income=(missing)", "sex=M", "sex=(missing)"),
        *("books=5", "books=10", "school=(missing)"),
    ]


@pytest.mark.parametrize(
    ("values", "key", "odd"),
    [
        (["14", "15", "#DIV/0!"], "covariates", "#DIV/0!"),
        (["815.5", "1,09", "20"], "covariates", "1,09"),
        (["1", "2", "3+"], "categories", None),
        (["007", "012", "100"], "covariates", None),
        (["none", "some", "100"], "covariates", None),
    ],
)
def test_numbers_that_a_slip_turns_into_categories_get_a_warning(values, key, odd, caplog):
    fit(TABLE.assign(age=values * 20), {key: "age"})
    found = re.findall(r'"age" looks like numbers.* holds \'(.*)\'', caplog.text)
    assert found == [odd] * bool(odd)


def test_the_models_columns_are_carried_and_never_items():
    model = hm.Model({"theta": "*"}, population={"groups": "school", "reference": 2.0})
    assert hm.Model.parse(model.to_toml()) == model
    cohort = hm.import_table(TABLE[[*ITEMS, "school"]], model=model, progress=False)
    assert cohort["item"].values.tolist() == ITEMS
    assert cohort["school"].values.tolist() == TABLE["school"].tolist()
