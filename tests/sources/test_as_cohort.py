import numpy as np
import pytest
from click.testing import CliRunner

from hmirt_dask import InputError, Model, import_table
from hmirt_dask._cli import main
from hmirt_dask._readers.as_cohort import as_cohort

MODEL = Model({"skill": ["q*"]})


@pytest.fixture
def table(tmp_path):
    (tmp_path / "t.csv").write_text("who,q1,q2\na,1,0\nb,-1,1\nc,0,9\n")
    return tmp_path / "t.csv"


def test_a_stored_cohort_is_used_where_it_lies(table, tmp_path):
    dataset = import_table(table, out=tmp_path / "c.zarr")
    assert as_cohort(dataset).url == as_cohort(tmp_path / "c.zarr").url == str(tmp_path / "c.zarr")
    assert as_cohort(dataset, id=None, missing=()).url == str(tmp_path / "c.zarr")
    with pytest.raises(InputError, match="--missing applies to tables"):
        as_cohort(tmp_path / "c.zarr", missing=["9"])


def test_a_changed_dataset_is_not_taken_for_its_store(table):
    dataset = import_table(table, id="who", model=MODEL)
    assigned = dataset.copy(deep=True)
    assigned["responses"][0, 0] = 0
    for changed in [
        dataset.isel(subject=[2, 1, 0]),
        dataset.isel(item=[1]),
        dataset.assign_coords(subject=["x", "y", "z"]),
        dataset.assign_coords(item=["q2", "q1"]),
        dataset.assign(responses=dataset["responses"].clip(0, 1)),
        assigned,
    ]:
        cohort = as_cohort(changed)
        for name in "responses", "subject", "item":
            np.testing.assert_array_equal(cohort.to_xarray()[name], changed[name])
        assert Model.parse(cohort.model) == MODEL


def test_the_command_imports_and_guards_its_output(table, tmp_path):
    out = tmp_path / "c.zarr"
    command = ["import", str(table), "--out", str(out), "--id", "who"]
    first = CliRunner().invoke(main, [*command, "--missing", "-1,9"])
    assert (first.exit_code, first.stdout) == (0, "")
    assert "3 subjects and 2 items" in first.stderr
    assert CliRunner().invoke(main, command).exit_code == 2

    table.write_text("who,q1,q2\na,1,0\na,0,1\n")
    failed = CliRunner().invoke(main, [*command, "--overwrite"])
    assert failed.exit_code == 2
    assert "line 3" in failed.stderr
    assert as_cohort(out).observed == {"q1": {0: 1, 1: 1}, "q2": {0: 1, 1: 1}}


@pytest.mark.parametrize(("name", "shape"), [("icar", (1525, 16)), ("three-level", (400, 63))])
def test_reference_tables_read_as_numpy_reads_them(test_data, name, shape):
    folder = test_data / "reference" / name
    responses = import_table(folder / "responses.csv", model=folder / "model.toml")["responses"]
    expected = np.genfromtxt(folder / "responses.csv", delimiter=",", skip_header=1)[:, 1:]
    assert responses.shape == shape
    np.testing.assert_array_equal(responses, expected)
