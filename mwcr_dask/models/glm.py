"""Generalised linear models, fitted by Fisher scoring under any working correlation.

The correlation is estimated as the kernels estimate it, which makes this their readable twin.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mwcr_dask.arrays import Array
from mwcr_dask.checks import listing
from mwcr_dask.data.rows import describe_rows
from mwcr_dask.design.clusters import TIMED, Sampling
from mwcr_dask.design.design import Design
from mwcr_dask.design.outcome import Outcome, as_numbers
from mwcr_dask.errors import InputError
from mwcr_dask.models.base import LINKS, Model, NoSolutionError, Roots, Solution, Widened
from mwcr_dask.models.glm_equations import Equations, dispersion, exchangeable_alpha
from mwcr_dask.parallel import blocks_of, for_each, in_order, total


class Glm(Model):
    """A family gives its links and its variance function. The rest is optional."""

    correlations = ("independence", "exchangeable", *TIMED)
    kernels: ClassVar[dict[str, int]] = {}  # by link, the code of a compiled fit, if there is one
    has_dispersion: ClassVar[bool] = False
    allowed: ClassVar[str] = ""  # the outcome's range, in words

    @abstractmethod
    def deviation(self, mu: Array) -> Array:
        """The root of the variance function; NaN where the mean is out of range."""

    def solve(
        self,
        design: Design,
        sampling: Sampling,
        corr: str = "independence",
        start: Solution | None = None,
    ) -> Solution:
        independent = start if isinstance(start, GlmSolution) else solve(design, self, sampling)
        if corr == "independence" or sampling.drawn.max() == 1:
            return independent
        if corr == "exchangeable":
            return solve(design, self, sampling, after=independent)
        return timed_gee(design, self, corr, independent)

    @property
    def is_linear(self) -> bool:
        """Whether the rows' weights are the same at any coefficients."""
        return False

    def is_outside(self, y: Array) -> NDArray[np.bool_]:
        return np.zeros(len(y), bool)

    def recoding(self, name: str) -> str:
        return "Correct those rows,"

    def why_unsolved(self, collapsed: bool) -> tuple[str, str, str]:
        """The cause as it is counted, the cause in words, and a remedy."""
        if self.link == "identity" and self.allowed:
            remedy = 'For differences, use family="gaussian", whose robust variances hold here too'
            return "not_converged", "fitted means reach the edge of their range", remedy
        if collapsed and not self.has_dispersion:
            words = "the outcome is separated, that is, predicted perfectly in some rows"
            return "separated", words, "Remove the term or merge its rare levels"
        return (
            "not_converged",
            "the fit does not converge",
            "Remove the term, or choose another link",
        )

    def ratio_name(self) -> str | None:
        return "mean ratio" if self.link == "log" else None

    def outcome(self, name: str, values: pd.DataFrame, rows: NDArray[np.int64]) -> Outcome:
        outcome = as_numbers(name, values)
        y = outcome.y
        if (outside := self.is_outside(y)).any():
            raise InputError(
                f"A {self.family} outcome must be {self.allowed}, but {name} is not in "
                f"{describe_rows(rows[outside])}; one value is {y[outside][0]:g}. "
                f"{self.recoding(name)} or choose another family."
            )
        if y.min() == y.max():
            raise InputError(f"The outcome {name} is {y[0]:g} in every row used. Check the column.")
        return outcome

    def starting_eta(self, y: Array, mean: float, size: float) -> Array:
        """For some of the rows, from the mean of all the outcomes and of their absolute values."""
        if self.link == "identity" and not self.allowed:
            return y
        mu = (y + mean) / 2
        floor = size / 100 if self.link == "log" else -np.inf
        return LINKS[self.link].predictor(np.maximum(mu, floor))

    def weighted_rows(self, beta: Array, design: Design, out: Array | None = None) -> Array:
        """Each row's linear predictor, weight and residual. Users' weights divide variances."""
        eta, weight, residual = found = np.empty((3, len(design.y))) if out is None else out
        least = 1e-8 * design.y.mean() if self.link == "identity" and self.allowed else None

        def of_block(rows: slice) -> None:
            np.matmul(design.basis.columns[rows], beta, out=eta[rows])
            if design.offset is not None:
                eta[rows] += design.offset[rows]
            weight[rows], residual[rows] = self.weight_and_residual(eta[rows], design.y[rows])
            if least is not None:  # or the steps would end on the boundary
                residual[rows][~(eta[rows] > least)] = np.nan
            if design.weights is not None:
                root = np.sqrt(design.weights[rows])
                weight[rows] *= root
                residual[rows] *= root

        for_each(of_block, blocks_of(len(eta), 8))
        return found

    def weight_and_residual(self, eta: Array, y: Array) -> tuple[Array, Array]:
        """(dmu/deta) / sd and (y - mu) / sd. The residual is NaN where mu is out of range."""
        with np.errstate(all="ignore"):
            mu = LINKS[self.link].mean(eta)
            sd = self.deviation(mu)
            return LINKS[self.link].slope(eta, mu) / sd, (y - mu) / sd


