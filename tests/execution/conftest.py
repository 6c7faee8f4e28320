import secrets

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


@pytest.fixture(scope="module")
def s3_endpoint():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def bucket(s3_endpoint, monkeypatch):
    """A new bucket on moto, and the environment that leads to it."""
    import boto3

    monkeypatch.delenv("AWS_PROFILE", raising=False)
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"):
        monkeypatch.setenv(name, "testing")
    for name in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"):
        monkeypatch.setenv(name, s3_endpoint)
    monkeypatch.setenv("AWS_REGION", "us-east-1")
    s3 = boto3.resource("s3", endpoint_url=s3_endpoint, region_name="us-east-1")
    return s3.create_bucket(Bucket=f"runs-{secrets.token_hex(4)}")
