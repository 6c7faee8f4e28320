import gzip
import os
from pathlib import Path

import boto3
import pytest
from moto.server import ThreadedMotoServer

from mwcr_dask.data.files import DataFile
from mwcr_dask.data.urls import is_url, object_store
from mwcr_dask.errors import InputError


@pytest.fixture
def s3(monkeypatch):
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in {
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }.items():
        monkeypatch.setenv(name, value)
    yield boto3.Session().client("s3")
    server.stop()


def test_data_in_a_bucket(s3):
    s3.create_bucket(Bucket="trial-data")
    key = "wave 1/visits #2.csv.gz"
    s3.put_object(Bucket="trial-data", Key=key, Body=gzip.compress(b"id,y\n007,1.5\n"))
    assert DataFile(f"s3://trial-data/{key}").read("id").to_dict("list") == {
        "id": ["007"],
        "y": [1.5],
    }
    with pytest.raises(InputError, match="no data file at"):
        DataFile("s3://trial-data/absent.csv").read()

    store, prefix = object_store("s3://trial-data/runs/a.zarr/")
    store.put(f"{prefix}/x", b"1")
    assert s3.get_object(Bucket="trial-data", Key="runs/a.zarr/x")["Body"].read() == b"1"


def test_paths_are_not_urls():
    assert is_url("gs://bucket/key")
    assert not any(map(is_url, ["data.csv", "C://data.csv", "a/b://c", Path("s3://bucket")]))


@pytest.mark.parametrize("url", ["https://me:secret@127.0.0.1/a.csv", "s3://me:secret@bucket/a"])
def test_unusable_url_is_refused_without_its_password(url):
    with pytest.raises(InputError, match="s3://") as caught:
        object_store(url)
    assert "secret" not in str(caught.value)