_MOST_ITERATIONS = 500
_LONGEST_MOVE = 4.0  # of a linear predictor in one step, unless some are already larger
_COLLAPSED = 1e-12  # of A's least eigenvalue, against its mean at the start


@dataclass(frozen=True, kw_only=True)
class GlmSolution(Solution):
    eta: Array
    equations: Equations
    dispersion: float


def _solution(
    design: Design,
    model: Glm,
    beta: Array,
    eta: Array,
    equations: Equations,
    information: Array,
    phi: float,
) -> GlmSolution:
    scale = phi if model.has_dispersion else 1.0

    def along(direction: Array) -> tuple[Array, Array | None]:
        reach = equations.columns @ direction * equations.weight
        return reach * equations.residual, scale * reach**2 if design.weights is None else None

    def widened(columns: Array) -> Widened:
        sampling, weight = equations.sampling, equations.weight
        chance, clusters = sampling.row_chance, sampling.clusters
        if model.is_linear and design.weights is None and clusters.repeats is None:
            across = design.column_totals * chance[:, None]  # each weight is 1
        else:
            across = clusters.products(equations.columns, weight, weight)
            across *= chance[:, None]
        if (first := equations.columns[:, 0]).min() == first.max():  # a shift is the intercept's
            scores, own = equations.scores[:, 0] / first[0], across[:, 0] / first[0]
        else:
            scores, own = (
                chance * clusters.products(weight[:, None], factor)[:, 0]
                for factor in (equations.residual, weight)
            )
        return Widened.by_level(columns, scores, across, own)

    return GlmSolution(
        transform=design.basis.transform,
        beta=beta,
        information=information,
        scores=equations.scores,
        shares=equations.cluster_information,
        roots=Roots(design.clusters, equations.roots),
        along=along,
        scale=scale,
        eta=eta,
        equations=equations,
        dispersion=phi,
        widened=widened,
        correlation=equations.alpha or None,
    )


def _start(design: Design, model: Glm) -> tuple[Array, Array]:
    """The first of a few guesses that puts every mean in the family's range, and its rows."""
    y, offset, columns = design.y, design.offset, design.basis.columns
    mean = y.mean()
    size = np.abs(y).mean() if model.link == "log" else 0.0
    level = model.starting_eta(np.array([mean]), mean, abs(mean))[0]
    if offset is not None:
        level -= offset.max() if model.link == "log" else offset.min()

    def from_outcomes(rows: slice) -> Array:
        eta = model.starting_eta(y[rows], mean, size)
        return np.einsum("j,ja->a", eta if offset is None else eta - offset[rows], columns[rows])

    def from_level(rows: slice) -> Array:
        return np.einsum("j,ja->a", np.full_like(y[rows], level), columns[rows])

    for guess in (from_outcomes, from_level):
        beta = total(guess, blocks_of(*columns.shape))
        if np.isfinite((rows := model.weighted_rows(beta, design))[2]).all():
            return beta, rows
    raise NoSolutionError(
        f"No starting values keep the {model.family} mean in range under the {model.link} link. "
        "Add an intercept, or choose another link."
    )


def _without_solution(
    design: Design, model: Glm, direction: Array, collapsed: bool, correlated: bool
) -> Exception:
    if correlated:
        return NoSolutionError(
            "The fit converges under independence, but not under the exchangeable working "
            'correlation. Use corr="independence".'
        )
    terms, (cause, words, remedy) = (
        design.basis.terms_along(direction),
        model.why_unsolved(collapsed),
    )
    message = f"The model has no finite estimate for {listing(terms)}: {words}. {remedy}."
    return NoSolutionError(message, terms, cause)


