"""The drawn rows, a strip of clusters at a time, linearised at the current coefficients.

A strip fits the CPU's first cache. Each step of the work is a short loop over it, whose turns
overlap in the CPU as those of one long loop would not.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

from mwcr_dask.kernels import codes
from mwcr_dask.kernels.algebra import copy, sum_of_products
from mwcr_dask.kernels.arguments import FitArguments
from mwcr_dask.kernels.codes import Shape
from mwcr_dask.kernels.links import weight_and_residual
from mwcr_dask.kernels.products import SPARE_ROWS, Chore, side_by_side, store_side_by_side
from mwcr_dask.kernels.sampler import SPARE_SLOTS
from mwcr_dask.kernels.tracing.flow import UNROLLED, loop, steps, when
from mwcr_dask.kernels.tracing.lanes import Index, Lanes, at_most, joined, shuffle, vector_of
from mwcr_dask.kernels.tracing.listing import listing
from mwcr_dask.kernels.tracing.memory import CACHE_LINE, Grid, prefetch, scratch

STRIP_ROWS = 24  # a multiple of every tile's side


def padded(columns: int) -> int:
    """Rows of odd length spread a column over all the sets of a cache."""
    return columns | 1 if columns > 4 else columns


def strip_clusters(shape: Shape, rows: int = STRIP_ROWS) -> int:
    return max(rows // shape.per_cluster, 1)


def flat_strip(shape: Shape) -> Grid:
    """A row of p for each cluster of a strip, laid end to end as the sums by cluster are."""
    return scratch(strip_clusters(shape), shape.p)


def strip_grid(shape: Shape, rows_each: int, columns: int) -> Grid:
    """Room for so many rows from each cluster of a strip."""
    clusters = strip_clusters(shape)
    return scratch((clusters + SPARE_ROWS) * rows_each, padded(columns))


class Strip(NamedTuple):
    first: Index  # cluster
    clusters: Index
    count: Index  # of rows
    copies: Grid  # of the table's rows

    def fetch_next(self, lines: Iterable[int], j: Index) -> None:
        """Into the cache, from the next strip's row j."""
        prefetch(self.copies.at(self.count, 0).at(j, 0), lines)

    def fetching_next(self, shape: Shape) -> list[Chore]:
        """All of the next strip. Wide rows take so long that it would not count."""
        lines = -(-padded(shape.stride) * listing().cpu.lanes * 8 // CACHE_LINE)
        return [partial(self.fetch_next, [at]) for at in range(lines) if shape.width <= UNROLLED]


def _copy_rows(shape: Shape, given: FitArguments, strip: Strip) -> None:
    """Each lane's row of the table, turned so that a cell holds a column's value in all lanes."""
    lanes, stride = strip.copies.count, shape.stride - shape.shared
    lines = range(-(-stride // 8) + bool(stride % 8))  # of the cache, that a row may touch
    drawn = given.drawn.viewed(0, lanes).at(strip.first * shape.per_cluster, 0)
    for j in loop(strip.count):
        sources = [given.values.at(drawn[j, lane] * stride) for lane in range(lanes)]
        for lane in range(lanes if stride > 4 else 0):
            prefetch(given.values.at(drawn[j + SPARE_SLOTS, lane] * stride), lines)
        shared = given.shared.at((strip.first + j // shape.per_cluster) * shape.shared)
        row = strip.copies.at(j, 0)
        for a in steps(shape.shared):
            row[a] = shared[a]
        row = row.at(shape.shared)
        for pair in steps(stride // 2, most=8):
            column = 2 * pair
            pairs = [source.at(column).viewed(2)[0] for source in sources]
            # Even and odd lanes go apart first, so that the last step is the CPU's own unpack.
            even, odd = joined(pairs[0::2]), joined(pairs[1::2])
            for at in (0, 1):
                order = [k - k % 2 + at + lanes * (k % 2) for k in range(lanes)]
                row[column + at] = shuffle(even, odd, order)
        if stride % 2:
            row[stride - 1] = vector_of([source[stride - 1] for source in sources])


def strips(
    shape: Shape, given: FitArguments, is_first_pass: Any, rows: int = STRIP_ROWS
) -> Iterator[Strip]:
    step = strip_clusters(shape, rows)
    copies = given.copies.as_lanes(padded(shape.stride))
    for first in loop(given.n, step=step):
        clusters = at_most(given.n - first, step)
        place = copies.at(first * shape.per_cluster * given.keeps_copies, 0)
        strip = Strip(first, clusters, clusters * shape.per_cluster, place)
        with when((given.keeps_copies == 0) | is_first_pass):
            _copy_rows(shape, given, strip)
        yield strip


def _held(beta: Grid, p: int) -> Any:
    """In registers, if there are enough."""
    return [beta[a] for a in range(p)] if p <= UNROLLED else beta


def _predicted(rows: Grid, beta: Any, p: int) -> Lanes:
    """x @ beta. It is small beside the pilot's predictor, so adding that last rounds the least."""
    pairs = ((side_by_side(rows, a), joined([beta[a]] * SPARE_ROWS)) for a in steps(p, 1))
    return sum_of_products(pairs, side_by_side(rows, 0) * joined([beta[0]] * SPARE_ROWS))


def linked_at(shape: Shape, rows: Grid, eta: Lanes) -> list[Lanes]:
    """The weights and the Pearson residuals of rows side by side."""
    pair = weight_and_residual(shape.model, eta, side_by_side(rows, shape.p))
    return [value * side_by_side(rows, shape.p + 2) if shape.weighted else value for value in pair]


def weights_and_residuals(shape: Shape, strip: Strip, beta: Grid, linked: Grid) -> None:
    """Fills two columns of `linked`, the second with Pearson residuals."""
    p, held = shape.p, _held(beta, shape.p)
    for j in loop(strip.count, step=SPARE_ROWS):
        rows = strip.copies.at(j, 0)
        store_side_by_side(linked.at(j, 0), side_by_side(rows, p + 1) + _predicted(rows, held, p))
    for j in loop(strip.count, step=SPARE_ROWS):
        strip.fetch_next(range(min(shape.stride, UNROLLED)), j)
        rows, own = strip.copies.at(j, 0), linked.at(j, 0)
        for at, value in enumerate(linked_at(shape, rows, side_by_side(own, 0))):
            store_side_by_side(own.at(at), value)


def linear_residuals(p: int, strip: Strip, beta: Grid, column: Grid) -> None:
    held = _held(beta, p)
    for j in loop(strip.count, step=SPARE_ROWS):
        rows = strip.copies.at(j, 0)
        residuals = side_by_side(rows, p) - _predicted(rows, held, p)
        store_side_by_side(column.at(j, 0), residuals)


def weighted_rows(shape: Shape, strip: Strip, linked: Grid) -> Grid:
    """Rows of weighted covariates and a Pearson residual."""
    rows = strip_grid(shape, shape.per_cluster, shape.width).like(strip.copies)
    for j in loop(strip.count):
        source, target, weight = strip.copies.at(j, 0), rows.at(j, 0), linked[j, 0]
        for a in steps(shape.p):
            target[a] = source[a] * weight
        target[shape.p] = linked[j, 1]
    return rows


def linearised(shape: Shape, strip: Strip, beta: Grid, linked: Grid) -> Grid:
    """The same at beta."""
    if shape.model != codes.LINEAR:
        weights_and_residuals(shape, strip, beta, linked)
        return weighted_rows(shape, strip, linked)
    p, rows = shape.p, strip_grid(shape, shape.per_cluster, shape.width)
    linear_residuals(p, strip, beta, rows.at(p))
    for j in loop(strip.count):
        copy(strip.copies.at(j, 0), rows.at(j, 0), p, UNROLLED)
    return rows


def kept_links(shape: Shape, given: FitArguments, first: Index) -> Grid:
    """From this cluster on, the weights and residuals of the last pass that made A."""
    return given.linked.as_lanes(2).at(first * shape.per_cluster, 0)


def combine_rows(rows: Grid, factors: Grid, count: int, product: Grid, p: int) -> None:
    """product = factors @ rows, for one cluster."""
    for a in steps(p, most=64 // count):
        column = rows.at(a)
        product[a] = sum_of_products((column[j, 0], factors[j, 0]) for j in steps(count))
