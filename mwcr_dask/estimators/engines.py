"""What fits the draws: the compiled kernels, or a model's own solver."""

import warnings
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from mwcr_dask.arrays import Array, row_blocks
from mwcr_dask.design.clusters import TIMED, Clusters, Sampling
from mwcr_dask.design.design import Design
from mwcr_dask.errors import RunWarning
from mwcr_dask.estimators.draws import rows_of
from mwcr_dask.estimators.methods import WorkingModel
from mwcr_dask.estimators.sums import FAILURES, PilotFit
from mwcr_dask.kernels import codes
from mwcr_dask.kernels.codes import BlockSums, Draws
from mwcr_dask.kernels.outputations import sum_blocks
from mwcr_dask.kernels.pulls import BlockPulls, compiled_pulls, laid_out, plain_pulls
from mwcr_dask.kernels.rough import starts_rough
from mwcr_dask.kernels.tracing.compiler import aligned, may_run_kernels
from mwcr_dask.models.base import Model, NoSolutionError, Solution
from mwcr_dask.models.glm import Glm, GlmSolution
from mwcr_dask.variances.influence import influence_of


class Engine(Protocol):
    def nanoseconds_each(self, n: int) -> float:
        """A rough cost of a draw. Chunk sizes follow from it, so stored runs depend on it."""

    def sum_blocks(self, draws: Draws, outputations: range, block_size: int) -> BlockSums:
        """Fit `outputations`, and sum them in consecutive blocks."""

    def pulls(self, blocks: BlockSums, pilot_fit: PilotFit) -> BlockPulls:
        """The blocks' totals by cluster, and each one's pull on the jackknife."""


_CORRELATIONS = {
    "independence": codes.INDEPENDENCE,
    "exchangeable": codes.EXCHANGEABLE,
    "ar1": codes.AR1,
    "unstructured": codes.UNSTRUCTURED,
}


_NO_KERNELS = (
    "Compiled code may not run here (SELinux, MemoryDenyWriteExecute or NUMBA_DISABLE_JIT), so the "
    'draws are fitted in NumPy, which is far slower. method="closed_form" needs no draws.'
)


def kernel_code(model: Model) -> int | None:
    return model.kernels.get(model.link) if isinstance(model, Glm) else None


def _kernel_nanoseconds(n: int, p: int, per_cluster: int, code: int, corr: int) -> float:
    per_row = 1.5 + p * (0.5 + 0.2 * p)
    passes = 1 if code == codes.LINEAR and corr <= codes.EXCHANGEABLE else 4
    return (n * per_cluster + p + 4) * per_row * passes


@dataclass(frozen=True)
class CompiledEngine:
    shape: codes.Shape
    table: codes.Table
    lower: Array  # the pilot's transform, laid out for the kernel

    def nanoseconds_each(self, n: int) -> float:
        shape = self.shape
        return _kernel_nanoseconds(n, shape.p, shape.per_cluster, shape.model, shape.corr)

    def sum_blocks(
        self, draws: codes.Draws, outputations: range, block_size: int
    ) -> codes.BlockSums:
        return sum_blocks(self.shape, self.table, draws, outputations, block_size)

    def pulls(self, blocks: BlockSums, pilot_fit: PilotFit) -> BlockPulls:
        return compiled_pulls(blocks, self.lower, pilot_fit.expected_scores)


def compiled_engine(
    design: Design, working: WorkingModel, pilot: Solution, whiten: Array
) -> CompiledEngine | None:
    """None where there is no kernel for the model, or none may run."""
    if (code := kernel_code(working.model)) is None or not isinstance(pilot, GlmSolution):
        return None
    if not may_run_kernels():
        warnings.warn(_NO_KERNELS, RunWarning, stacklevel=2)
        return None
    corr = _CORRELATIONS[working.drawn_corr]
    time, n_waves = _time_column(design, working) if working.drawn_corr in TIMED else (None, 1)
    is_weighted = design.weights is not None and code == codes.LINEAR  # in the table itself
    count = 0 if is_weighted else _count_shared(design)
    shared = design.basis.columns[design.clusters.starts[:-1], :count] @ whiten[:count, :count]
    values = _values(design, code, pilot, whiten[:, count:], time)
    shape = codes.Shape(
        design.p,
        working.per_cluster,
        code,
        corr,
        n_waves,
        count,
        weighted=design.weights is not None,
        repeated=design.clusters.repeats is not None,
    )
    shape = shape._replace(rough=starts_rough(shape, design.clusters.count))
    return CompiledEngine(
        shape, _table(design, shape, pilot, values, shared), laid_out(pilot.transform @ whiten)
    )


