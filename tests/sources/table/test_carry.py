"""Columns that are kept beside the responses."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from hmirt_dask import InputError, Model, import_table
from hmirt_dask._cli import main
from hmirt_dask._readers.as_cohort import as_cohort
from hmirt_dask._readers.formats import delimited

TABLE = (
    "id;q1;female;school;w1;w2;region;q2\n"
    "a;1;1;007;1,5;2;None;0\n;;;;;;;\nb;0;0;12;NA;3e2;=1+1;1\nc;9;9;12;2;-;NA;1\n"
)


def columns(cohort):
    return {name: cohort[name].values.tolist() for name in cohort.data_vars if name != "responses"}


def test_the_command_carries_names_and_patterns(write, tmp_path):
    command = ["import", str(write(TABLE)), "--out", str(tmp_path / "c.zarr"), "--missing", "9"]
    assert CliRunner().invoke(main, [*command, "female"]).exit_code == 2
    carry = ["--carry", "female", "w*", "--carry", "school,region"]
    assert CliRunner().invoke(main, command + carry).exit_code == 0
    cohort = as_cohort(tmp_path / "c.zarr")
    assert cohort.items == ("q1", "q2")
    np.testing.assert_equal(
        columns(cohort.to_xarray()),
        {
            "female": [1, 0, 9],
            "school": ["007", "12", "12"],
            "w1": [1.5, np.nan, 2],
            "w2": [2, 300, np.nan],
            "region": ["None", "=1+1", ""],
        },
    )
    assert cohort.column("female").dtype == np.int64


def carried(write, cells, delimiter=";", **options):
    rows = [delimiter.join([f"s{k}", str(k % 2), f'"{cell}"']) for k, cell in enumerate(cells)]
    table = write("\n".join([delimiter.join(["id", "q1", "x"]), *rows]))
    return columns(import_table(table, carry="x", **options))["x"]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.094", "2.500", "3"], [1.094, 2.5, 3]),
        (["1,094", "2,500", "3"], [1.094, 2.5, 3]),
        (["1,094", "0,815", "815"], [1.094, 0.815, 815]),
        (["2.417,50", "815,25", "1.094"], [2417.5, 815.25, 1094]),
        (["2,417.50", "815", "1,094"], [2417.5, 815, 1094]),
        (["1,204,000", "815", "1,094"], [1204000, 815, 1094]),
        (["2\u202f417,5", "815", "1\xa0094"], [2417.5, 815, 1094]),
        (["2'417.5", "815"], [2417.5, 815]),
        (["−1,5", "'-2", "3"], [-1.5, -2, 3]),
        (["1.5", "02.5"], ["1.5", "02.5"]),
        (["1", "1234567890123456"], ["1", "1234567890123456"]),
        (["1", "2E345"], ["1", "2E345"]),
        (["1.5", "2,5"], ["1.5", "2,5"]),
    ],
)
def test_one_notation_fits_all_of_a_columns_numbers(write, cells, expected):
    assert carried(write, cells) == expected


@pytest.mark.parametrize(
    ("cells", "delimiter"),
    [(["815", "1.094"], ";"), (["1,094", "75"], ";"), (["1,094", "2,500"], ","), (["1,094"], "\t")],
)
def test_a_number_that_either_notation_fits_is_refused(write, cells, delimiter):
    with pytest.raises(InputError, match=r"column 'x': '1.094' may be 1094 or 1\.094"):
        carried(write, cells, delimiter)


def test_a_typed_number_is_never_in_doubt():
    frame = pd.DataFrame({"q1": [0, 1], "x": [1.094, 815]})
    assert columns(import_table(frame, carry="x")) == {"x": [1.094, 815]}


def test_groups_that_look_alike_are_one(write):
    cells = ["São Paulo", "São\xa0Paulo", "São  Paulo\u200b", "\u2060São\u2009Paulo"]
    assert set(carried(write, cells)) == {"São Paulo"}


def test_a_group_may_be_called_na(write):
    assert carried(write, ["ZA", "NA", "BW"]) == ["ZA", "NA", "BW"]
    assert carried(write, ["Europe", "NA"] * 6)[:2] == ["Europe", "NA"]
    assert carried(write, ["ZA", "NA", "BW"], missing="NA") == ["ZA", "", "BW"]
    assert carried(write, ["NA", *"MF" * 6])[:2] == ["", "M"]


def test_a_carried_column_is_no_item_of_a_wide_pattern_now_or_later(write):
    model, table = Model({"skill": "*"}), write("id,q1,x,q2\na,1,0,0\nb,0,1,1\n")
    cohort = as_cohort(table, model=model, carry="x")
    assert as_cohort(cohort.url, model=model, carry="x").items == ("q1", "q2")
    assert cohort.fingerprint == as_cohort(table, model=Model({"skill": "q*"})).fingerprint
    with pytest.raises(InputError, match="--carry applies to tables"):
        as_cohort(cohort.url, carry="q1")
    with pytest.raises(InputError, match='`carry`: "y" matches no column'):
        import_table(table, carry="y")


def test_a_late_value_decides_the_type_of_all(write, monkeypatch):
    monkeypatch.setattr(delimited, "_CHUNK", 1 << 8)
    table = "id,q1,x,y\n" + "".join(f"s{k},1,{k},{k}\n" for k in range(99)) + "z,0,0.5,7b\n"
    found = columns(import_table(write(table), carry=["x", "y"]))
    assert found == {"x": [*range(99), 0.5], "y": [*map(str, range(99)), "7b"]}


def test_a_long_table_carries_one_value_a_subject(write):
    table = "id,item,response,school\nb,q1,1,\na,q1,0,North\nb,q2,1,South\na,q2,0,North\n"
    assert columns(import_table(write(table), carry="school")) == {"school": ["South", "North"]}
    with pytest.raises(InputError, match="line 6: the subject 'a' has both 'North' and 'East'"):
        import_table(write(table + "a,q3,1,East\n"), carry="school")


def test_frames_and_cut_cohorts_carry_too():
    weights = np.random.default_rng(0).lognormal(0, 5, 3)
    frame = pd.DataFrame({"q1": [1, 0, 1], "w": weights, "g": pd.Categorical(["x", None, "y"])})
    cut = import_table(frame, carry=["w", "g"]).isel(subject=[2, 1])
    found = columns(import_table(cut, carry=["w", "g"]))
    assert found == {"w": weights[[2, 1]].tolist(), "g": ["y", ""]}
