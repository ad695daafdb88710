import pytest


@pytest.fixture
def source(tmp_path):
    from tests.deploy.jobs import write_source

    return write_source(tmp_path)
