"""Running a job to its end."""

from contextlib import closing
from typing import Any

from .driver import Driver
from .job import Job, T
from .threads import LocalThreads
from .tree import Frontier


def run(
    job: Job[T], *, client: Any = None, checkpoint: Any = None, progress: bool | None = None
) -> T:
    driver = Driver(job, Frontier(job.chunk_size))
    with closing(LocalThreads(job)) as backend:
        while not driver.finished:
            driver.step(backend)
    return job.finalize(driver.frontier.tally(job.settings), None)
