"""Damaged files, full disks and outages."""

import dataclasses
import errno
import itertools
import json
import os
import shutil
import socket
import warnings

import dask
import pytest
from execution.toys import DESCRIPTION, assert_exact, never_called, snapshot, toy

from mwcr_dask.errors import CheckpointError, RunStoppedError, RunWarning
from mwcr_dask.execution.checkpoint import read_checkpoint, stored_description
from mwcr_dask.execution.checkpoint.object_files import ObjectFiles
from mwcr_dask.execution.run import run

pytestmark = pytest.mark.filterwarnings("error::mwcr_dask.errors.RunWarning")


def flipped(content, position, bit=0):
    return content[:position] + bytes([content[position] ^ 1 << bit]) + content[position + 1 :]


HARMS = {
    "missing": lambda path: path.unlink(),
    "emptied": lambda path: path.write_bytes(b""),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-8]),
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "flipped": lambda path: path.write_bytes(flipped(path.read_bytes(), -9)),
}


@pytest.fixture
def two_states(store):
    for total in (20, 42):
        run(toy(total), checkpoint=store)
    return sorted((store / "states").glob("0*"))


@pytest.mark.parametrize("harm", HARMS)
def test_damage_to_any_file_is_told_and_made_good(store, two_states, tmp_path, harm):
    files = [path for path in snapshot(store) if path.parent != two_states[0]]
    assert len(files) == 6
    for number, file in enumerate(files):
        copy = shutil.copytree(store, tmp_path / str(number))
        HARMS[harm](copy / file.relative_to(store))
        before = snapshot(copy)
        with pytest.warns(RunWarning, match=file.name):
            assert_exact(read_checkpoint(copy)[1], 20 if file.parent == two_states[1] else 42)
        assert snapshot(copy) == before
        with pytest.warns(RunWarning, match="damaged"):
            assert_exact(run(toy(42), checkpoint=copy), 42)
        assert_exact(run(toy(42, compute=never_called), checkpoint=copy), 42)


@pytest.mark.parametrize("document", ["root", "state"])
def test_no_flipped_bit_of_metadata_changes_what_is_read(store, two_states, document):
    path = (store if document == "root" else two_states[1]) / "zarr.json"
    content = path.read_bytes()
    for position in range(len(content)):
        path.write_bytes(flipped(content, position, position % 8))
        with warnings.catch_warnings(record=True, action="always") as heard:
            try:
                description, tally, _ = read_checkpoint(store)
            except CheckpointError as error:
                assert "newer" in str(error)  # the flip was in the format's version
                continue
        assert heard or json_values(path.read_bytes()) == json_values(content)
        assert (description.identity, description.notes) == (
            DESCRIPTION.identity,
            DESCRIPTION.notes,
        )
        assert_exact(tally, 20 if heard and document == "state" else 42)


def json_values(content):
    return repr(json.loads(content))


def test_with_every_state_damaged_the_run_starts_again(store, two_states):
    for state in two_states:
        (state / "c.0.0").unlink()
    with pytest.warns(RunWarning):
        assert read_checkpoint(store)[1] is None
    with pytest.warns(RunWarning):
        assert_exact(run(toy(42), checkpoint=store), 42)


def test_a_state_from_another_run_is_not_used(store, two_states, tmp_path):
    other = dataclasses.replace(DESCRIPTION, identity={"seed": 2})
    run(toy(80, description=other), checkpoint=tmp_path / "other")
    (state,) = (tmp_path / "other" / "states").glob("0*")
    state.rename(store / "states" / state.name)
    with pytest.warns(RunWarning, match="belongs to another run"):
        assert_exact(read_checkpoint(store)[1], 42)


def test_without_either_record_the_store_is_refused(store, two_states):
    (store / "zarr.json").write_text("{")
    (store / "states" / "zarr.json").unlink()
    with pytest.raises(CheckpointError, match="beyond repair"):
        run(toy(42), checkpoint=store)


class Faults:
    """Counts the calls that change a store, and fails those whose number is in `failing`."""

    def __init__(self, patch, owner, names, failing):
        self.calls, self._failing = 0, failing
        for name in names:
            patch.setattr(owner, name, self._wrap(getattr(owner, name)))

    def _wrap(self, function):
        def call(*args, **keywords):
            self.calls += 1
            if self.calls in self._failing:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return function(*args, **keywords)

        return call


DISK = (os, ["mkdir", "fsync", "link", "rename", "replace", "unlink", "rmdir"])
TOTALS = (4, 10, 16)  # a store is made, extended, and its first state collected


def fail_each_write_in_turn(monkeypatch, writes, new_location, lasting):
    for first in itertools.count(1):
        location, saved = new_location(first), 0
        failing = range(first, 10**9 if lasting else first + 1)
        with (
            monkeypatch.context() as patch,
            dask.config.set(
                {"mwcr.store-timeout": 0 if lasting else 60, "mwcr.save-interval": 999}
            ),
        ):
            faults = Faults(patch, *writes, failing)
            try:
                for total in TOTALS:
                    assert_exact(run(toy(total), checkpoint=location), total)
                    saved = total
            except RunStoppedError as stop:
                assert lasting and "No space left" in str(stop)
        if faults.calls < first:
            return first
        if saved:
            assert_exact(read_checkpoint(location)[1], saved)
        assert_exact(run(toy(21), checkpoint=location), 21)


@pytest.mark.parametrize("lasting", [False, True], ids=["once", "for good"])
def test_the_disk_fails_at_every_write_in_turn(tmp_path, monkeypatch, lasting):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)  # slow, and no power fails here
    writes = fail_each_write_in_turn(monkeypatch, DISK, lambda n: tmp_path / str(n), lasting)
    assert writes > 30


def test_s3_fails_at_every_write_in_turn(bucket, monkeypatch):
    requests = (ObjectFiles, ["write", "remove_folder"])
    with pytest.warns(RunWarning, match="zarr.json is missing"):  # of the saves that were cut off
        writes = fail_each_write_in_turn(
            monkeypatch, requests, lambda n: f"s3://{bucket.name}/{n}", lasting=True
        )
    assert writes > 10


def test_a_store_that_fails_in_mid_run_ends_it_with_the_result_so_far(store, monkeypatch):
    run(toy(20), checkpoint=store)
    Faults(monkeypatch, os, ["fsync"], range(10**9))
    with (
        dask.config.set({"mwcr.store-timeout": "100ms", "mwcr.save-interval": 0}),
        pytest.raises(RunStoppedError, match="20 outputations are saved") as stop,
    ):
        run(toy(10**9, pause=0.001), checkpoint=store)
    assert_exact(stop.value.result, stop.value.result.done)
    assert_exact(read_checkpoint(store)[1], 20)


def test_an_unreachable_s3_is_not_taken_for_an_empty_store(bucket, monkeypatch):
    with socket.socket() as deaf, dask.config.set({"mwcr.store-timeout": 0}):
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL_S3", f"http://127.0.0.1:{deaf.getsockname()[1]}")
        with pytest.raises(RunStoppedError, match="Cannot open the checkpoint"):
            stored_description(f"s3://{bucket.name}/run.zarr")
