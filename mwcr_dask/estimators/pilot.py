"""The pilot fit, and the kernels' table in coordinates that are centred and scaled by it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.design import Design
from ..data.model import Model
from ..kernels import codes
from .assumption import contradiction_pvalues
from .equations import Sampling, row_blocks
from .leverage import jackknife_reference
from .links import Array
from .solver import NoSolutionError, Solution, solve


class Anchor(NamedTuple):
    """What turns sums into estimates, without the data. Checkpoints store these arrays."""

    transform: Array  # from working coordinates to coefficients
    pilot: Array  # in working coordinates
    expected_scores: Array  # p x n: the means of the clusters' terms of the control variate
    sampling_fraction: Array  # the mean of B / m_i, as one element
    assumption_pvalues: Array
    leverage_freedom: Array
    leverage_scale: Array


@dataclass(frozen=True)
class Prepared:
    shape: codes.Shape
    table: codes.Table
    anchor: Anchor


def _time_column(design: Design, model: Model) -> tuple[Array, int]:
    assert design.time is not None
    if model.corr == "unstructured":
        waves, numbers = np.unique(design.time, return_inverse=True)
        return numbers.astype(np.float64), len(waves)
    starts, time = design.clusters.starts, design.time
    typical_lag = (time[starts[1:] - 1] - time[starts[:-1]]).mean() / (model.per_cluster + 1)
    return (time - np.repeat(time[starts[:-1]], design.clusters.sizes)) / typical_lag, 1


def _table(design: Design, model: Model, pilot: Solution, whiten: Array) -> codes.Table:
    equations, p, n_waves = pilot.equations, design.p, 1
    extras = [equations.residual] if model.code == codes.LINEAR else [design.y, pilot.eta]
    if model.corr_code > codes.EXCHANGEABLE:
        time, n_waves = _time_column(design, model)
        extras.append(time)
    values = np.empty((len(design.y), p + len(extras)))
    for rows in row_blocks(len(values), p):
        values[rows, :p] = design.basis.columns[rows] @ whiten
    for at, extra in enumerate(extras, p):
        values[:, at] = extra
    reach = np.inf
    if model.link not in ("identity", "inverse"):  # a step of about 2 in the linear predictor
        weights = equations.sampling.row_chance @ design.clusters.totals(equations.weight**2)
        reach = 2 * float(np.sqrt(weights))
    noise = float(np.sqrt(pilot.dispersion))
    # A step that turns no residual's sign proves that a finite maximum exists.
    longest_row = np.sqrt(np.einsum("ja,ja->j", values[:, :p], values[:, :p]).max())
    safe_step = float((0.1 if model.link == "probit" else 0.9) / longest_row)
    return codes.Table(values, n_waves, float(equations.shrink[0]), noise, reach, safe_step)


def prepare(design: Design, model: Model) -> Prepared:
    sampling = Sampling.of(design.clusters, model.per_cluster)
    pilot = independent = solve(design, model, sampling)
    if model.corr_code == codes.EXCHANGEABLE:
        try:
            pilot = solve(design, model, sampling, after=independent)
        except NoSolutionError:
            pilot = independent  # any pilot is valid; a good one only lowers the noise
    root = np.linalg.cholesky(pilot.equations.information)
    whiten = np.triu(np.linalg.inv(root).T)
    anchor = Anchor(
        design.basis.transform @ whiten,
        root.T @ pilot.beta,
        np.ascontiguousarray((pilot.equations.scores @ whiten).T),
        sampling.row_chance.mean(keepdims=True),
        contradiction_pvalues(design, model, independent),
        *jackknife_reference(independent.equations, design.basis.transform),
    )
    table = _table(design, model, pilot, whiten)
    intercept = bool((table.values[:, 0] == table.values[0, 0]).all())
    shape = codes.Shape.of(design.p, model.per_cluster, model.code, model.corr_code, intercept)
    return Prepared(shape, table, anchor)