def _count_shared(design: Design) -> int:
    """The first columns that vary within no cluster, beyond the rounding of the basis."""
    clusters = design.clusters
    for at, column in enumerate(design.basis.columns.T):
        firsts = np.repeat(column[clusters.starts[:-1]], clusters.lengths)
        if np.abs(column - firsts).max() > 1e-14 * np.abs(firsts).max():
            return at
    return design.p


def _time_column(design: Design, working: WorkingModel) -> tuple[Array, int]:
    assert design.time is not None
    if working.corr == "unstructured":
        waves, numbers = np.unique(design.time, return_inverse=True)
        return numbers.astype(np.float64), len(waves)
    starts, time = design.clusters.starts, design.time
    typical_lag = (time[starts[1:] - 1] - time[starts[:-1]]).mean() / (working.per_cluster + 1)
    return (time - np.repeat(time[starts[:-1]], design.clusters.lengths)) / typical_lag, 1


def _values(
    design: Design, code: int, pilot: GlmSolution, whiten: Array, time: Array | None
) -> Array:
    p, is_linear = whiten.shape[1], code == codes.LINEAR
    root = None if design.weights is None else np.sqrt(design.weights)
    columns = [design.y - pilot.eta] if is_linear else [design.y, pilot.eta, root]
    extras = [column for column in (*columns, time) if column is not None]
    values = aligned(len(design.y) * (p + len(extras))).reshape(len(design.y), -1)
    for rows in row_blocks(len(values), design.p):
        values[rows, :p] = design.basis.columns[rows] @ whiten
    for at, extra in enumerate(extras, p):
        values[:, at] = extra
    if is_linear and root is not None:
        values[:, : p + 1] *= root[:, None]
    return values


def _table(
    design: Design, shape: codes.Shape, pilot: GlmSolution, values: Array, shared: Array
) -> codes.Table:
    equations, clusters, code = pilot.equations, design.clusters, shape.model
    reach = np.inf
    if code not in codes.UNBOUNDED_STEPS:  # a step of about 2 in the linear predictor
        weights = equations.sampling.row_chance @ clusters.totals(equations.weight**2)
        reach = 2 * float(np.sqrt(weights))
    # A step that turns no residual's sign proves that a finite maximum exists.
    own = values[:, : design.p - shape.shared]
    squares = np.maximum.reduceat(np.einsum("ja,ja->j", own, own), clusters.starts[:-1])
    longest_row = np.sqrt((squares + np.vecdot(shared, shared)).max())
    return codes.Table(
        values,
        np.ascontiguousarray(shared),
        np.ascontiguousarray(clusters.starts, np.int64),
        np.cumsum([] if clusters.repeats is None else clusters.repeats, dtype=np.int64),
        pilot_shrink=float(equations.shrink[0]),
        noise=float(np.sqrt(pilot.dispersion)),
        reach=reach,
        safe_step=float((0.1 if code == codes.PROBIT else 0.9) / longest_row),
    )


def drawn_design(design: Design, rows: NDArray[np.int64], per_cluster: int) -> Design:
    """The design of one draw, whose columns are orthonormal again."""
    columns, triangle = np.linalg.qr(design.basis.columns[rows])
    _, lengths, directions = np.linalg.svd(triangle)
    if lengths[-1] < 1e-5 * lengths[0]:
        raise NoSolutionError(terms=design.basis.terms_along(directions[-1]), cause="singular")
    signs = np.sign(np.diag(triangle))
    transform = design.basis.transform @ np.linalg.inv(triangle) * signs
    basis = replace(design.basis, columns=columns * signs, transform=transform)
    return design.of_rows(rows, basis, Clusters(np.arange(0, len(rows) + 1, per_cluster), rows))


