"""The early passes of scoring, in single precision: they only find where the exact ones start.

A cell holds two drawn rows, one in each half, so these passes do half the work on half the memory.
"""

from collections.abc import Iterator

from mwcr_dask.kernels import codes
from mwcr_dask.kernels.algebra import clear
from mwcr_dask.kernels.arguments import FitArguments
from mwcr_dask.kernels.codes import Shape
from mwcr_dask.kernels.products import SPARE_ROWS, add_gram, add_weighted_rows
from mwcr_dask.kernels.rows import (
    Strip,
    padded,
    strip_clusters,
    strip_grid,
    weighted_rows,
    weights_and_residuals,
)
from mwcr_dask.kernels.tracing.flow import loop, steps
from mwcr_dask.kernels.tracing.lanes import REAL, Lanes, at_most, converted, joined, shuffle
from mwcr_dask.kernels.tracing.memory import Grid, prefetch, scratch

_LEAST_ROWS = 256  # fewer leave a draw's fit too far from the pilot for so simple a search
_MOST_CELLS = 2**20  # of the drawn rows: 32 MB for each thread


def starts_rough(shape: Shape, n: int) -> bool:
    """Where scoring is Newton's method, so that one exact step squares the error that is left."""
    is_newton = shape.model in (codes.LOGIT, codes.POISSON_LOG) and shape.corr == codes.INDEPENDENCE
    return is_newton and _LEAST_ROWS <= n * shape.per_cluster <= _MOST_CELLS // shape.stride


def keep_singles(shape: Shape, given: FitArguments, strip: Strip) -> None:
    singles = given.singles.as_lanes(padded(shape.stride))
    for j in loop(strip.count):
        at, source = strip.first * shape.per_cluster + j, strip.copies.at(j, 0)
        half = singles.at(at >> 1, 0).as_singles().viewed(source.count, 2).at(at & 1)
        prefetch(singles.at((at >> 1) + SPARE_ROWS, 0), range(min(shape.stride // 2 + 1, 7)))
        for a in steps(shape.stride, most=16):
            half[a, 0] = source[a]


def _linked_strips(shape: Shape, given: FitArguments, beta: Grid) -> Iterator[tuple[Strip, Grid]]:
    twice = scratch(1, shape.p).as_singles()
    for a in loop(shape.p):
        twice[a] = joined([beta[a]] * 2)
    pairs, step = (given.n * shape.per_cluster + 1) >> 1, strip_clusters(shape) * shape.per_cluster
    singles = given.singles.as_lanes(padded(shape.stride)).as_singles()
    linked = strip_grid(shape, shape.per_cluster, 2).as_singles()
    for first in loop(pairs, step=step):
        strip = Strip(None, None, at_most(pairs - first, step), singles.at(first, 0))
        weights_and_residuals(shape, strip, twice, linked)
        yield strip, linked


def _both_halves(cell: Lanes) -> Lanes:
    lanes = cell.count // 2
    first, second = (shuffle(cell, cell, range(at, at + lanes)) for at in (0, lanes))
    return converted(first + second, REAL, lanes)


def _move_score(part: Grid, score: Grid, p: int) -> None:
    """Each strip's sum goes on in double precision, or the rounding would grow with n."""
    for a in steps(p):
        score[a] += _both_halves(part[a])
        part[a] = 0.0


def rough_score(shape: Shape, given: FitArguments, beta: Grid, score: Grid) -> None:
    p, part = shape.p, scratch(1, shape.p).as_singles()
    clear(score, p)
    clear(part, p)
    for strip, linked in _linked_strips(shape, given, beta):
        for j in loop(strip.count):
            linked[j, 0] *= linked[j, 1]
        add_weighted_rows(part, linked, strip.copies, strip.count, p)
        _move_score(part, score, p)


def rough_gram(shape: Shape, given: FitArguments, beta: Grid, gram: Grid) -> None:
    """A, and the score in the last row."""
    p, width = shape.p, shape.width
    part = scratch(width, width).as_singles()
    clear(gram.at(p, 0), p)
    clear(part, width * width)
    for strip, linked in _linked_strips(shape, given, beta):
        add_gram(
            part,
            weighted_rows(shape, strip, linked),
            strip.count,
            width,
            strip.fetching_next(shape),
        )
        _move_score(part.at(p, 0), gram.at(p, 0), p)
    for a in loop(p):
        for b in loop(a + 1):
            gram[a, b] = _both_halves(part[a, b])
