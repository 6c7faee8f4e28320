"""How each block of a chunk pulls on the jackknife, which measures its Monte Carlo error.

A jackknife variance is the sum over clusters of a mean change squared. So a block pulls on it by
its own changes times that mean, both as coefficients.
"""

from typing import NamedTuple

import numpy as np

from mwcr_dask.arrays import Array
from mwcr_dask.kernels import codes
from mwcr_dask.kernels.tracing.compiler import (
    Integer,
    Real,
    Reals,
    aligned,
    kernel,
    this_cpu,
)
from mwcr_dask.kernels.tracing.flow import Variable, loop, steps
from mwcr_dask.kernels.tracing.lanes import REAL, Index, Lanes, at_most, converted, fma
from mwcr_dask.kernels.tracing.memory import Grid

_WIDTH, _VECTORS = 4, 3  # here a lane is a coefficient, and so many vectors are made at once
_GROUP = _WIDTH * _VECTORS
_STRIP_NUMBERS = 96


class BlockPulls(NamedTuple):
    """The chunk's totals, which are p x n, and blocks x p products that are not yet centred."""

    changes: Array
    control_changes: Array
    plain: Array  # the changes times their mean
    reduced: Array  # the changes times that mean as the control variate corrects it
    control: Array  # the control variate's changes times the corrected mean


class _Arguments(NamedTuple):
    changes: Reals  # blocks x n x p
    control_changes: Reals
    expected: Reals  # p x n
    lower: Reals  # the transform's transpose, in rows of whole groups
    n: Integer
    blocks: Integer
    per_fitted: Real
    per_tried: Real
    total: Reals  # n x p
    control_total: Reals
    products: Reals  # blocks x 3 rows of whole groups


def _whole_groups(p: int) -> int:
    return -(-p // _GROUP) * _GROUP


def _add_blocks(by_block: Grid, total: Grid, count: Index, blocks: Index, apart: Index) -> None:
    whole = count - count % _WIDTH
    for width, places in ((_WIDTH, loop(whole, step=_WIDTH)), (0, loop(count, whole))):
        for at in places:
            running = Variable(by_block.at(at).viewed(width)[0])
            for block in loop(blocks, 1):
                running.value += by_block.at(at + block * apart).viewed(width)[0]
            total.at(at).viewed(width)[0] = running.value


def _as_coefficients(p: int, lower: Grid, first: Index, vectors: list[Grid]) -> list[list[Lanes]]:
    """Of each column, the group of coefficients that begins at `first`."""
    count = min(-(-p // _WIDTH), _VECTORS)
    sums = [[Variable(converted(0.0, REAL, _WIDTH)) for _ in range(count)] for _ in vectors]
    for b in steps(p, first):
        row = lower.at(b * _whole_groups(p) + first).viewed(_WIDTH)
        values = [converted(vector[b, 0], REAL, _WIDTH) for vector in vectors]
        for at in range((b - first) // _WIDTH + 1 if isinstance(b, int) else count):
            entries = row[at]
            for value, own in zip(values, sums, strict=True):
                own[at].value = fma(entries, value, own[at].value)
    return [[running.value for running in own] for own in sums]


def _add_products(p: int, given: _Arguments, cluster: Index, first: Index) -> None:
    totals = [one.at(cluster * p) for one in (given.total, given.control_total)]
    expected = given.expected.at(cluster).viewed(0, given.n)
    turned = _as_coefficients(p, given.lower, first, [*totals, expected])
    plain = [total * given.per_fitted for total in turned[0]]
    reduced = [
        mean + fma(control, -given.per_tried, known)
        for mean, control, known in zip(plain, *turned[1:], strict=True)
    ]
    for block in loop(given.blocks):
        place = (block * given.n + cluster) * p
        own = [one.at(place) for one in (given.changes, given.control_changes)]
        changes, controls = _as_coefficients(p, given.lower, first, own)
        pairs = [(changes, plain), (changes, reduced), (controls, reduced)]
        products = given.products.at(block * (3 * _whole_groups(p)) + first)
        for kind, pair in enumerate(pairs):
            row = products.at(kind * _whole_groups(p)).viewed(_WIDTH)
            for at, (left, right) in enumerate(zip(*pair, strict=True)):
                row[at] = fma(left, right, row[at])


def sum_pulls(p: int, given: _Arguments) -> None:
    """A strip of clusters at a time, so that the blocks' changes come from memory once."""
    step = max(_STRIP_NUMBERS // p, 1)
    for start in loop(given.n, step=step):
        stop, at = at_most(start + step, given.n), start * p
        for by_block, total in (
            (given.changes, given.total),
            (given.control_changes, given.control_total),
        ):
            count = (stop - start) * p
            _add_blocks(by_block.at(at), total.at(at), count, given.blocks, given.n * p)
        for group in steps(_whole_groups(p) // _GROUP, most=1):
            for cluster in loop(stop, start):
                _add_products(p, given, cluster, group * _GROUP)


def _shares(blocks: codes.BlockSums) -> tuple[float, float]:
    counts = blocks.counts.sum(axis=0)
    return 1 / max(counts[codes.FITTED], 1.0), 1 / counts[: codes.FULL_LEVERAGE].sum()


def plain_pulls(blocks: codes.BlockSums, transform: Array, expected: Array) -> BlockPulls:
    """In NumPy. `expected` is p x n: the means of the clusters' terms of the control variate."""
    per_fitted, per_tried = _shares(blocks)
    total, control_total = blocks.changes.sum(axis=0), blocks.control_changes.sum(axis=0)
    plain = transform @ total * per_fitted
    reduced = plain + transform @ (expected - control_total * per_tried)
    changes, controls = transform @ blocks.changes, transform @ blocks.control_changes
    pairs = (changes, plain), (changes, reduced), (controls, reduced)
    return BlockPulls(total, control_total, *(np.vecdot(*pair) for pair in pairs))


def laid_out(transform: Array) -> Array:
    """An upper triangle, as `compiled_pulls` reads it."""
    assert not np.tril(transform, -1).any()
    p = len(transform)
    lower = aligned(p * _whole_groups(p)).reshape(p, -1)
    lower[:, :p], lower[:, p:] = transform.T, 0.0
    return lower


def compiled_pulls(blocks: codes.BlockSums, lower: Array, expected: Array) -> BlockPulls:
    count, p, n = blocks.changes.shape
    products = aligned(count * 3 * _whole_groups(p)).reshape(count, 3, -1)
    products[:] = 0.0
    totals = np.empty((n, p)), np.empty((n, p))
    arrays = blocks.changes.mT, blocks.control_changes.mT, expected, lower
    given = _Arguments(*arrays, n, count, *_shares(blocks), *totals, products)
    kernel(sum_pulls, p, this_cpu())(given)
    return BlockPulls(totals[0].T, totals[1].T, *products[:, :, :p].swapaxes(0, 1))
