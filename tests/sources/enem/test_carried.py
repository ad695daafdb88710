"""`--carry` of INEP's columns."""

import numpy as np
import pandas as pd
from click.testing import CliRunner

from hmirt_dask import import_enem
from hmirt_dask._cli import main
from hmirt_dask._store.cohort import Cohort


def test_any_column_is_carried_and_only_measures_are_numbers(few_of):
    exam = few_of(2017)
    ages = np.resize(["17", "", "18,0", "NA"], len(exam.rows))
    exam.rows = exam.rows.assign(NU_IDADE=ages, Q001="01", CO_ESCOLA="0042")
    exam.rows.loc[exam.rows.NU_NOTA_REDACAO != "", "NU_NOTA_REDACAO"] = "1.000"
    data = import_enem(exam.save(), carry="*")
    rows = exam.rows.set_index("NU_INSCRICAO", drop=False).loc[data.subject.values]
    for name, cells in rows.items():
        if name.startswith(("NU_NOTA", "NU_IDADE")):
            numbers = cells.replace({"": "nan", "NA": "nan", "18,0": "18", "1.000": "1000"})
            np.testing.assert_array_equal(data[name], numbers.astype(float))
        else:
            assert data[name].values.tolist() == cells.tolist()


def test_several_names_and_patterns_follow_one_flag(few_of, tmp_path):
    exam = few_of(2017)
    ages = ["17"] * (len(exam.rows) - 1) + ["70 ou mais"]
    exam.rows = exam.rows.assign(Q002="B", Q001="A", NU_IDADE=ages)
    out = str(tmp_path / "cohort.zarr")
    carry = ["--carry", "q0*", "NU_IDADE", "Q001", "--carry", "TP_LINGUA"]
    result = CliRunner().invoke(main, ["enem", str(exam.save()), *carry, "--out", out])
    assert "NU_IDADE is '70 ou mais', where a number is expected. So the" in result.stderr
    cohort = Cohort(out)
    assert {*cohort.columns[5:]} == {"Q002", "Q001", "NU_IDADE", "TP_LINGUA"}
    expected = pd.Series(ages, exam.rows.NU_INSCRICAO)[cohort.subjects().tolist()]
    assert cohort.column("NU_IDADE").tolist() == expected.tolist()
