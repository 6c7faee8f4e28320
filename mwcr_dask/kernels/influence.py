"""The last pass over a fitted batch: the sandwich's meat and each cluster's leave-one-out change.

The change is (A - X'X)^-1 X'r, for a cluster's whitened covariates X and residuals r. With
A^-1 = W'W and Z = X W', Woodbury makes that W' Z' (I - ZZ')^-1 r, which is cheaper for few rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

from mwcr_dask.kernels import codes
from mwcr_dask.kernels.algebra import (
    clear,
    copy,
    dot,
    factorise,
    multiply_transposed,
    solve,
    solve_lower,
    sum_of_products,
)
from mwcr_dask.kernels.correlation import whiten_by_time, whiten_exchangeable
from mwcr_dask.kernels.passes import Batch, Fit
from mwcr_dask.kernels.products import (
    SPARE_ROWS,
    add_gram,
    add_totals,
    multiply_rows,
    only,
    side_by_side,
    store_side_by_side,
    totalling,
)
from mwcr_dask.kernels.rows import (
    Strip,
    combine_rows,
    flat_strip,
    kept_links,
    linear_residuals,
    padded,
    strip_grid,
    strips,
    weighted_rows,
)
from mwcr_dask.kernels.single_rows import SingleRows
from mwcr_dask.kernels.tracing.flow import UNROLLED, Variable, loop, steps, when
from mwcr_dask.kernels.tracing.lanes import (
    Index,
    Lanes,
    Mask,
    any_lane,
    at_least,
    fma,
    joined,
    spread,
    where,
)
from mwcr_dask.kernels.tracing.memory import Grid, local, scratch

_LEAST_PIVOT = 1e-9  # below it, a cluster has leverage 1
_RIDGE = 1e-8
_LARGEST_UNROLLED = 6  # the order of a cluster's system


class Spread(NamedTuple):
    cov: Grid
    cov_bc: Grid
    unidentified: Grid
    full_leverage: Mask


def _congruent(matrix: Grid, root: Grid, p: int, transposed: bool) -> None:
    """Overwrite a symmetric matrix M with W M W', or with W' M W."""

    def terms(a: Index) -> Iterator[Index]:
        return loop(p, a) if transposed else loop(a + 1)

    def entry(a: Index, b: Index) -> Lanes:
        return root[b, a] if transposed else root[a, b]

    half = scratch(p, p)
    for a in loop(p):
        for b in loop(a):
            matrix[b, a] = matrix[a, b]
    for a in loop(p):
        for b in loop(p, a) if transposed else loop(p):
            half[a, b] = sum_of_products((entry(a, c), matrix[b, c]) for c in terms(a))
    for a in loop(p):
        for b in loop(a + 1):
            matrix[a, b] = sum_of_products((entry(a, c), half[b, c]) for c in terms(a))


class _Influence:
    def __init__(self, batch: Batch, fit: Fit, fitted: Mask) -> None:
        self.batch, self.fit, self.fitted, self.shape = batch, fit, fitted, batch.shape
        self.p = p = batch.shape.p
        self.size = size = batch.shape.per_cluster
        self.by_rows = 3 * size < 2 * p
        self.has_sandwich = size > 1 or batch.shape.weighted
        self.root, self.information, self.meat, self.cov_bc, self.unidentified = (
            scratch(p, padded(p)) for _ in range(5)
        )
        self.scores, self.changes = (strip_grid(batch.shape, 1, p) for _ in range(2))
        self.full_leverage = Variable(spread(False))

    def run(self, sums: Grid) -> Spread:
        shape, fit, p = self.shape, self.fit, self.p
        clear(self.root, 5 * p * padded(p))
        shrink = fit.parameters[0] if shape.corr == codes.EXCHANGEABLE else spread(0.0)
        for a in loop(p):
            self.root[a, a] = 1.0
            for b in loop(a + 1):
                self.information[a, b] = fma(-shrink, fit.between[a, b], fit.gram[a, b])
        solve_lower(fit.factors, self.root, p, p)
        if self.size == 1 and not self.has_sandwich and p <= UNROLLED:
            self._of_single_rows(sums)
        else:
            self._of_clusters(sums)
        self._meat_to_covariance()
        return Spread(self.meat, self.cov_bc, self.unidentified, self.full_leverage.value)

    def _of_single_rows(self, sums: Grid) -> None:
        shape, p, changes = self.shape, self.p, flat_strip(self.shape)
        single_rows = SingleRows(self.batch, self.fit.beta, self.root, self.fitted)
        for strip in strips(shape, self.batch.given, False):
            least = single_rows.fill(strip, changes)
            with when(any_lane(least < _LEAST_PIVOT), rare=True):
                self._mend_single_rows(strip, changes)
            chores = totalling(sums.at(strip.first * p), changes, p) + strip.fetching_next(shape)
            add_gram(self.cov_bc, changes, strip.count, p, chores)

    def _mend_single_rows(self, strip: Strip, changes: Grid) -> None:
        p, rows, z = self.p, self._whitened(strip), scratch(1, self.p)
        for j in loop(strip.count):
            for a in loop(p):
                z[a] = sum_of_products((self.root[a, b], rows[j, b]) for b in loop(a + 1))
            rest = 1.0 - dot(z, z, p, most=0)
            self._mend_full_leverage(rest, rows.at(j, 0), changes.at(j, 0), is_whitened=False)

    def _of_clusters(self, sums: Grid) -> None:
        shape, p = self.shape, self.p
        for strip in strips(shape, self.batch.given, False):
            (self._by_rows if self.by_rows else self._by_columns)(strip, self._whitened(strip))
            if self.has_sandwich:
                add_gram(self.meat, self.scores, strip.clusters, p)
            add_gram(self.cov_bc, self.changes, strip.clusters, p)
            for cluster in loop(strip.clusters):
                own = sums.at((strip.first + cluster) * p)
                add_totals(own, self.changes.at(cluster, 0), p, only(self.fitted))

    def _whitened(self, strip: Strip) -> Grid:
        shape, fit, rows = self.shape, self.fit, strip.copies
        if shape.model == codes.LINEAR:  # in place, as no later pass needs the copies
            residuals = strip_grid(shape, self.size, 1)
            linear_residuals(self.p, strip, fit.beta, residuals)
            for j in loop(strip.count):
                rows[j, self.p] = residuals[j]
        else:
            rows = weighted_rows(shape, strip, kept_links(shape, self.batch.given, strip.first))
        if shape.corr == codes.EXCHANGEABLE:
            whiten_exchangeable(shape, strip, rows, fit.parameters[0])
        elif shape.is_timed:
            whiten_by_time(shape, strip, rows, fit.parameters, fit.moments)
        return rows

    def _overlaps(self, strip: Strip, z: Grid, most: int) -> Grid:
        """A row for each cluster, with the lower triangle of its ZZ'."""
        size, zero = self.size, joined([spread(0.0)] * SPARE_ROWS)
        overlaps = strip_grid(self.shape, 1, size * size)
        for cluster in loop(strip.clusters, step=SPARE_ROWS):
            own = z.at(cluster * size, 0)
            for j in steps(size, most=most):
                for k in steps(j + 1):
                    rows = own.at(j, 0), own.at(k, 0)
                    pairs = ([side_by_side(one, a, size) for one in rows] for a in steps(self.p))
                    total = sum_of_products(pairs, zero)
                    store_side_by_side(overlaps.at(cluster, j * size + k), total)
        return overlaps

    def _by_rows(self, strip: Strip, rows: Grid) -> None:
        """The scores, and until the last line the changes, are in whitened coordinates."""
        p, size = self.p, self.size
        z, changes = strip_grid(self.shape, size, p), strip_grid(self.shape, 1, p)
        system, solution = local(size, size), local(size, 1)
        most = _LARGEST_UNROLLED if size * size * min(p, 12) <= 200 else 0
        multiply_rows(rows, self.root, z, strip.count, p)
        overlaps = self._overlaps(strip, z, most)
        for cluster in loop(strip.clusters):
            own, own_z = rows.at(cluster * size, 0), z.at(cluster * size, 0)
            for j in steps(size, most=most):
                solution[j] = own[j, p]
                for k in steps(j + 1):
                    system[j, k] = -overlaps[cluster, j * size + k]
                system[j, j] += 1.0
            if self.has_sandwich:
                combine_rows(own_z, solution, size, self.scores.at(cluster, 0), p)
            least = factorise(system, size, most)
            solve(system, solution, size, most)
            combine_rows(own_z, solution, size, changes.at(cluster, 0), p)
            self._mend_full_leverage(least, own, changes.at(cluster, 0), is_whitened=True)
        multiply_rows(changes, self.root, self.changes, strip.clusters, p, transposed=True)

    def _by_columns(self, strip: Strip, rows: Grid) -> None:
        p, size = self.p, self.size
        system, solution = local(p, p), local(1, p)
        most = _LARGEST_UNROLLED if p <= _LARGEST_UNROLLED else 0
        for cluster in loop(strip.clusters):
            own = rows.at(cluster * size, 0)
            share = local(p + 1, p + 1)
            for a in steps(p + 1, most=most + 1):
                for b in steps(a + 1):
                    share[a, b] = 0.0
            add_gram(share, own, size, p + 1)
            for a in steps(p, most=most):
                solution[a] = self.scores[cluster, a] = share[p, a]
                for b in steps(a + 1):
                    system[a, b] = self.information[a, b] - share[a, b]
            least = factorise(system, p, most, scales=self.fit.factors)
            solve(system, solution, p, most)
            copy(solution, self.changes.at(cluster, 0), p, most)
            self._mend_full_leverage(least, own, self.changes.at(cluster, 0), is_whitened=False)

    def _mend_full_leverage(
        self, least: Lanes, rows: Grid, change: Grid, is_whitened: bool
    ) -> None:
        lanes = (least < _LEAST_PIVOT) & self.fitted
        with when(any_lane(lanes), rare=True):
            self.full_leverage.value |= lanes
            shortest = self._shortest_solution(rows, lanes)
            if not is_whitened:
                multiply_transposed(self.root, shortest, shortest, self.p)
            for a in loop(self.p):
                change[a] = where(lanes, shortest[a], change[a])

    def _shortest_solution(self, rows: Grid, lanes: Mask) -> Grid:
        """Of the singular system (I - Z'Z) change = Z'r.

        ridge (I - Z'Z + ridge)^-1 projects on the null space, which is noted in `unidentified`.
        """
        p, root = self.p, self.root
        system, change, null = scratch(p, p), scratch(1, p), scratch(1, p)
        clear(system, p * p + p)
        for a in loop(p):
            system[a, a] = 1 + _RIDGE
        for j in loop(self.size):
            for a in loop(p):
                null[a] = z = sum_of_products((root[a, b], rows[j, b]) for b in loop(a + 1))
                change[a] = fma(z, rows[j, p], change[a])
                for b in loop(a + 1):
                    system[a, b] = fma(-z, null[b], system[a, b])
        factorise(system, p)
        solve(system, change, p)
        for axis in loop(p, -1):  # first the solution itself, then each axis
            for a in loop(p):
                null[a] = where(axis < 0, change[a], where(a == axis, 1.0, 0.0)) * _RIDGE
            solve(system, null, p)
            for a in loop(where(axis < 0, p, 0)):
                change[a] -= null[a]
            multiply_transposed(root, null, null, p)
            for a in loop(where(axis < 0, 0, p)):
                for b in loop(a + 1):
                    self.unidentified[a, b] += where(lanes, null[a] * null[b], 0.0)
        return change

    def _meat_to_covariance(self) -> None:
        p = self.p
        if not self.has_sandwich:
            squares = at_least(self.fit.gram[p, p], 0.0)
            dispersion = squares / (self.batch.given.n - p) if self.shape.has_dispersion else 1.0
            for a in loop(p):
                self.meat[a, a] = dispersion
        elif not self.by_rows:
            _congruent(self.meat, self.root, p, transposed=False)
        _congruent(self.meat, self.root, p, transposed=True)


def influence_pass(batch: Batch, fit: Fit, fitted: Mask, changes: Grid) -> Spread:
    """Adds each cluster's change to `changes`, which is n x p."""
    return _Influence(batch, fit, fitted).run(changes)
