"""A whole closed-form fit, beside fixest and statsmodels with weights of 1 / size.

fixest needs an Rscript that has it: the first on PATH, or the one that --rscript names.
"""

import os
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import dask
import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import mwcr_dask as mwcr
from mwcr_dask.estimators import diagnostics

from .workloads import ToothLoss, covariates, print_header, print_row, seconds_of

_ROUNDS = 2


def simulated(n: int, m: int, numbers: int, family: str, sites: int = 0, seed: int = 1):
    """Clusters of 1 to 2m - 1 rows, with a random intercept. Each lies in one site."""
    random = np.random.default_rng(seed)
    ids = np.repeat(np.arange(n), random.integers(1, 2 * m, n))
    columns = {f"x{at}": random.normal(size=len(ids)) for at in range(1, numbers + 1)}
    eta = random.normal(size=n)[ids] + 0.5 * columns["x1"] - 0.3 * columns["x2"]
    if family == "gaussian":
        y = eta + random.normal(size=len(ids))
    else:
        y = (random.logistic(size=len(ids)) < eta) * 1.0
    if sites:
        columns["site"] = pd.Categorical((random.permutation(n) % sites)[ids])
    return pd.DataFrame({"id": ids, "y": y, **columns}, copy=False)


def formula_for(data: pd.DataFrame) -> str:
    return "y ~ " + " + ".join([*covariates(data), *(["site"] if "site" in data else [])])


def closed_form(formula: str, data: object, family: str, cores: int = 1) -> mwcr.Result:
    with dask.config.set(num_workers=cores), warnings.catch_warnings():
        warnings.simplefilter("ignore", mwcr.MwcrWarning)
        return mwcr.fit(formula, data, groups="id", family=family, method="closed_form")


class Problem(NamedTuple):
    name: str
    family: str
    data: Callable[[float], pd.DataFrame]  # at this share of the full size


_PROBLEMS = [
    Problem(
        "Tooth loss: logistic",
        "binomial",
        lambda share: ToothLoss("", int(5336 * share), 12, 1, 11, "binomial").data(),
    ),
    Problem("Gaussian", "gaussian", lambda share: simulated(int(1e5 * share), 20, 10, "gaussian")),
    Problem("Logistic", "binomial", lambda share: simulated(int(1e5 * share), 20, 10, "binomial")),
    Problem(
        "Logistic, sites as dummies",
        "binomial",
        lambda share: simulated(int(5000 * share), 10, 5, "binomial", max(int(200 * share), 2)),
    ),
]


def _with_fixest(named: str | None) -> str | None:
    for folder in [None] if named else os.get_exec_path():
        if rscript := shutil.which(named or "Rscript", path=folder):
            trial = subprocess.run([rscript, "-e", "library(fixest)"], capture_output=True)
            if trial.returncode == 0:
                return rscript
    print("fixest is skipped: no Rscript that has it is on PATH, or named by --rscript.\n")
    return None


