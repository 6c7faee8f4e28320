import dask
import pytest
from execution.processes import Processes


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run.zarr"


@pytest.fixture
def eager_saves():
    with dask.config.set({"mwcr.save-interval": 0}):
        yield
