"""What any release has stored still opens whole, and can be extended."""

import json
import shutil
from pathlib import Path

import pytest
from stored.runs import RUNS, STORED_COUNT

import mwcr_dask as mwcr

STORES = sorted(Path(__file__).parent.glob("format-*/*.zarr"))
every_store = pytest.mark.parametrize("store", STORES, ids=lambda p: f"{p.parent.name}-{p.stem}")
pytestmark = pytest.mark.filterwarnings("error::mwcr_dask.errors.RunWarning")


def assert_holds(found, expected):
    """Later releases may add keys and reword warnings. Another CPU may round otherwise."""
    if isinstance(expected, dict):
        for key in expected.keys() - {"version", "warnings"}:
            assert_holds(found[key], expected[key])
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_holds(*pair)
    else:
        assert found == (pytest.approx(expected) if isinstance(expected, float) else expected)


def test_every_kind_of_run_is_stored():
    assert {store.stem for store in STORES if store.parent.name == "format-1"} == set(RUNS)


@every_store
def test_it_loads(store):
    assert_holds(mwcr.load(store).to_dict(), json.loads(store.with_suffix(".json").read_text()))


@every_store
def test_it_extends_to_the_result_of_a_new_run(store, tmp_path):
    copy, run = shutil.copytree(store, tmp_path / "run.zarr"), RUNS[store.stem]
    assert_holds(run(2 * STORED_COUNT, checkpoint=copy).to_dict(), run(2 * STORED_COUNT).to_dict())
