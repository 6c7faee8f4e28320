"""Whole commands, from the start of the process to its end."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from .workloads import seconds_of

_EXAMPLE = ["fit", "example:pbc", "--groups", "id", "--formula", "log(bili) ~ trt + age + years"]
_OTHER = [*_EXAMPLE[:-1], "hepato ~ trt + sex", "--family", "binomial", "-B", "3"]


def report() -> None:
    with tempfile.TemporaryDirectory() as cache:

        def seconds(*arguments: str) -> float:
            command = [Path(sys.executable).with_name("mwcr"), *arguments]
            settings = os.environ | {"NUMBA_CACHE_DIR": cache}
            return seconds_of(
                subprocess.run, command, env=settings, check=True, capture_output=True
            )

        print(f"the README's example, first time: {seconds(*_EXAMPLE):.1f} s")
        print(f"a new model and B, first time: {seconds(*_OTHER, '--small-clusters=drop'):.2f} s")
        for name, arguments in (("the README's example", _EXAMPLE), ("mwcr --help", ["--help"])):
            print(f"{name}: {statistics.median(seconds(*arguments) for _ in range(7)):.2f} s")
