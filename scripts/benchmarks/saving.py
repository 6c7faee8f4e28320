"""The share of a run's time that its checkpoint takes.

Two whole runs differ by more than this from noise alone, so the saves themselves are timed.
"""

import tempfile
from pathlib import Path
from unittest import mock

from mwcr_dask.execution.checkpoint.saver import Saver

from .workloads import FIGURE_1, seconds_of


def report() -> None:
    saves: list[float] = []
    write = Saver._write

    def timed(*arguments: object) -> None:
        saves.append(seconds_of(write, *arguments))

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Saver, "_write", timed):
        store = Path(folder, "run.zarr")
        seconds = seconds_of(FIGURE_1.fit, FIGURE_1.data(), 2**23, threads=2, checkpoint=store)
    print(f"{len(saves)} saves in {seconds:.0f} s took {sum(saves) / seconds:.2%} of the time")
