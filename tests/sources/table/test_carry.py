"""Columns that are kept beside the responses."""

import re

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from hmirt_dask import InputError, Model, import_table
from hmirt_dask._cli import main
from hmirt_dask._sources import delimited
from hmirt_dask._sources.as_cohort import as_cohort

TABLE = (
    "id;q1;female;school;w1;w2;region;q2\n"
    "a;1;1;007;1,5;2;None;0\n;;;;;;;\nb;0;0;12;NA;3e2;=1+1;1\nc;9;9;12;2;-;NA;1\n"
)


def columns(cohort):
    return {name: cohort.column(name).tolist() for name in cohort.columns}


def test_the_command_carries_names_and_patterns(write, tmp_path):
    command = ["import", str(write(TABLE)), "--out", str(tmp_path / "c.zarr"), "--missing", "9"]
    assert CliRunner().invoke(main, [*command, "female"]).exit_code == 2
    carry = ["--carry", "female", "w*", "--carry", "school,region"]
    assert CliRunner().invoke(main, command + carry).exit_code == 0
    cohort = as_cohort(tmp_path / "c.zarr")
    assert cohort.items == ("q1", "q2")
    np.testing.assert_equal(
        columns(cohort),
        {
            "female": [1, 0, 9],
            "school": ["007", "12", "12"],
            "w1": [1.5, np.nan, 2],
            "w2": [2, 300, np.nan],
            "region": ["None", "=1+1", ""],
        },
    )
    assert cohort.column("female").dtype == np.int64


@pytest.mark.parametrize(
    ("cells", "doubt"),
    [
        (["1,094", "12,500", "7"], "1,094"),
        (["815", "1.094", "12.500"], "1.094"),
        (["1.094", "2.500", "3"], None),
        (["1,094", "0,815", "815"], None),
    ],
)
def test_marks_that_may_group_thousands_get_a_warning(write, caplog, cells, doubt):
    rows = [f"s{k};{k % 2};{cell}\n" for k, cell in enumerate(cells)]
    cohort = import_table(write("".join(["id;q1;income\n", *rows])), carry="income")
    assert cohort["income"].values.tolist() == [float(cell.replace(",", ".")) for cell in cells]
    assert re.findall("not as thousands: (.*) in 'income'", caplog.text) == [doubt] * bool(doubt)


def test_a_carried_column_is_no_item_of_a_wide_pattern_now_or_later(write):
    model, table = Model({"skill": "*"}), write("id,q1,x,q2\na,1,0,0\nb,0,1,1\n")
    cohort = as_cohort(table, model=model, carry="x")
    assert as_cohort(cohort.url, model=model, carry="x").items == ("q1", "q2")
    assert cohort.fingerprint == as_cohort(table, model=Model({"skill": "q*"})).fingerprint
    with pytest.raises(InputError, match="--carry applies to tables"):
        as_cohort(cohort.url, carry="q1")
    with pytest.raises(InputError, match='--carry: "y" matches no column'):
        as_cohort(table, carry="y")


def test_a_late_value_decides_the_type_of_all(write, monkeypatch):
    monkeypatch.setattr(delimited, "MAX_LINE", 1 << 8)
    table = "id,q1,x,y\n" + "".join(f"s{k},1,{k},{k}\n" for k in range(99)) + "z,0,0.5,7b\n"
    found = columns(as_cohort(write(table), carry=["x", "y"]))
    assert found == {"x": [*range(99), 0.5], "y": [*map(str, range(99)), "7b"]}


def test_a_long_table_carries_one_value_a_subject(write):
    table = "id,item,response,school\nb,q1,1,\na,q1,0,North\nb,q2,1,South\na,q2,0,North\n"
    assert columns(as_cohort(write(table), carry="school")) == {"school": ["South", "North"]}
    with pytest.raises(InputError, match="line 6: the subject 'a' has both 'North' and 'East'"):
        as_cohort(write(table + "a,q3,1,East\n"), carry="school")


def test_frames_and_cut_cohorts_carry_too():
    weights = np.random.default_rng(0).lognormal(0, 5, 3)
    frame = pd.DataFrame({"q1": [1, 0, 1], "w": weights, "g": pd.Categorical(["x", None, "y"])})
    cut = import_table(frame, carry=["w", "g"]).isel(subject=[2, 1])
    found = columns(as_cohort(cut, carry=["w", "g"]))
    assert found == {"w": weights[[2, 1]].tolist(), "g": ["y", ""]}
