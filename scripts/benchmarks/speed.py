"""The time of one outputation on one core, beside the rivals'."""

import functools
import os
import shutil
from collections.abc import Callable
from unittest import mock

import numpy as np
import statsmodels

from mwcr_dask.kernels import outputations
from mwcr_dask.kernels.tracing.compiler import this_cpu

from . import rivals
from .workloads import WORKLOADS, Workload, print_header, print_row, seconds_of

_SECONDS = 0.7
_AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
_BUILDS, _RIVALS = ("native", "AVX2"), ("R", "statsmodels", "NumPy")
Runner = Callable[[int], float]  # the seconds that so many outputations take


def _count_for(run: Runner, has_set_up: bool) -> int:
    """So many that the loop outweighs what comes before it twentyfold."""
    count, least = 2, min(run(2), run(2))
    # A run that seems long enough is repeated, in case the machine paused during it.
    while min(run(count), taken := run(count)) < max(_SECONDS / 8, 2 * least):
        count *= 4
    return int(count * max(_SECONDS, 20 * least * has_set_up) / (taken - least * has_set_up)) + 2


def _runners(work: Workload) -> dict[str, Runner]:
    data = work.data()
    expected = work.fit(data, 2000, variance_reduction=False)

    def held_to_avx2(count: int) -> float:
        with mock.patch.dict(os.environ, _AVX2):
            cpu = this_cpu.__wrapped__()
        with mock.patch.object(outputations, "this_cpu", lambda: cpu):
            return seconds_of(work.fit, data, count)

    def checked(rival: Callable[..., rivals.Timed], count: int) -> float:
        seconds, means = rival(work, data, count)
        allowed = 6 * expected.mc_error * np.sqrt(1 + 2000 / count)
        # Each program estimates AR(1) in its own way.
        if work.corr != "ar1" and (abs(means - expected.params) > allowed).any():
            raise SystemExit(f"{rival.__name__} disagrees on {work.name}: {means}")
        return seconds

    others = {"statsmodels": rivals.statsmodels_loop}
    if shutil.which("Rscript"):
        others["R"] = rivals.r_loop
    if (work.family, work.corr) == ("gaussian", "independence"):
        others["NumPy"] = rivals.numpy_least_squares
    elif work.per_cluster == 1:
        others["NumPy"] = rivals.numpy_newton
    ours = {"native": functools.partial(seconds_of, work.fit, data)}
    if this_cpu().lanes > 4:
        ours["AVX2"] = held_to_avx2
    return ours | {name: functools.partial(checked, rival) for name, rival in others.items()}


def add_arguments(parser) -> None:
    parser.add_argument("--only", default="", help="the workloads whose names hold this text")
    parser.add_argument("--turns", type=int, default=2, help="more suit a machine that is shared")


def report(only: str, turns: int) -> None:
    cpu = this_cpu()
    print(f"For {cpu.name}, with {cpu.lanes} lanes; statsmodels {statsmodels.__version__}.\n")
    builds = {"native": "µs"} | ({"AVX2": "µs, held to AVX2"} if cpu.lanes > 4 else {})
    print_header("Workload", "n, m, B, p", *builds.values(), *_RIVALS)
    for work in (one for one in WORKLOADS if only in one.name):
        runners = _runners(work)
        counts = {name: _count_for(run, name in _BUILDS) for name, run in runners.items()}
        # Taking turns spreads the machine's changes of pace over all of them.
        rounds = [
            {n: run(counts[n]) / counts[n] for n, run in runners.items()} for _ in range(turns)
        ]
        each = {name: min(one[name] for one in rounds) for name in runners}
        cells = [work.name, f"{work.n}, {work.m}, {work.per_cluster}, {work.p}"]
        cells += [f"{1e6 * each[n]:.1f}" for n in builds]
        cells += [f"{each[n] / each['native']:,.1f}" if n in each else "" for n in _RIVALS]
        print_row(*cells)