def _fixest(rscript: str, formula: str, data: pd.DataFrame, family: str, rounds: int):
    """Its seconds, and its coefficients and errors as two rows."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_numpy(np.float64).T.tofile(path := Path(folder, "data.bin"))
        given = [path, len(data), ",".join(data), formula, family, rounds]
        command = [rscript, Path(__file__).with_name("fixest.R"), *map(str, given)]
        seconds, *values = map(float, subprocess.check_output(command).split())
    return seconds, np.reshape(values, (2, -1))


def _statsmodels(formula: str, data: pd.DataFrame, family: str) -> pd.Series:
    ids = data["id"].to_numpy()
    weights, robust = 1 / np.bincount(ids)[ids], {"cov_type": "cluster"}
    if family == "gaussian":
        model = smf.wls(formula, data, weights=weights)
    else:
        model = smf.glm(formula, data, family=sm.families.Binomial(), var_weights=weights)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(cov_kwds={"groups": ids}, **robust).params


def _distance(result: mwcr.Result, theirs: np.ndarray) -> float:
    """The largest difference in a coefficient or its sandwich error, in standard errors."""
    ours = result.tidy()[["estimate", "se_sandwich"]].to_numpy().T
    if (distance := float((np.abs(ours - theirs) / ours[1]).max())) > 1e-3:
        raise SystemExit(f"fixest differs by {distance:.1e} standard errors.")
    return distance


def _share_of_check(run: Callable[[], mwcr.Result]) -> float:
    """What the check within clusters adds to the rest of the same fit."""
    check, taken = diagnostics.check_within, []

    def timed(*given):
        found = []
        taken.append(seconds_of(lambda: found.append(check(*given))))
        return found[0]

    with mock.patch.object(diagnostics, "check_within", timed):
        whole = seconds_of(run)
    return sum(taken) / (whole - sum(taken))


def _best(function: Callable[..., object], *given: object) -> float:
    """Of a few calls, and of more if they are quick."""
    times = [seconds_of(function, *given) for _ in range(_ROUNDS)]
    return min(times + [seconds_of(function, *given) for _ in range(int(1.2 / min(times)))])


def _measure(problem: Problem, share: float, rscript: str | None, turns: int) -> list[str]:
    """Prints its row, and returns remarks."""
    data, family = problem.data(share), problem.family
    formula = formula_for(data)
    one, two = (closed_form(formula, data, family, cores) for cores in (1, 2))
    if not (one.params.equals(two.params) and one.cov_params().equals(two.cov_params())):
        raise SystemExit(f"Two cores change the bits of {problem.name}.")
    times = []
    for _ in range(turns):  # which spreads the machine's changes of pace over all three
        ours, shared = (_best(closed_form, formula, data, family, cores) for cores in (1, 2))
        rounds = _ROUNDS if ours > 0.3 else 10
        seconds, values = _fixest(rscript, formula, data, family, rounds) if rscript else (0, None)
        times.append((ours, shared, seconds))
    ours, shared, seconds = np.min(times, axis=0)
    found = []
    theirs = seconds_of(lambda: found.append(_statsmodels(formula, data, family)))
    if not (abs(found[0][one.params.index] - one.params) < 1e-3 * one.bse).all():
        raise SystemExit(f"statsmodels disagrees on {problem.name}.")
    fixest, remarks = ["", ""], []
    if rscript:
        fixest = [f"{seconds:.3f}", f"{seconds / ours:.1f}"]
        remarks.append(f"{problem.name}: fixest agrees to {_distance(one, values):.0e} errors.")
    check = min(_share_of_check(lambda: closed_form(formula, data, family)) for _ in range(2))
    sizes = [f"{size:,}" for size in (one.nobs, one.n_clusters, len(one.params))]
    cells = [f"{ours:.3f}", f"{shared:.3f}", *fixest, f"{theirs / ours:.1f}", f"{check:.0%}"]
    print_row(problem.name, *sizes, *cells)
    if "site" in data:
        for term in ("x1", "site"):
            seconds = _best(one.marginal_effect, term)
            remarks.append(f"marginal_effect({term!r}) takes {seconds / ours:.2f} times the fit.")
        if rscript:
            absorbed = formula.replace("+ site", "| site")
            seconds = _fixest(rscript, absorbed, data, family, _ROUNDS)[0]
            remarks.append(f"With `| site`, fixest takes {seconds:.2f} s.")
    return remarks


def add_arguments(parser) -> None:
    parser.add_argument("--rscript", help="an Rscript that has fixest")
    parser.add_argument("--share", type=float, default=1.0, help="of each problem's full size")
    parser.add_argument("--turns", type=int, default=2, help="more suit a machine that is shared")


def report(rscript: str | None, share: float, turns: int) -> None:
    rscript = _with_fixest(rscript)
    ours, rivals = ["`fit`, s", "On two cores, s"], ["fixest, s", "fixest / `fit`"]
    print_header("Workload", "Rows", "n", "p", *ours, *rivals, "statsmodels / `fit`", "Check")
    remarks = [
        remark for problem in _PROBLEMS for remark in _measure(problem, share, rscript, turns)
    ]
    print("", *remarks, sep="\n")
