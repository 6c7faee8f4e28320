"""The estimating equations, averaged in closed form over every way to draw the rows.

An exchangeable R^-1 is proportional to I - cJ, so a cluster's expected terms need only the
chances that a row is drawn, and a pair. Drawing all rows gives the ordinary GEE.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mwcr_dask.arrays import Array
from mwcr_dask.design.clusters import Block, Sampling
from mwcr_dask.kernels.closed_form import is_worth_compiling, scaled_gram
from mwcr_dask.parallel import BLOCK_CELLS, total

_MARGIN = 1e-6  # how near a correlation may come to a singular one


@dataclass(frozen=True)
class Equations:
    """The equations at one value of the coefficients and of the exchangeable correlation."""

    sampling: Sampling
    columns: Array
    weight: Array
    residual: Array  # Pearson's
    alpha: float = 0.0

    @cached_property
    def shrink(self) -> Array:
        return self.alpha / (1 + (self.sampling.drawn - 1) * self.alpha)

    @cached_property
    def _own(self) -> Array:
        """The factor on a row's product with itself."""
        sampling = self.sampling
        return sampling.row_chance - self.shrink * (sampling.row_chance - sampling.pair_chance)

    @cached_property
    def _totals(self) -> Array:
        return self.sampling.clusters.products(self.columns, self.weight)

    @cached_property
    def _joint(self) -> Array:
        """The factor on the product of a cluster's totals."""
        return self.shrink * self.sampling.pair_chance

    @cached_property
    def scores(self) -> Array:
        """E[U_i], n x p"""
        result = self.sampling.clusters.products(self.columns, self.weight, self.residual)
        result *= self._own[:, None]
        if self.alpha:
            result -= self._shared_residuals[:, None] * self._totals
        return result

    @property
    def _shared_residuals(self) -> Array:
        return self._joint * self.sampling.clusters.totals(self.residual)

    @property
    def score(self) -> Array:
        """E[U]"""

        def of_block(block: Block) -> Array:
            rows = block.rows
            factors = block.by_row(self._own) * self.weight[rows] * self.residual[rows]
            return np.einsum("j,ja->a", block.repeated(factors), self.columns[rows])

        result = total(of_block, self.sampling.clusters.blocks(self.columns.shape[1]))
        return result - self._shared_residuals @ self._totals if self.alpha else result

    @property
    def information(self) -> Array:
        """E[A]"""
        columns, clusters = self.columns, self.sampling.clusters
        rows, p = columns.shape
        is_plain = not self.alpha and columns.flags.f_contiguous
        is_compiled = is_plain and is_worth_compiling(rows, clusters.count, p)

        def of_block(block: Block) -> Array:
            if is_compiled:
                factors = self._root_factors(block) * self.weight[block.rows]
                return scaled_gram(columns, block.rows, factors)
            roots = self.roots(block)
            return np.dot(roots.T, roots)

        return total(of_block, clusters.blocks(p))

    def roots(self, block: Block) -> Array:
        """R_i with R_i'R_i = E[A_i], one below the other."""
        columns, weight = self.columns[block.rows].T, self.weight[block.rows]
        factors = self._root_factors(block)
        if not self.alpha:
            return (columns * (factors * weight)).T
        return ((columns * weight - block.by_row(self._centres).T) * factors).T

    def _root_factors(self, block: Block) -> Array:
        factors = block.by_row(self._root_of_own)
        return factors if block.repeats is None else factors * np.sqrt(block.repeats)

    @cached_property
    def _root_of_own(self) -> Array:
        return np.sqrt(self._own)

    @cached_property
    def _centres(self) -> Array:
        """Taking this share of the mean from each row takes the totals' product from A_i."""
        sizes = self.sampling.clusters.sizes
        share = 1 - np.sqrt(np.maximum(1 - self._joint * sizes / self._own, 0))
        return self._totals * (share / sizes)[:, None]

    def cluster_information(self) -> Iterator[tuple[slice, Array]]:
        """E[A_i], a block of clusters at a time."""
        p = self.columns.shape[1]
        for block in self.sampling.clusters.blocks(p, max(BLOCK_CELLS // p**2, 1)):
            roots = self.roots(block).T
            yield block.clusters, np.stack([block.sums(roots * one).T for one in roots], axis=1)


def dispersion(sampling: Sampling, residual: Array, p: int) -> float:
    def of_block(block: Block) -> Array:
        squares = block.sums(block.repeated(residual[block.rows] ** 2))
        return sampling.row_chance[block.clusters] @ squares

    return float(total(of_block, sampling.clusters.blocks(2)) / (sampling.drawn.sum() - p))


def exchangeable_alpha(sampling: Sampling, residual: Array, p: int) -> tuple[float, bool]:
    """The moment estimate, moved into the range of valid correlations, and whether it was in it."""
    totals = sampling.clusters.totals
    products = sampling.pair_chance @ (totals(residual) ** 2 - totals(residual**2))
    pairs = (sampling.drawn * (sampling.drawn - 1)).sum()
    if pairs <= 2 * p:
        return 0.0, False
    alpha = float(products / dispersion(sampling, residual, p) / (pairs - 2 * p))
    low, high = (_MARGIN - 1) / (sampling.drawn.max() - 1), 1 - _MARGIN
    return min(max(alpha, low), high), bool(low < alpha < high)
