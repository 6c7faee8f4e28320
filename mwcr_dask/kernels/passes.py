"""The passes over a batch's rows that Fisher scoring makes."""

from typing import Any, NamedTuple

from mwcr_dask.kernels import codes
from mwcr_dask.kernels.algebra import clear
from mwcr_dask.kernels.arguments import FitArguments
from mwcr_dask.kernels.codes import Shape
from mwcr_dask.kernels.correlation import column_total, column_totals, moment_cells, whiten_by_time
from mwcr_dask.kernels.products import (
    SPARE_ROWS,
    add_gram,
    add_totals,
    add_weighted_rows,
    only,
    side_by_side,
    store_side_by_side,
)
from mwcr_dask.kernels.rough import keep_singles
from mwcr_dask.kernels.rows import (
    Strip,
    combine_rows,
    kept_links,
    linearised,
    linked_at,
    strip_grid,
    strips,
    weights_and_residuals,
)
from mwcr_dask.kernels.tracing.flow import Variable, loop, steps, when
from mwcr_dask.kernels.tracing.lanes import Mask, fma, spread, where
from mwcr_dask.kernels.tracing.memory import Grid, local, scratch

_SHORT_STRIP = 8  # rows, so that arithmetic overlaps with the wait for the table


class Fit(NamedTuple):
    """The state of a batch. All but `step` and `control` describe the same point, `beta`."""

    beta: Grid
    step: Grid  # the last scoring step, too short to be worth another pass
    control: Grid  # the score at the pilot
    factors: Grid  # of A
    parameters: Grid  # of the working correlation
    gram: Grid  # sum of v v' over rows, where v is the covariates and the residual
    between: Grid  # the same over cluster totals of v, for exchangeable
    moments: Grid
    cells: int  # of all these, which lie end to end

    @classmethod
    def new(cls, shape: Shape) -> "Fit":
        p, width, waves = shape.p, shape.width, shape.n_waves
        sizes = [
            *[(1, p)] * 3,
            (p, p),
            (waves, waves),
            *[(width, width)] * 2,
            (1, moment_cells(shape)),
        ]
        grids: list[Any] = [scratch(*size) for size in sizes]
        return cls._make([*grids, sum(rows * columns for rows, columns in sizes)])


class Batch(NamedTuple):
    """Outputations that are fitted side by side."""

    shape: Shape
    given: FitArguments
    wanted: Mask  # the run may end within a batch
    control_changes: Grid  # n x p, of the batch's block


def _add_control_of_single_rows(batch: Batch, strip: Strip, rows: Grid, factors: Grid) -> None:
    p = batch.shape.p
    for j in loop(strip.count):
        factor = where(batch.wanted, factors[j, 0], 0.0)
        add_totals(
            batch.control_changes.at((strip.first + j) * p), rows.at(j, 0), p, factor.__mul__
        )


def _add_control_changes(batch: Batch, strip: Strip, rows: Grid, totals: Grid) -> None:
    shape, p = batch.shape, batch.shape.p
    if shape.per_cluster == 1:
        return _add_control_of_single_rows(batch, strip, rows, rows.at(p))
    score = local(1, p)
    for cluster in loop(strip.clusters):
        own = rows.at(cluster * shape.per_cluster, 0)
        combine_rows(own, own.at(p), shape.per_cluster, score, p)
        if shape.corr == codes.EXCHANGEABLE:
            shared = totals[cluster, p] * -batch.given.pilot_shrink
            for a in steps(p):
                score[a] = fma(totals[cluster, a], shared, score[a])
        add_totals(
            batch.control_changes.at((strip.first + cluster) * p), score, p, only(batch.wanted)
        )


