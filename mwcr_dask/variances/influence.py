"""Each cluster's influence on a fit: its score, and the change when it is left out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mwcr_dask.arrays import Array
from mwcr_dask.design.clusters import Block
from mwcr_dask.kernels.closed_form import Leverages, is_worth_compiling, leverages
from mwcr_dask.models.base import Solution
from mwcr_dask.variances.hat import WIDE, Hats, Quotient, over_hats, whitening
from mwcr_dask.variances.leverage import RIDGE, Leverage, Moments, Pulls

FULL_LEVERAGE_SHARE = 1e-3  # of a coefficient's variance, resting on clusters of leverage 1
_FULL_LEVERAGE = 1e-9


def _inverse_power(power: float) -> Quotient:
    """(1 - h)^-power, which is taken as 0 where h is 1."""

    def exact(h: Array) -> Array:
        lost = h > 1 - _FULL_LEVERAGE
        h = np.where(h == 0, 1e-300, h)
        return np.where(lost, -1.0, np.expm1(-power * np.log1p(-np.where(lost, 0.0, h)))) / h

    return Quotient(exact, lambda k: float(special.binom(k + power, k + 1)), 1e-12)


def diagonal(transform: Array, matrix: Array) -> Array:
    """diag(transform matrix transform')"""
    return np.einsum("ab,ab->a", transform @ matrix, transform)


def jackknife(changes: Array) -> Array:
    """From the leave-one-out changes, p x n."""
    n = changes.shape[1]
    centred = np.subtract(changes, changes.mean(axis=1, keepdims=True), order="C")
    # BLAS would round a long, narrow product by its number of threads.
    squares = centred @ centred.T if len(centred) > WIDE else np.einsum("ai,bi", centred, centred)
    return squares * ((n - 1) / n)


@dataclass(frozen=True)
class Influence:
    """In working coordinates, in which the information is the identity."""

    solution: Solution
    whiten: Array  # from the solution's scores to these
    transform: Array  # the coefficients are transform @ center
    center: Array
    scores: Array  # U_i, a row for each cluster
    changes: Array  # (A - A_i)^-1 U_i: the center less its value without cluster i
    unidentified: Array  # the projection on directions that a single cluster determines
    leverage: Leverage | None = None

    @property
    def rests_on_one_cluster(self) -> np.ndarray:
        """By coefficient."""
        lost = diagonal(self.transform, self.unidentified)
        return lost > FULL_LEVERAGE_SHARE * (self.transform**2).sum(axis=1)

    @cached_property
    def half_changes(self) -> Array:
        """(I - H_i)^-1/2 U_i"""
        result, quotient = np.empty_like(self.scores), _inverse_power(0.5)

        def of_block(hats: Hats) -> None:
            result[hats.clusters] = hats.transformed(quotient, self.scores[hats.clusters])

        list(over_hats(self.solution, self.whiten, of_block))
        return result

    @cached_property
    def own_leverages(self) -> Array:
        """diag(A_i A^-1) in the coefficients' own coordinates, a row for each cluster."""
        result = np.empty_like(self.scores)
        inverse = np.asarray(np.linalg.inv(self.transform), np.float64)

        def of_block(hats: Hats) -> None:
            others = hats.of_axes(inverse) if hats.by_rows else inverse.T[:, None]
            result[hats.clusters] = np.vecdot(hats.of_axes(self.transform.T), others).T

        list(over_hats(self.solution, self.whiten, of_block))
        return result


def _unidentified(hats: Hats) -> Array | float:
    at, values, vectors = hats.large
    if not (lost := values > 1 - _FULL_LEVERAGE).any():
        return 0.0
    directions = (vectors.mT @ hats.left[at] if hats.by_rows else vectors.mT)[lost]
    return directions.T @ directions


def influence_of(solution: Solution, with_leverage: bool = False) -> Influence:
    """The leverages' degrees of freedom cost less in this pass than in one of their own."""
    whiten, quotient = whitening(solution), _inverse_power(1.0)
    scores = solution.scores @ whiten.T
    changes, unidentified = np.empty_like(scores), np.zeros_like(whiten)
    moments = Moments(solution, whiten) if with_leverage else None

    def of_block(hats: Hats) -> tuple[Array | float, Pulls | Leverages | None]:
        changes[hats.clusters] = hats.transformed(quotient, scores[hats.clusters])
        return _unidentified(hats), moments.pulls(hats) if moments else None

    def compiled(block: Block, roots: Array) -> tuple[float, Leverages] | None:
        contrasts = moments.contrasts.T if moments else whiten[:0]
        found = leverages(roots, block.starts, whiten, scores[block.clusters], contrasts, RIDGE)
        if found is None:
            return None
        changes[block.clusters] = found.changes
        return 0.0, found

    rows = solution.roots.clusters.starts[-1] if solution.roots else 0
    shortcut = compiled if is_worth_compiling(rows, *scores.shape) else None
    for lost, pulls in over_hats(solution, whiten, of_block, shortcut):
        unidentified += lost
        if moments and pulls:
            moments.add(pulls)
    center = np.linalg.cholesky(solution.information).T @ solution.beta
    transform, leverage = solution.transform @ whiten.T, moments.leverage() if moments else None
    return Influence(solution, whiten, transform, center, scores, changes, unidentified, leverage)
