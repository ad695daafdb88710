import itertools
import logging

import pandas as pd
import pytest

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


@pytest.fixture
def read(write, caplog):
    """Import a table (text and bytes go through a file) -> its cohort, as plain CSV text."""
    caplog.set_level(logging.INFO, "hmirt_dask")

    def read(table, **options):
        if isinstance(table, str | bytes):
            table = write(table)
        cohort = as_cohort(table, **options)
        values = cohort.to_xarray()["responses"].values
        frame = pd.DataFrame(
            values, pd.Index(cohort.subjects().tolist(), name="subject"), cohort.items
        )
        return frame.to_csv(float_format="%.10g", lineterminator="\n")

    return read


@pytest.fixture
def warned(caplog):
    """-> the warnings so far, as one text."""
    return lambda: "\n".join(r.getMessage() for r in caplog.records if r.levelno >= logging.WARNING)
