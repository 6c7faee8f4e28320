"""The two passes that take most of a large closed form's time. Smaller fits leave them to NumPy.

Here the lanes hold rows, or clusters, of one fit.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mwcr_dask.arrays import Array, symmetric
from mwcr_dask.kernels.algebra import (
    clear,
    copy,
    dot,
    factorise,
    set_identity,
    solve,
    solve_lower,
)
from mwcr_dask.kernels.products import SPARE_ROWS, add_across, add_gram, multiply_rows
from mwcr_dask.kernels.rows import STRIP_ROWS, padded
from mwcr_dask.kernels.tracing.compiler import (
    Integer,
    Integers,
    Real,
    Reals,
    kernel,
    may_run_kernels,
    this_cpu,
)
from mwcr_dask.kernels.tracing.flow import UNROLLED, Variable, loop, steps
from mwcr_dask.kernels.tracing.lanes import (
    Index,
    Lanes,
    Mask,
    Words,
    at_most,
    fma,
    lane_numbers,
    lane_of,
    spread,
    where,
)
from mwcr_dask.kernels.tracing.listing import listing
from mwcr_dask.kernels.tracing.memory import Grid, read_each, scratch

_MOST_TERMS = 32  # a wider model's degrees of freedom leave out pulls, as these sums do not
_LEAST_ROWS, _LEAST_CLUSTERS = 50_000, 1000  # with fewer, NumPy is done before LLVM has begun
_LEAST_DETERMINANT = 1e-4  # of I - H, and so at most its least eigenvalue


def is_worth_compiling(rows: int, clusters: int, p: int) -> bool:
    is_large = rows >= _LEAST_ROWS and clusters >= _LEAST_CLUSTERS
    return is_large and p <= _MOST_TERMS and may_run_kernels()


def _strip(columns: int) -> Grid:
    return scratch(STRIP_ROWS + SPARE_ROWS, padded(columns))


def _add_lanes(target: Grid, source: Grid, cells: Index) -> None:
    for cell in loop(cells):
        add_across(target.at(cell), [source[cell]])


class _Rows(NamedTuple):
    columns: Reals  # p x `apart`
    apart: Integer
    first: Integer
    factors: Reals
    count: Integer  # a multiple of the lanes
    gram: Reals


def sum_gram(p: int, given: _Rows) -> None:
    lanes, rows, gram = listing().cpu.lanes, _strip(p), scratch(p, p)
    clear(gram, p * p)
    for start in loop(given.count, step=STRIP_ROWS * lanes):
        count = at_most((given.count - start) // lanes, STRIP_ROWS)
        factors = given.factors.at(start).as_lanes()
        for a in loop(p):
            column, own = given.columns.at(a * given.apart + given.first + start), rows.at(a)
            for j in loop(count):
                own[j, 0] = column.as_lanes()[j] * factors[j]
        add_gram(gram, rows, count, p)
    _add_lanes(given.gram, gram, p * p)


def scaled_gram(columns: Array, rows: slice, factors: Array) -> Array:
    """R'R, where R is these rows, each times its factor. Each column lies in one piece."""
    (apart, p), cpu = columns.shape, this_cpu()
    count, gram = len(factors) - len(factors) % cpu.lanes, np.zeros((p, p))
    kernel(sum_gram, p, cpu)(_Rows(columns.T, apart, int(rows.start), factors, count, gram))
    rest = columns[rows][count:] * factors[count:, None]
    return symmetric(gram) + rest.T @ rest


class _Clusters(NamedTuple):
    roots: Reals  # p x rows
    starts: Integers
    n: Integer
    order: Integers  # of the clusters, by their length
    whiten: Reals
    scores: Reals  # n x p
    contrasts: Reals  # q x p
    q: Integer
    ridge: Real
    changes: Reals
    sums: Reals  # q x (2 + p p), as `Leverages` lists them; then the clusters that are in doubt


