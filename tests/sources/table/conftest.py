import itertools
import logging

import pandas as pd
import pytest

from hmirt_dask import import_table
from hmirt_dask._readers.as_cohort import as_cohort


@pytest.fixture
def write(tmp_path):
    """Text or bytes -> the path of a new file that holds it."""
    numbers = itertools.count()

    def write(content, suffix=".csv"):
        path = tmp_path / f"table{next(numbers)}{suffix}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def as_csv(cohort):
    frame = cohort["responses"].to_pandas().rename_axis(columns=None)
    frame.index = pd.Index(cohort["subject"].values, name="subject")
    return frame.to_csv(float_format="%.10g", lineterminator="\n")


@pytest.fixture
def path_of(write, caplog):
    """Text and bytes go through a file, and any other table stays as it is."""
    caplog.set_level(logging.INFO, "hmirt_dask")
    return lambda table: write(table) if isinstance(table, str | bytes) else table


@pytest.fixture
def read(path_of):
    """Import a table -> its cohort, as plain CSV text."""
    return lambda table, **options: as_csv(import_table(path_of(table), progress=False, **options))


@pytest.fixture
def read_for_fit(path_of):
    """As a fit takes its data: a cohort too, and by its `items` and the attributes `like`."""
    return lambda table, **options: as_csv(as_cohort(path_of(table), **options).to_xarray())


@pytest.fixture
def warned(caplog):
    """-> the warnings so far, as one text."""
    return lambda: "\n".join(r.getMessage() for r in caplog.records if r.levelno >= logging.WARNING)