def _largest(values: Array) -> float:
    return max(values.max(), -values.min())


def _is_exact(eta: Array, weight: Array, residual: Array) -> bool:
    """A look at a few rows nearly always settles it."""
    few = _largest(residual[:64]) <= 1e-13 * _largest(weight) * _largest(eta)
    return few and _largest(residual) <= 1e-13 * _largest(weight * eta)


def _reach(columns: Array, move: Array) -> float:
    """The most that a move changes a row's linear predictor."""
    return max(in_order(lambda rows: _largest(columns[rows] @ move), blocks_of(len(columns), 8)))


def solve(
    design: Design, model: Glm, sampling: Sampling, after: GlmSolution | None = None
) -> GlmSolution:
    """The solution under independence or, starting `after` that one, under exchangeable."""
    columns, p = design.basis.columns, design.p
    beta, rows = (
        _start(design, model)
        if after is None
        else (after.beta, model.weighted_rows(after.beta, design))
    )
    is_linear = model.is_linear and after is None  # so that the information stays as it is
    information = None
    move, last_step, last_size, pace, scale = np.zeros(p), np.zeros(p), np.inf, 1.0, None
    spent = p  # degrees of freedom, in the exchangeable correlation
    for iteration in range(_MOST_ITERATIONS):
        eta, weight, residual = model.weighted_rows(beta, design, out=rows) if iteration else rows
        phi = dispersion(sampling, residual, p)
        if not np.isfinite(phi):
            move = move / 2
            beta = beta - move
            continue
        if model.has_dispersion and _is_exact(eta, weight, residual):
            raise NoSolutionError(
                "The terms reproduce the outcome exactly, so there is no variance to estimate. "
                "Remove the term that the outcome was computed from."
            )
        alpha, valid = exchangeable_alpha(sampling, residual, spent) if after else (0.0, True)
        equations = Equations(sampling, columns, weight, residual, alpha)
        if information is None or not is_linear:
            information = equations.information
        values, vectors = np.linalg.eigh(information)
        scale = scale or values.mean()
        if values[0] < _COLLAPSED * scale:
            raise _without_solution(design, model, vectors[:, 0], True, after is not None)
        score = equations.score
        step = vectors @ (score @ vectors / values)
        size = step @ score / (phi if model.has_dispersion else 1.0)  # in squared standard errors
        # Rounding can put a floor under the steps, when the outcome has a huge mean.
        if size < 1e-20 or 0.95 * last_size < size < 1e-11:
            if not valid and spent:  # counting p off the pairs can push a high correlation past 1
                spent, last_step, last_size = 0, np.zeros(p), np.inf
                continue
            if not valid:
                raise NoSolutionError(
                    "The estimated exchangeable correlation is not a valid one for these cluster "
                    'sizes. Use corr="independence".',
                    cause="invalid_correlation",
                )
            return _solution(design, model, beta, eta, equations, information, phi)
        if last_step.any():  # slow down when steps swing back and forth
            echo = step @ last_step / (last_step @ last_step)
            pace = max(pace / (1 - echo), 0.02) if echo < -0.5 else min(pace * 1.5, 1.0)
        move, last_step, last_size = step * pace, step, size
        # No row of orthonormal columns is longer than 1, so a short move needs no look.
        if model.link not in ("identity", "inverse") and move @ move > _LONGEST_MOVE**2:
            move = move * min(1.0, max(_LONGEST_MOVE, _largest(eta)) / _reach(columns, move))
        beta = beta + move
    raise _without_solution(design, model, last_step, False, after is not None)


_MOST_TIMED_ITERATIONS = 300
# What makes a cluster's rows uncorrelated, and the correlation: at a lag of 1, or of all waves.
Working = tuple[Callable[[Array], Array], float | Array]


def _invalid(corr: str) -> NoSolutionError:
    return NoSolutionError(
        f"GEE on all rows finds no valid {corr} working correlation. "
        'Use corr="exchangeable" or "independence".'
    )


