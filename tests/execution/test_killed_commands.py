"""`mwcr fit` as a real process: killed, signalled, and robbed of its workers and scheduler."""

import json
import signal
from contextlib import suppress

import pytest
from execution.processes import PATIENCE, wait_until

import mwcr_dask as mwcr
from mwcr_dask.execution.checkpoint import read_checkpoint

FORMULA = "log(bili) ~ trt + age + years"
COMMAND = ["fit", "example:pbc", "--formula", FORMULA, "--groups", "id", "--json"]
ENDLESS = 10**12  # so that no run is over before the test has struck
EAGER = {"DASK_MWCR__SAVE_INTERVAL": "20ms"}

pytestmark = pytest.mark.filterwarnings("ignore::mwcr_dask.errors.MwcrWarning")


def fit(total, **options):
    return mwcr.fit(FORMULA, "example:pbc", groups="id", outputations=total, **options)


def start(processes, store, *options, total=ENDLESS, **environment):
    arguments = [*COMMAND, "-M", total, "--checkpoint", store, *options]
    return processes.mwcr(*arguments, **(EAGER | environment))


def saved(store):
    with suppress(mwcr.CheckpointError):
        if tally := read_checkpoint(store)[1]:
            return tally.done
    return 0


def wait_for_a_save(store, driver):
    before = saved(store)
    wait_until(lambda: saved(store) > before or driver.poll() is not None)
    assert driver.poll() is None, driver.err.read_text()


def numbers(record):
    return [record[key] for key in ("params", "bse", "pvalues", "n_outputations", "seed")]


def assert_resumes_to_the_bit(store):
    total = saved(store) + 1001
    resumed = fit(total, checkpoint=store)
    assert numbers(resumed.to_dict()) == numbers(fit(total, seed=resumed.seed).to_dict())


def test_killed_drivers_resume_with_the_stored_seed_on_other_cores(processes, store):
    for threads in ("1", "3"):
        driver = start(processes, store, DASK_NUM_WORKERS=threads)
        wait_for_a_save(store, driver)
        driver.kill()
        driver.wait()
    total = saved(store) + 1001
    driver = start(processes, store, total=total)
    assert driver.wait(PATIENCE) == 0, driver.err.read_text()
    record = json.loads(driver.out.read_text())
    assert numbers(record) == numbers(fit(total, seed=record["seed"]).to_dict())


def test_two_drivers_share_a_store_that_is_read_meanwhile_and_stop_on_signals(processes, store):
    drivers = {
        number: start(processes, store, "--seed", 1, "--progress")
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    wait_until(lambda: all(driver.err.read_text() for driver in drivers.values()) and saved(store))
    so_far = mwcr.load(store)
    for number, driver in drivers.items():
        driver.send_signal(number)
    for driver in drivers.values():
        assert driver.wait(PATIENCE) == 75
        assert "To resume: mwcr fit" in driver.err.read_text()
    assert not so_far.complete
    assert so_far.params.equals(fit(so_far.n_outputations, seed=1).params)
    assert_resumes_to_the_bit(store)


def test_a_killed_worker_is_survived_and_a_killed_scheduler_is_resumable(processes, store):
    scheduler = processes.scheduler()
    worker = processes.worker(scheduler.address)
    driver = start(processes, store, "--scheduler", scheduler.file)
    wait_for_a_save(store, driver)
    worker.kill()
    wait_until(lambda: "Waiting for workers" in driver.err.read_text())
    processes.worker(scheduler.address, threads=4)
    wait_for_a_save(store, driver)
    scheduler.kill()
    assert driver.wait(PATIENCE) == 75
    assert "scheduler is lost" in driver.err.read_text()
    assert "Traceback" not in driver.err.read_text()
    assert_resumes_to_the_bit(store)


def test_a_driver_killed_on_s3_resumes(processes, bucket):
    url = f"s3://{bucket.name}/run.zarr"
    driver = start(processes, url)
    wait_for_a_save(url, driver)
    driver.kill()
    driver.wait()
    assert_resumes_to_the_bit(url)