@dataclass(frozen=True)
class RefittingEngine:
    design: Design
    working: WorkingModel
    pilot_fit: PilotFit
    row_scores: Array  # at the pilot, in its coordinates: the terms of the control variate
    # Under an exchangeable pilot, a cluster's term also loses the product of its totals of these.
    row_pairs: tuple[Array, Array] | None = None

    def nanoseconds_each(self, n: int) -> float:
        size, corr = self.working.per_cluster, _CORRELATIONS[self.working.drawn_corr]
        if (code := kernel_code(self.working.model)) is not None:  # either resumes the other's run
            return _kernel_nanoseconds(n, self.design.p, size, code, corr)
        return 1e6 + 1e3 * n * size

    def sum_blocks(
        self, draws: codes.Draws, outputations: range, block_size: int
    ) -> codes.BlockSums:
        count = -(-len(outputations) // block_size)
        sums = codes.BlockSums.zeros(count, *self.pilot_fit.expected_scores.shape)
        for at, outputation in enumerate(outputations):
            rows = self.design.clusters.stored(
                rows_of(draws, self.working.per_cluster, outputation)
            )
            for name, value in self._terms(rows).items():
                getattr(sums, name)[at // block_size] += value
        for name in ("beta_square", "reduced_square", "cov", "cov_bc", "unidentified"):
            getattr(sums, name)[:] = np.tril(getattr(sums, name))
        return sums

    def pulls(self, blocks: BlockSums, pilot_fit: PilotFit) -> BlockPulls:
        return plain_pulls(blocks, pilot_fit.transform, pilot_fit.expected_scores)

    def _terms(self, rows: NDArray[np.int64]) -> dict[str, Array]:
        p, n = self.pilot_fit.expected_scores.shape
        controls = self.row_scores[rows].reshape(n, -1, p).sum(axis=1).T
        if self.row_pairs is not None:
            columns, residuals = (one[rows.reshape(n, -1)].sum(axis=1) for one in self.row_pairs)
            controls -= columns.T * residuals
        terms = {"control_changes": controls, "control": controls.sum(axis=1)}
        fate = codes.FITTED
        try:
            terms |= self._fitted_terms(rows)
        except NoSolutionError as error:
            fate = FAILURES[error.cause]
        reduced = terms.get("beta", 0.0) - terms["control"]
        counts = np.eye(codes.FULL_LEVERAGE + 1)[fate]
        counts[codes.FULL_LEVERAGE] = np.any(terms.get("unidentified", 0.0))
        return terms | {"reduced_square": np.outer(reduced, reduced), "counts": counts}

    def _fitted_terms(self, rows: NDArray[np.int64]) -> dict[str, Array]:
        working, pilot_fit = self.working, self.pilot_fit
        drawn = drawn_design(self.design, rows, working.per_cluster)
        solution = working.model.solve(drawn, Sampling.of(drawn.clusters, None), working.drawn_corr)
        fit = influence_of(solution)
        across = np.linalg.solve(pilot_fit.transform, fit.transform)
        beta, changes = across @ fit.center - pilot_fit.pilot, across @ fit.changes.T
        meat = fit.scores.T @ fit.scores
        if working.per_cluster == 1 and drawn.weights is None:  # no model describes weights
            meat = solution.scale * np.eye(len(beta))
        return {
            "beta": beta,
            "beta_square": np.outer(beta, beta),
            "cov": across @ meat @ across.T,
            "cov_bc": changes @ changes.T,
            "unidentified": across @ fit.unidentified @ across.T,
            "changes": changes,
        }


def refitting_engine(
    design: Design, working: WorkingModel, pilot: Solution, whiten: Array, pilot_fit: PilotFit
) -> RefittingEngine:
    scores = np.column_stack([pilot.along(direction)[0] for direction in whiten.T])
    pairs = None
    if isinstance(pilot, GlmSolution) and (equations := pilot.equations).alpha:
        columns = equations.columns @ whiten * equations.weight[:, None]
        pairs = columns, equations.shrink[0] * equations.residual
    return RefittingEngine(design, working, pilot_fit, scores, pairs)
