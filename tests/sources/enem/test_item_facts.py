"""What a cohort keeps of each item."""

import numpy as np

from hmirt_dask import import_enem
from hmirt_dask._readers.as_cohort import as_cohort
from hmirt_dask._store.cohort import Cohort


def test_the_facts_are_those_of_the_item_file(few_of):
    exam = few_of(2025)
    exam.rows = exam.rows[exam.colour() != 0]  # Nobody sat the blue booklet.
    items = exam.items
    exam.items = items.assign(NU_PARAM_B=items.NU_PARAM_B.str.replace("-", "−"))
    data, exam.items = import_enem(exam.save(encoding="utf-8")), items
    facts = Cohort(data.attrs["url"]).about["enem"]["items"]
    assert sorted(facts) == sorted(data.item.values[:-5])
    for item, rows in exam.items[exam.items.CO_ITEM.isin(facts)].groupby("CO_ITEM"):
        fact, row = facts[item], rows.iloc[0]
        assert (fact["area"], fact["key"]) == (row.SG_AREA, row.TX_GABARITO)
        assert fact["skill"] == int(row.CO_HABILIDADE)
        assert fact["language"] == {"0": "English", "1": "Spanish"}.get(row.get("TP_LINGUA"))
        assert [fact[k] for k in "abc"] == row.filter(like="NU_PARAM").astype(float).tolist()
        assert {
            (code, place["colour"], place["position"])
            for place in fact["places"]
            for code in place["booklets"]
        } == {
            (int(row.CO_PROVA), row.TX_COR, (int(row.CO_POSICAO) - 1) % 45 + 1)
            for row in rows.itertuples()
        }
    first = data.isel(item=0)
    fact = facts[data["item"].values[0]]
    assert first.places.item().startswith("AZUL 1, ")
    assert (first.key, first.skill, first.inep_b) == (fact["key"], fact["skill"], fact["b"])
    assert as_cohort(data).url == data.attrs["url"]


def test_an_item_file_of_the_needed_columns_alone(few_of):
    exam = few_of(2025)
    needed = ["SG_AREA", "CO_PROVA", "CO_POSICAO", "CO_ITEM", "TX_GABARITO", "IN_ITEM_ABAN"]
    exam.items = exam.items[[*needed, "TP_LINGUA"]]
    data = import_enem(exam.save())
    assert np.isnan(data.skill).all()
    assert np.isnan(data.inep_a).all()
    assert set(data.key.values) == {*"ABCDE", ""}
