"""Each cluster's leverage H_i = A^-1/2 A_i A^-1/2, and functions of it such as (I - H_i)^-1.

Two things make those cheap. If H = Z'Z for a cluster's few rows Z, the algebra is that of the
smaller ZZ'. And the traces add up to p, so nearly every H is small, and a short series will do.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from mwcr_dask.arrays import Array
from mwcr_dask.design.clusters import Block
from mwcr_dask.models.base import Solution
from mwcr_dask.parallel import BLOCK_CELLS, in_order

Value = TypeVar("Value")

WIDE = 32  # coefficients, beyond which p x p algebra for each cluster is to be avoided
_WORTH_A_CALL = 2**14  # cells, with which NumPy's work outweighs Python's
_SMALL = 0.1  # at most 10 p clusters have a larger leverage


class Quotient(NamedTuple):
    """A function f of a leverage h, given as (f(h) - f(0)) / h."""

    exact: Callable[[Array], Array]
    coefficient: Callable[[int], float]  # of each power of h in its series; at most about 1
    tolerance: float


@dataclass(frozen=True)
class Hats:
    """The leverages of a block of clusters. Vectors come as q x clusters x p, for any q."""

    clusters: NDArray[np.int64] | slice
    left: Array  # clusters x m x p: Z if m < p, and otherwise H itself

    @property
    def by_rows(self) -> bool:
        return self.left.shape[1] < self.left.shape[2]

    @cached_property
    def square(self) -> Array:
        """ZZ' or H, which have the same eigenvalues."""
        return self.left @ self.left.mT if self.by_rows else self.left

    @cached_property
    def _bounds(self) -> Array:
        """On the largest eigenvalue."""
        return np.sqrt(np.einsum("iab,iab->i", self.square, self.square))

    @cached_property
    def large(self) -> tuple[NDArray[np.int64], Array, Array]:
        """The clusters for which no series will do, with the eigenvalues and vectors of each."""
        at = np.flatnonzero(~(self._bounds < _SMALL))
        return at, *np.linalg.eigh(self.square[at])

    def of_axes(self, axes: Array) -> Array:
        """`left` times the columns of `axes`, which all clusters share."""
        count, m, p = self.left.shape
        return (axes.T @ self.left.reshape(-1, p).T).reshape(-1, count, m)

    def back(self, vectors: Array) -> Array:
        """After `left` and a quotient, this completes f(H) - f(0)."""
        return times(vectors, self.left) if self.by_rows else vectors

    def applied(self, quotient: Quotient, vectors: Array) -> Array:
        """quotient(square) @ vectors"""
        result = quotient.coefficient(0) * vectors
        bounds = np.where(self._bounds < _SMALL, self._bounds, 0.0)
        _add_powers(result, quotient, 1, vectors, self.square, bounds)
        at, values, axes = self.large
        if len(at):
            result[:, at] = times(times(vectors[:, at], axes) * quotient.exact(values), axes.mT)
        return result

    def transformed(self, quotient: Quotient, vectors: Array) -> Array:
        """f(H_i) v_i, where f(0) = 1 and `vectors` has a row for each cluster."""
        return vectors + self.back(self.applied(quotient, times(vectors[None], self.left.mT)))[0]


def _add_powers(
    result: Array, quotient: Quotient, power: int, term: Array, square: Array, bounds: Array
) -> None:
    """Adds the series from this power on. `term` has the power before."""
    while len(at := np.flatnonzero(bounds**power > quotient.tolerance)):
        if 3 * len(at) < len(bounds) and term.size > _WORTH_A_CALL:  # a few go on alone
            part = result[:, at]
            _add_powers(part, quotient, power, term[:, at], square[at], bounds[at])
            result[:, at] = part
            return
        term = times(term, square)
        factor = quotient.coefficient(power)
        result += term if factor == 1 else factor * term
        power += 1


def times(vectors: Array, matrices: Array) -> Array:
    """Each cluster's vectors, as rows, times its own matrix."""
    result = np.empty((*vectors.shape[:2], matrices.shape[2]))
    np.matmul(vectors.swapaxes(0, 1), matrices, out=result.swapaxes(0, 1))
    return result


def whitening(solution: Solution) -> Array:
    """W, with W A W' = I."""
    return np.tril(np.linalg.inv(np.linalg.cholesky(solution.information)))


def over_hats(
    solution: Solution,
    whiten: Array,
    function: Callable[[Hats], Value],
    shortcut: Callable[[Block, Array], Value | None] | None = None,
) -> Iterator[Value]:
    """The function of each block of clusters, unless `shortcut` has it from the block's roots."""
    p, roots = len(whiten), solution.roots

    def from_roots(block: Block) -> list[Value]:
        assert roots is not None
        own = roots.of(block)
        if shortcut and (value := shortcut(block, own)) is not None:
            return [value]
        z = np.empty((block.starts[-1] + 1, p))
        np.matmul(own, whiten.T, out=z[:-1])
        z[-1] = 0.0
        return [function(hats) for hats in _hats(block, z)]

    def from_shares(block: tuple[slice, Array]) -> Value:
        clusters, shares = block
        halves = (shares.reshape(-1, p) @ whiten.T).reshape(shares.shape)
        return function(Hats(clusters, whiten @ halves))

    if roots is None:
        return in_order(from_shares, _blocks_of_shares(solution))
    # A wide model seldom makes its H, and needs more clusters in a block to stack any.
    width, most = (p // 2, 128 * _most_squares(p)) if p > WIDE else (p, 8 * _most_squares(p))
    blocks = roots.clusters.blocks(width, most)
    return itertools.chain.from_iterable(in_order(from_roots, blocks))


def _hats(block: Block, z: Array) -> Iterator[Hats]:
    """Clusters of about one length are stacked, and padded with the zeros of z's last row."""
    lengths, p = np.diff(block.starts), z.shape[1]
    unit = 2 ** np.maximum(np.frexp(lengths)[1] - 3, 0)
    padded = -(-lengths // unit) * unit
    if len(lengths) * lengths.max() * p < _WORTH_A_CALL:
        padded[:] = lengths.max()
    squares, clusters, done = None, [], 0
    for m in np.unique(padded):
        at = np.flatnonzero(padded == m)
        rows = block.starts[at, None] + np.arange(m)
        stack = z.take(np.where(rows < block.starts[at + 1, None], rows, -1), axis=0)
        if 3 * m < 2 * p and (p > WIDE or len(at) * p * p > 4 * _WORTH_A_CALL):
            yield Hats(block.clusters.start + at, stack)
            continue
        squares = np.empty((len(lengths), p, p)) if squares is None else squares
        np.matmul(stack.mT, stack, out=squares[done : (done := done + len(at))])
        clusters.append(at)
    if squares is not None:
        at, step = block.clusters.start + np.concatenate(clusters), _most_squares(p)
        for first in range(0, done, step):
            yield Hats(at[first : first + step], squares[:done][first : first + step])


def _most_squares(p: int) -> int:
    """A series keeps several arrays of this many p x p matrices in the CPU's cache."""
    return max(BLOCK_CELLS // (4 * p * p), 1)


def _blocks_of_shares(solution: Solution) -> Iterator[tuple[slice, Array]]:
    n, p = solution.scores.shape
    step = _most_squares(p)
    for block, shares in solution.shares():
        first = block.indices(n)[0]
        for at in range(0, len(shares), step):
            part = shares[at : at + step]
            yield slice(first + at, first + at + len(part)), part
