"""A job whose sums change in their last bits with any change in the order of addition."""

import dataclasses
import time

import numpy as np

from mwcr_dask.execution.job import Description, Job, Review

CHUNK = 4
DESCRIPTION = Description(
    "fit",
    {"seed": 1, "formula": "y ~ x", "data_digest": "5e1f"},
    approximate={"moments": [1.0, 1e9]},
    notes={"terms": {"x": 1, "Intercept": 0}},
    arrays={"centre": np.array([[0.1, np.inf], [-0.0, 3.0]])},
)


def compute(payload, units):
    time.sleep(payload["pause"])
    k = np.arange(units.start, units.stop, dtype=np.uint64)[:, None]
    mixed = (k * np.uint64(6) + np.arange(6, dtype=np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
    values = np.ldexp(mixed.view(np.int64).astype(float), (mixed >> np.uint64(60)).astype(int))
    return {"count": np.array(float(len(units))), "wild": values.sum(axis=0).reshape(2, 3)}


def toy(total, pause=0.0, **changes):
    job = Job(compute, {"pause": pause}, CHUNK, total, DESCRIPTION, lambda tally, resumed: tally)
    return dataclasses.replace(job, **changes)


def expected(done):
    """The documented order of addition, written without the package's tree."""

    def subtree(start, size):
        if size <= CHUNK:
            return compute({"pause": 0}, range(start, start + size))["wild"]
        return subtree(start, size // 2) + subtree(start + size // 2, size // 2)

    start, total = 0, None
    while start < done:
        size = min(CHUNK, done - start)
        while size >= CHUNK and start + 2 * size <= done:
            size *= 2
        total = subtree(start, size) if total is None else total + subtree(start, size)
        start += size
    return total


def assert_exact(tally, done):
    assert tally.done == tally.sums["count"] == done
    assert tally.sums["wild"].tobytes() == expected(done).tobytes()


def stop_at(count):
    return lambda tally: Review(stop=tally.done >= count, expected_total=count)


def never_called(payload, units):
    raise AssertionError(f"{units} was computed")


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
