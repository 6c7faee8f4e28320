"""The closed form's time and peak memory at ten times the rows, each in a new process.

With --parquet-rows it also fits so many rows from a folder of Parquet files. Linux only.
"""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from .closed_form import closed_form, formula_for, simulated
from .workloads import memory_gb, print_header, print_row, seconds_of

_SIZE, _NUMBERS, _CLUSTERS_IN_A_FILE = 20, 10, 100_000


def _from_a_frame(n: int, family: str) -> tuple[int, float, float]:
    """The rows, the seconds on one core, and the peak above the frame in design matrices."""
    small = simulated(20_000, _SIZE, _NUMBERS, family)
    closed_form(formula := formula_for(small), small.iloc[:20_000], family)  # imports
    data = simulated(n, _SIZE, _NUMBERS, family)
    Path("/proc/self/clear_refs").write_text("5")  # the peak starts again
    before = memory_gb("VmRSS")
    seconds = seconds_of(closed_form, formula, data, family)
    above = (memory_gb() - before) * 1e9 / (8 * len(data) * (_NUMBERS + 1))
    # A virtual machine is slow to hand out memory for the first time.
    return len(data), min(seconds, seconds_of(closed_form, formula, data, family)), above


def _write(folder: str, rows: int) -> str:
    for at in range(-(-rows // (_SIZE * _CLUSTERS_IN_A_FILE))):
        part = simulated(_CLUSTERS_IN_A_FILE, _SIZE, _NUMBERS, "binomial", seed=at)
        part["id"] += at * _CLUSTERS_IN_A_FILE
        part.to_parquet(Path(folder, f"part.{at:04}.parquet"), use_dictionary=False)
    return formula_for(part)


def _from_files(formula: str, folder: str) -> tuple[int, float, float]:
    found = []
    seconds = seconds_of(lambda: found.append(closed_form(formula, folder, "binomial", cores=2)))
    return found[0].nobs, seconds, memory_gb()


def add_arguments(parser) -> None:
    parser.add_argument("--clusters", type=int, default=100_000, help="of the smaller problem")
    parser.add_argument("--parquet-rows", type=int, default=0, help="a million take 90 MB of disk")


def report(clusters: int, parquet_rows: int) -> None:
    print_header("Family", "Rows", "Seconds", "Peak above the frame, in design matrices")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for family in ("gaussian", "binomial") if clusters else ():
            for n in (clusters, 10 * clusters):
                rows, seconds, above = pool.submit(_from_a_frame, n, family).result()
                print_row(family, f"{rows:,}", f"{seconds:.2f}", f"{above:.2f}")
        if parquet_rows:
            with tempfile.TemporaryDirectory() as folder:
                formula = pool.submit(_write, folder, parquet_rows).result()
                rows, seconds, peak = pool.submit(_from_files, formula, folder).result()
            print(f"\nFrom Parquet files, {rows:,} rows take {seconds:.0f} s and {peak:.1f} GB.")
