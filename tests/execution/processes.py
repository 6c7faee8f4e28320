"""Real schedulers, workers and drivers, all on loopback."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

TESTS = Path(__file__).parents[1]
LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
PATIENCE = 180


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return value


class Processes:
    def __init__(self, folder):
        self.folder = folder
        self._started = []

    def python(self, *arguments, **environment):
        stem = self.folder / f"process-{len(self._started)}"
        out, err = stem.with_suffix(".out"), stem.with_suffix(".err")
        path = os.pathsep.join([str(TESTS.parent), str(TESTS)])
        with out.open("w") as stdout, err.open("w") as stderr:
            process = subprocess.Popen(
                [sys.executable, *map(str, arguments)],
                stdout=stdout,
                stderr=stderr,
                cwd=self.folder,
                env={
                    **os.environ,
                    "PYTHONPATH": path,
                    "DASK_TEMPORARY_DIRECTORY": str(self.folder),
                    **environment,
                },
            )
        process.out, process.err = out, err
        self._started.append(process)
        return process

    def scheduler(self, *options):
        file = self.folder / f"scheduler-{len(self._started)}.json"
        arguments = ["scheduler", *LOOPBACK, "--port", "0", "--scheduler-file", file, *options]
        process = self.python("-m", "dask", *arguments)
        wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        process.file, process.address = file, json.loads(file.read_text())["address"]
        return process

    def worker(self, address, *options, threads=1, setup="pass"):
        code = f"import sys; {setup}; from dask.__main__ import main; main()"
        arguments = ["worker", address, *LOOPBACK, "--no-nanny", "--nthreads", threads, *options]
        return self.python("-c", code, *arguments)

    def mwcr(self, *arguments, **environment):
        code = "import sys; from mwcr_dask.cli.main import main; sys.exit(main())"
        return self.python("-c", code, *arguments, **environment)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._started:
            process.kill()
            process.wait()