def ar1_decay(lags: Array, earlier: Array, later: Array) -> float:
    """The d at which exp(-d lag) averages to the correlation of neighbouring residuals."""
    observed = max(2 * (earlier @ later) / (earlier @ earlier + later @ later), 1e-12)
    decay = 0.0
    for _ in range(200):  # Newton's method from the left, on a convex function
        fitted = np.exp(-decay * lags)
        gap = np.log(fitted.mean() / observed)
        decay += gap * fitted.sum() / (fitted @ lags)
        if abs(gap) < 1e-13:
            break
    return decay


def _ar1(design: Design, time: Array, residual: Array) -> Working:
    later = np.setdiff1d(np.arange(len(time)), design.clusters.starts)
    lags = time[later] - time[later - 1]
    decay = ar1_decay(lags, residual[later - 1], residual[later])
    rho = np.exp(-decay * lags)[:, None]

    def whiten(rows: Array) -> Array:
        result = rows.copy()
        result[later] = (rows[later] - rho * rows[later - 1]) / np.sqrt(1 - rho**2)
        return result

    return whiten, float(np.exp(-decay))


def unstructured_matrix(by_wave: Array, p: int) -> Array:
    """From clusters x waves residuals, NaN where a wave is absent."""
    present, filled = np.isfinite(by_wave).astype(float), np.nan_to_num(by_wave)
    counts = present.T @ present
    if ((counts > 0) & (counts <= p)).any():
        raise _invalid("unstructured")
    covariance = filled.T @ filled / (counts - p)
    scale = np.sqrt(np.diag(covariance))
    return covariance / np.outer(scale, scale)


def _unstructured(design: Design, time: Array, residual: Array) -> Working:
    clusters, wave = design.clusters, np.unique(time, return_inverse=True)[1]
    by_wave = np.full((clusters.count, wave.max() + 1), np.nan)
    by_wave[np.repeat(np.arange(clusters.count), clusters.sizes), wave] = residual
    matrix = unstructured_matrix(by_wave, design.p)

    def whiten(rows: Array) -> Array:
        result = np.empty_like(rows)
        for size in np.unique(clusters.sizes):
            at = clusters.starts[:-1][clusters.sizes == size, None] + np.arange(size)
            try:
                roots = np.linalg.cholesky(matrix[wave[at][:, :, None], wave[at][:, None, :]])
            except np.linalg.LinAlgError:
                raise _invalid("unstructured") from None
            result[at] = np.linalg.solve(roots, rows[at])
        return result

    return whiten, matrix


def timed_gee(design: Design, model: Glm, corr: str, start: GlmSolution) -> Solution:
    assert design.time is not None
    sampling, columns = Sampling.of(design.clusters, None), design.basis.columns
    beta, estimate = start.beta, _ar1 if corr == "ar1" else _unstructured
    for iteration in range(_MOST_TIMED_ITERATIONS):
        _, weight, residual = model.weighted_rows(beta, design)
        if not np.isfinite(residual).all():
            break
        whiten, correlation = estimate(design, design.time, residual)
        rows = whiten(np.column_stack([columns * weight[:, None], residual]))
        x, residual = rows[:, :-1], rows[:, -1]
        step = np.linalg.solve(x.T @ x, residual @ x)
        if step @ (residual @ x) < 1e-13 * dispersion(sampling, residual, design.p):
            totals = design.clusters.totals
            shares = np.stack([totals(x * column[:, None]) for column in x.T], axis=1)
            scores = totals(x * residual[:, None])
            return Solution(
                transform=start.transform,
                beta=beta + step,
                information=x.T @ x,
                scores=scores,
                shares=[(slice(None), shares)].copy,
                along=start.along,
                scale=start.scale,
                correlation=correlation,
            )
        beta = beta + step * (1.0 if iteration < 20 else 0.5)
    raise _invalid(corr)


def neighbour_correlation(design: Design, independent: GlmSolution) -> tuple[float, float]:
    """Of residuals that follow one another, and its z against 0 from the clusters' totals."""
    residual, starts = independent.equations.residual, design.clusters.starts
    later = np.ones(len(residual), bool)
    later[starts[:-1]] = False
    products = design.clusters.totals(residual * np.roll(residual, 1) * later)
    squares = ((residual**2 + np.roll(residual, 1) ** 2) * later).sum() / 2
    if not products.any():
        return 0.0, 0.0
    return float(products.sum() / squares), float(products.sum() / np.sqrt(products @ products))