class _Group:
    """A cluster in each lane. Past the last one, the lanes have no rows."""

    def __init__(self, p: int, given: _Clusters, at: Index) -> None:
        self.p, self.given, places = p, given, at + lane_numbers()
        self.is_real: Mask = places < given.n
        self.clusters: Words = read_each(given.order, at_most(places, given.n - 1))

    def rest_of_leverage(self, whiten: Grid) -> Grid:
        """I - H"""
        p, given = self.p, self.given
        starts = read_each(given.starts, self.clusters)
        lengths = read_each(given.starts, self.clusters + 1) - starts
        longest = lane_of(lengths, lengths.count - 1)
        rows, whitened, hat = _strip(p), _strip(p), scratch(p, p)
        clear(hat, p * p)
        for first in loop(longest, step=STRIP_ROWS):
            count = at_most(longest - first, STRIP_ROWS)
            for j in loop(count):
                has_row = self.is_real & (lengths > first + j)
                places, row = where(has_row, starts + (first + j), starts), rows.at(j, 0)
                for a in loop(p):
                    column = given.roots.at(a * given.starts[given.n])
                    row[a] = where(has_row, read_each(column, places), 0.0)
            multiply_rows(rows, whiten, whitened, count, p)
            add_gram(hat, whitened, count, p)
        for a in loop(p):
            for b in loop(a + 1):
                hat[a, b] = where(a == b, 1.0, 0.0) - hat[a, b]
        return hat

    def store_changes(self, rest: Grid) -> Lanes:
        """Returns the determinant of `rest`, or 0 if a pivot is not positive."""
        p, given = self.p, self.given
        factors, change, determinant = scratch(p, p), scratch(1, p), Variable(spread(1.0))
        copy(rest, factors, p * p)
        least = factorise(factors, p)
        for a in loop(p):
            change[a] = read_each(given.scores.at(a), self.clusters * p)
            determinant.value /= factors[a, a]
        solve(factors, change, p)
        for lane in reversed(range(change.count)):  # so that a real cluster writes last
            own = given.changes.at(lane_of(self.clusters, lane) * p)
            for a in loop(p):
                own[a] = change.viewed(0, change.count)[a, lane]
        return where(least > 0.0, determinant.value, 0.0)

    def add_moments(self, rest: Grid, contrasts: Grid, sums: Grid) -> None:
        """With w = (I + ridge - H)^-1 c, the pull Hw is (1 + ridge) w - c."""
        p, given = self.p, self.given
        root, half, solved = scratch(p, p), *(scratch(p + SPARE_ROWS, p) for _ in range(2))
        for a in loop(p):
            rest[a, a] += given.ridge
        factorise(rest, p)
        set_identity(root, p)
        solve_lower(rest, root, p, p)
        multiply_rows(contrasts, root, half, given.q, p)
        multiply_rows(half, root, solved, given.q, p, transposed=True)
        for k in loop(given.q):
            w, pull, own = solved.at(k, 0), half.at(k, 0), sums.at(k, 0)
            for a in steps(p):
                pull[a] = where(self.is_real, fma(w[a], 1.0 + given.ridge, -contrasts[k, a]), 0.0)
            shared = dot(pull, pull, p)
            diagonal = dot(w, pull, p) - shared
            own[0] += diagonal
            own[1] += fma(diagonal, diagonal, -shared * shared)
            for a in steps(p, most=UNROLLED):
                row, value = own.at(2 + a * p), pull[a]
                for b in steps(a + 1):
                    row[b] = fma(value, pull[b], row[b])


def sum_leverages(p: int, given: _Clusters) -> None:
    whiten, contrasts = scratch(p, p), scratch(p + SPARE_ROWS, p)
    sums, doubts = scratch(p, 2 + p * p), Variable(spread(0.0))
    clear(sums, p * (2 + p * p))
    for source, target, count in ((given.whiten, whiten, p), (given.contrasts, contrasts, given.q)):
        copy(source, target, count * p)
    for at in loop(given.n, step=listing().cpu.lanes):
        group = _Group(p, given, at)
        rest = group.rest_of_leverage(whiten)
        doubts.value += where(group.store_changes(rest) > _LEAST_DETERMINANT, 0.0, 1.0)
        group.add_moments(rest, contrasts, sums)
    cells = given.q * (2 + p * p)
    _add_lanes(given.sums, sums, cells)
    add_across(given.sums.at(cells), [doubts.value])


class Leverages(NamedTuple):
    """Of a block of clusters. The sums are those of `variances.leverage.Moments`, by contrast."""

    changes: Array  # (I - H)^-1 times the scores
    trace: Array
    squares: Array
    products: Array


def leverages(
    roots: Array,
    starts: NDArray[np.int64],
    whiten: Array,
    scores: Array,
    contrasts: Array,
    ridge: float,
) -> Leverages | None:
    """H is Z'Z, for a cluster's rows of roots @ whiten.T. None if any H comes near 1."""
    (n, p), q = scores.shape, len(contrasts)
    changes, sums = np.empty((n, p)), np.zeros(q * (2 + p * p) + 1)
    order = np.argsort(np.diff(starts), kind="stable")
    by_column, *rest = map(np.ascontiguousarray, (roots.T, whiten, scores, contrasts))
    given = (by_column, starts, n, order, *rest, q, ridge, changes, sums)
    kernel(sum_leverages, p, this_cpu())(_Clusters._make(given))
    if sums[-1]:
        return None
    found = sums[:-1].reshape(q, 2 + p * p)
    return Leverages(changes, found[:, 0], found[:, 1], symmetric(found[:, 2:].reshape(q, p, p)))