def gram_pass(batch: Batch, fit: Fit, is_first: Any, correlated: Any) -> Mask:
    """Fill the Gram matrices. Returns the lanes with an invalid correlation matrix."""
    shape, width = batch.shape, batch.shape.width
    totals, invalid = strip_grid(shape, 1, width), Variable(spread(False))
    clear(fit.gram, width * width)
    clear(fit.between, width * width)
    clear(fit.moments, moment_cells(shape))
    for strip in strips(shape, batch.given, is_first):
        rows = strip.copies
        if not shape.is_quadratic:  # a trial under independence writes past the last cluster
            first = where(correlated, strip.first, batch.given.n)
            rows = linearised(shape, strip, fit.beta, kept_links(shape, batch.given, first))
        if shape.corr == codes.EXCHANGEABLE:
            for cluster in loop(strip.clusters):
                column_totals(shape, rows.at(cluster * shape.per_cluster, 0), totals.at(cluster, 0))
            add_gram(fit.between, totals, strip.clusters, width)
        if shape.is_timed:
            with when(correlated):
                invalid.value |= whiten_by_time(shape, strip, rows, fit.parameters, fit.moments)
        elif not shape.coasts:
            with when(is_first):
                _add_control_changes(batch, strip, rows, totals)
        add_gram(fit.gram, rows, strip.count, width, strip.fetching_next(shape))
    return invalid.value


def _add_control_from_factors(batch: Batch, strip: Strip, factors: Grid) -> None:
    """A row's term of the score is its covariates times its factor."""
    p, size = batch.shape.p, batch.shape.per_cluster
    if size == 1:
        return _add_control_of_single_rows(batch, strip, strip.copies, factors)
    score = local(1, p)
    for cluster in loop(strip.clusters):
        combine_rows(
            strip.copies.at(cluster * size, 0), factors.at(cluster * size, 0), size, score, p
        )
        add_totals(
            batch.control_changes.at((strip.first + cluster) * p), score, p, only(batch.wanted)
        )


def score_pass(batch: Batch, fit: Fit, is_first: Any) -> None:
    """Fill only the Gram matrices' last rows, at O(p) for each row of data."""
    shape, p, size = batch.shape, batch.shape.p, batch.shape.per_cluster
    exchangeable = shape.corr == codes.EXCHANGEABLE
    squares, between_squares = Variable(spread(0.0)), Variable(spread(0.0))
    linked = strip_grid(shape, size, 2)
    weights, residuals = linked, linked.at(1)
    clear(fit.gram.at(p, 0), p)
    clear(fit.between.at(p, 0), p)
    for strip in strips(shape, batch.given, is_first):
        weights_and_residuals(shape, strip, fit.beta, linked)
        for first in loop(strip.count, step=size if exchangeable else 1):
            if not exchangeable:
                residuals[first, 0] *= weights[first, 0]
                continue
            total = column_total(residuals.at(first, 0), size)
            between_squares.value = fma(total, total, between_squares.value)
            for j in steps(size):
                weight, residual = weights[first + j, 0], residuals[first + j, 0]
                squares.value = fma(residual, residual, squares.value)
                residuals[first + j, 0], weights[first + j, 0] = weight * residual, weight * total
        add_weighted_rows(fit.gram.at(p, 0), residuals, strip.copies, strip.count, p)
        if exchangeable:
            add_weighted_rows(fit.between.at(p, 0), weights, strip.copies, strip.count, p)
        with when(is_first):
            for j in loop(strip.count if exchangeable else 0):
                residuals[j, 0] = fma(weights[j, 0], -batch.given.pilot_shrink, residuals[j, 0])
            _add_control_from_factors(batch, strip, residuals)
    fit.gram[p, p], fit.between[p, p] = squares.value, between_squares.value


def pilot_pass(batch: Batch, fit: Fit) -> None:
    """Before rough passes: the exact score at the pilot, and their copy of the rows."""
    shape, given, p = batch.shape, batch.given, batch.shape.p
    factors = strip_grid(shape, shape.per_cluster, 1)
    clear(fit.gram.at(p, 0), p)
    clear(fit.between.at(p, 0), p)
    for strip in strips(shape, given, True, _SHORT_STRIP):
        for j in loop(strip.count, step=SPARE_ROWS):
            rows = strip.copies.at(j, 0)
            weight, residual = linked_at(shape, rows, side_by_side(rows, p + 1))
            store_side_by_side(factors.at(j), weight * residual)
        add_weighted_rows(fit.gram.at(p, 0), factors, strip.copies, strip.count, p)
        _add_control_from_factors(batch, strip, factors)
        keep_singles(shape, given, strip)
