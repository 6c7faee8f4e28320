"""The loops that people would write. Each returns its seconds and its mean coefficients.

They get a prebuilt design matrix and vectorised draws, and compute one covariance, not five.
"""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

from .workloads import Workload

Timed = tuple[float, np.ndarray]
_BATCH_CELLS = 2**16  # a batch's rows stay in the CPU's cache


def _draw(work: Workload, random: np.random.Generator, count: int) -> np.ndarray:
    """count x B x n, by Floyd's algorithm."""
    chosen = np.empty((count, work.per_cluster, work.n), np.intp)
    for at, top in enumerate(range(work.m - work.per_cluster, work.m)):
        pick = random.integers(top + 1, size=(count, work.n))
        chosen[:, at] = (
            np.where((chosen[:, :at] == pick[:, None]).any(axis=1), top, pick) if at else pick
        )
    return chosen + work.m * np.arange(work.n)


def _design(data: pd.DataFrame) -> np.ndarray:
    return np.column_stack([np.ones(len(data)), data.iloc[:, 3:]])


def statsmodels_loop(work: Workload, data: pd.DataFrame, count: int) -> Timed:
    x, y, random = _design(data), data["y"].to_numpy(), np.random.default_rng(2)
    ids, family = (
        np.repeat(np.arange(work.n), work.per_cluster),
        getattr(sm.families, work.family.title())(),
    )
    structures = {
        "independence": sm.cov_struct.Independence,
        "exchangeable": sm.cov_struct.Exchangeable,
        "ar1": lambda: sm.cov_struct.Autoregressive(grid=True),  # its quick form
    }
    began, total, total_cov = time.perf_counter(), 0.0, 0.0
    for _ in range(count):
        rows = np.sort(_draw(work, random, 1).ravel())
        if work.per_cluster == 1:
            fitted = sm.GLM(y[rows], x[rows], family).fit()
        else:
            structure = structures[work.corr]()
            fitted = sm.GEE(y[rows], x[rows], ids, family=family, cov_struct=structure).fit()
        total, total_cov = total + fitted.params, total_cov + fitted.cov_params()
    return time.perf_counter() - began, np.asarray(total) / count


def r_loop(work: Workload, data: pd.DataFrame, count: int) -> Timed:
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        given = [Path(__file__).with_name("loop.R"), path, work.m, work.per_cluster, work.family]
        command = ["Rscript", *map(str, [*given, work.corr, count])]
        seconds, *means = map(float, subprocess.check_output(command).split())
    return seconds, np.array(means)


def numpy_batches(work: Workload, data: pd.DataFrame, count: int) -> Timed:
    """Gaussian with independence only."""
    table, random = np.vstack([_design(data).T, data["y"]]), np.random.default_rng(2)
    size, p = work.n * work.per_cluster, work.p
    batch = max(_BATCH_CELLS // (size * (p + 1)), 1)
    began, total, total_cov = time.perf_counter(), 0.0, 0.0
    for start in range(0, count, batch):
        rows = _draw(work, random, min(batch, count - start)).reshape(-1, size)
        drawn = table.take(rows, axis=1).transpose(1, 0, 2)
        x, y = drawn[:, :p], drawn[:, p]
        products = x @ drawn.transpose(0, 2, 1)
        bread = np.linalg.inv(products[:, :, :p])
        beta = (bread @ products[:, :, p:]).transpose(0, 2, 1)
        residual = y - (beta @ x)[:, 0]
        if work.per_cluster == 1:
            cov = bread * (np.einsum("kj,kj->k", residual, residual) / (size - p))[:, None, None]
        else:
            scores = (x * residual[:, None]).reshape(-1, p, work.per_cluster, work.n).sum(axis=2)
            cov = bread @ (scores @ scores.transpose(0, 2, 1)) @ bread
        total, total_cov = total + beta.sum(axis=(0, 1)), total_cov + cov.sum(axis=0)
    return time.perf_counter() - began, np.asarray(total) / count
