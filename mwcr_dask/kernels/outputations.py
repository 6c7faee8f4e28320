"""The kernel that draws, fits and sums a range of outputations, and its call from Python."""

import numpy as np
from numpy.typing import NDArray

from mwcr_dask.arrays import Array
from mwcr_dask.kernels import codes, sampler
from mwcr_dask.kernels.arguments import DrawArguments, FitArguments
from mwcr_dask.kernels.codes import BlockSums, Draws, Shape, Table
from mwcr_dask.kernels.influence import Spread, influence_pass
from mwcr_dask.kernels.passes import Batch, Fit
from mwcr_dask.kernels.plain_sampler import plain_rows
from mwcr_dask.kernels.products import SPARE_ROWS, add_across
from mwcr_dask.kernels.rows import padded, strip_clusters
from mwcr_dask.kernels.sampler import sort_within_clusters, to_stored_rows
from mwcr_dask.kernels.scoring import fit_batch
from mwcr_dask.kernels.tracing.compiler import Kernel, aligned, kernel, may_run_kernels, this_cpu
from mwcr_dask.kernels.tracing.flow import call, loop
from mwcr_dask.kernels.tracing.lanes import Index, Lanes, Mask, lane_numbers, where
from mwcr_dask.kernels.tracing.listing import Cpu
from mwcr_dask.kernels.tracing.memory import SCRATCH, Grid, scratch


def _draw(shape: Shape, given: FitArguments, first: Index) -> None:
    arguments = DrawArguments(given.starts, given.n, given.seed, first, given.drawn, given.seen)
    call(given.sampler, *arguments, Grid(SCRATCH))
    drawn = given.drawn.as_lanes()
    if shape.corr == codes.AR1:
        sort_within_clusters(drawn, given.n, shape.per_cluster)
    if shape.repeated:
        to_stored_rows(drawn, given.n, shape.per_cluster, given.stored_starts, given.ends)


def _add_sums(batch: Batch, fit: Fit, fitted: Mask, spread: Spread, block: Index) -> None:
    given, p = batch.given, batch.shape.p
    beta, reduced = scratch(1, p), scratch(1, p)
    for a in loop(p):
        beta[a] = where(fitted, fit.beta[a] + fit.step[a], 0.0)
        control = where(batch.wanted, fit.control[a], 0.0)
        reduced[a] = beta[a] - control
        row = block * p + a
        add_across(given.beta.at(row), [beta[a]])
        add_across(given.control.at(row), [control])
        for b in loop(a + 1):
            for sums, value in (
                (given.beta_square, beta[a] * beta[b]),
                (given.reduced_square, reduced[a] * reduced[b]),
                (given.cov, where(fitted, spread.cov[a, b], 0.0)),
                (given.cov_bc, where(fitted, spread.cov_bc[a, b], 0.0)),
                (given.unidentified, spread.unidentified[a, b]),
            ):
                add_across(sums.at(row * p + b), [value])


def _add_counts(batch: Batch, fate: Lanes, spread: Spread, block: Index) -> None:
    counts = batch.given.counts.at(block * (codes.FULL_LEVERAGE + 1))
    for kind in loop(codes.FULL_LEVERAGE + 1):
        lanes = where(kind == codes.FULL_LEVERAGE, spread.full_leverage, fate == kind)
        add_across(counts.at(kind), [where(lanes & batch.wanted, 1.0, 0.0)])


def sum_outputations(shape: Shape, given: FitArguments) -> None:
    """Add so many outputations, from `first`, to the sums of their blocks."""
    lanes = lane_numbers()
    for done in loop(given.outputations, step=lanes.count):
        _draw(shape, given, given.first + done)
        block = done // given.block_size
        by_cluster = block * given.n * shape.p
        wanted = lanes < given.outputations - done
        batch = Batch(shape, given, wanted, given.control_changes.at(by_cluster))
        fit, fate = fit_batch(batch)
        fitted = fate == codes.FITTED
        spread = influence_pass(batch, fit, fitted, given.changes.at(by_cluster))
        _add_sums(batch, fit, fitted, spread, block)
        _add_counts(batch, fate, spread, block)


MOST_COPIED_BYTES = 2**24  # beyond this, each pass fetches its rows from the table again


def _sampler(draws: Draws, per_cluster: int, first: int, cpu: Cpu) -> tuple[Kernel, DrawArguments]:
    body = sampler.enumerate_subsets if draws.exhaustive else sampler.draw_at_random
    starts, n = np.ascontiguousarray(draws.starts, np.int64), len(draws.starts) - 1
    drawn = aligned((n * per_cluster + sampler.SPARE_SLOTS) * cpu.lanes, np.int64)
    seen = np.empty(sampler.hash_table_size(per_cluster), np.int64)
    arguments = DrawArguments(starts, n, draws.seed, first, drawn, seen)
    return kernel(body, per_cluster, cpu), arguments


def drawn_rows(draws: Draws, per_cluster: int, outputation: int) -> NDArray[np.int64]:
    """The rows of one outputation, in increasing order."""
    if not may_run_kernels():
        return plain_rows(draws, int(per_cluster), int(outputation))
    draw, given = _sampler(draws, int(per_cluster), outputation, this_cpu())
    draw(given)
    return np.sort(given.drawn[:: draw.cpu.lanes][: given.n * per_cluster])


def _room(shape: Shape, n: int, cpu: Cpu) -> tuple[Array, int, Array, Array]:
    """The last of `FitArguments`."""
    rows, in_strip = n * shape.per_cluster, strip_clusters(shape) * shape.per_cluster
    row_numbers = padded(shape.stride) * cpu.lanes
    keeps = 8 * rows * row_numbers <= MOST_COPIED_BYTES
    copies = aligned(((rows if keeps else in_strip) + SPARE_ROWS) * row_numbers)
    singles = linked = copies[:0]
    if shape.rough:
        singles = aligned((rows // 2 + 1 + SPARE_ROWS) * row_numbers)
        singles[rows // 2 * row_numbers :] = 0.0  # the last row may lack its pair
    if shape.model != codes.LINEAR:
        linked = aligned((rows + in_strip + SPARE_ROWS) * 2 * cpu.lanes)
    return copies, int(keeps), singles, linked


def sum_blocks(
    shape: Shape,
    table: Table,
    draws: Draws,
    outputations: range,
    block_size: int,
    cpu: Cpu | None = None,
) -> BlockSums:
    """Fit `outputations`, and sum them in blocks of `block_size`, a multiple of LANES."""
    cpu, count = cpu or this_cpu(), len(outputations)
    draw, drawing = _sampler(draws, shape.per_cluster, outputations.start, cpu)
    sums = BlockSums.zeros(-(-count // block_size), shape.p, drawing.n)
    by_cluster = (one.transpose(0, 2, 1) for one in sums[-2:])
    rest = (draw.address, count, block_size, *_room(shape, drawing.n, cpu))
    given = FitArguments._make([*drawing, *table, *sums[:-2], *by_cluster, *rest])
    kernel(sum_outputations, shape, cpu)(given)
    return sums
