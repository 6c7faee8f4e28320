"""Matrix products over a strip of rows, in tiles that fill the CPU's registers.

Every sum takes its terms in order, so its bits do not depend on the size of a tile or a strip.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

from mwcr_dask.kernels.tracing.flow import UNROLLED, Variable, loop, steps
from mwcr_dask.kernels.tracing.lanes import (
    Index,
    Lanes,
    Mask,
    fenced,
    fma,
    joined,
    shuffle,
    spread,
    where,
)
from mwcr_dask.kernels.tracing.listing import listing
from mwcr_dask.kernels.tracing.memory import Grid, prefetch

SPARE_ROWS = 4  # a tile may reach so far past a strip's last row
_AHEAD = 24  # clusters, whose sums are fetched into the cache before their turn
Chore: TypeAlias = Callable[[Index], None]  # of a row's number


def side_by_side(rows: Grid, column: Index, apart: int = 1) -> Lanes:
    """Cells of several rows as one value, so that they share the waits in a long chain of steps."""
    cells = rows.at(column)
    return joined([cells[down * apart, 0] for down in range(SPARE_ROWS)])


def store_side_by_side(column: Grid, value: Lanes) -> None:
    lanes = column.count
    for down in range(SPARE_ROWS):
        column[down, 0] = shuffle(value, value, range(down * lanes, (down + 1) * lanes))


def _side() -> int:
    return 4 if listing().cpu.registers > 16 else 3


def _blocks(size: int, side: int, most: int = 1) -> Iterator[tuple[Index, int]]:
    """The start and the length of each."""
    for block in steps(size // side, most=most):
        yield block * side, side
    if size % side:
        yield size - size % side, size % side


def _add_tile(
    target: Grid,
    left: Grid,
    right: Grid,
    count: Index,
    cells: list[tuple[int, int]],
    chores: Sequence[Chore] = (),
) -> None:
    """target[a, b] += left[:, a] @ right[:, b], with the cells listed column by column."""
    sums = {cell: Variable(target[cell]) for cell in cells}
    for j in loop(count):
        left_row, right_row = left.at(j, 0), right.at(j, 0)
        lefts = functools.cache(left_row.__getitem__)
        rights = lefts if right is left else functools.cache(right_row.__getitem__)
        for (a, b), running in sums.items():
            running.value = fma(lefts(a), rights(b), running.value)
        for chore in chores:
            chore(j)
    for cell, running in sums.items():
        target[cell] = running.value


def _triangle(size: int, side: int) -> list[tuple[int, int]]:
    """The cells of a lower triangle, in bands of rows."""
    cells = [(a, b) for a in range(size) for b in range(a + 1)]
    return sorted(cells, key=lambda cell: (cell[0] // side, cell[1]))


def add_gram(gram: Grid, rows: Grid, count: Index, size: int, chores: Sequence[Chore] = ()) -> None:
    """gram += rows' rows, in the lower triangle.

    Each chore is done once for each row, by the parts of the CPU that the products leave idle.
    """
    side = _side()
    if size <= UNROLLED:  # in tiles of equal size, as a small one would wait for its own sums
        cells = _triangle(size, side)
        tiles = -(-len(cells) // (side * (side + 1)))
        for at in range(tiles):
            own = cells[at * len(cells) // tiles : (at + 1) * len(cells) // tiles]
            _add_tile(gram, rows, rows, count, own, chores[at::tiles])
        return
    for a, height in _blocks(size, side):
        left = rows.at(a)
        for b in loop(a, step=side):
            cells = [(down, across) for across in range(side) for down in range(height)]
            _add_tile(gram.at(a, b), left, rows.at(b), count, cells)
        _add_tile(gram.at(a, a), left, left, count, _triangle(height, side))
    assert not chores


def add_weighted_rows(target: Grid, weights: Grid, rows: Grid, count: Index, size: int) -> None:
    """target += weights @ rows"""
    for a, length in _blocks(size, UNROLLED):
        _add_tile(target.at(a), weights, rows.at(a), count, [(0, b) for b in range(length)])


def _multiply_tile(
    rows: Grid, lower: Grid, product: Grid, size: int, block: tuple[Index, int], transposed: bool
) -> None:
    """A few rows of the product, in one block of its columns."""
    (start, length), side = block, _side()
    sums = [[Variable(spread(0.0)) for _ in range(length)] for _ in range(side)]

    def add_column(b: Index, outputs: range) -> None:
        column = rows.at(b)
        values = [column[down, 0] for down in range(side)]
        entries = lower.at(b, start) if transposed else lower.at(start, b)
        for a in outputs:
            entry = entries[a] if transposed else entries[a, 0]
            for value, row in zip(values, sums, strict=True):
                row[a].value = fma(entry, value, row[a].value)

    for b in () if transposed else loop(start):
        add_column(b, range(length))
    for b in range(length):
        add_column(start + b, range(b + 1) if transposed else range(b, length))
    for b in loop(size, start + length) if transposed else ():
        add_column(b, range(length))
    target = product.at(start)
    for down, row in enumerate(sums):
        for a, running in enumerate(row):
            target[down, a] = running.value


def multiply_rows(
    rows: Grid, lower: Grid, product: Grid, count: Index, size: int, transposed: bool = False
) -> None:
    """Each row of the product is lower @ row, or lower' @ row."""
    for block in _blocks(size, _side()):
        for j in loop(count, step=_side()):
            _multiply_tile(rows.at(j, 0), lower, product.at(j, 0), size, block, transposed)


def times_unit_triangle(
    lower: Grid, rows: list[Grid], size: int, transposed: bool = False
) -> Iterator[tuple[int, list[Lanes]]]:
    """Each place a, with (U row)[a] or (U' row)[a] of each row. U has 1 on its diagonal.

    It is all written out. For U', the caller may overwrite the rows with what it is given.
    """
    side = _side() + transposed  # the caller needs registers too
    for start in range(0, size, side):
        places = range(start, min(start + side, size))
        sums = {a: [row[a] for row in rows] for a in places}
        for b in range(start + 1, size) if transposed else reversed(range(places[-1])):
            values = sums[b] if b in sums else [row[b] for row in rows]
            for a in places:
                if a < b if transposed else a > b:
                    entry = lower[b, a] if transposed else lower[a, b]
                    sums[a] = [fma(entry, *pair) for pair in zip(values, sums[a], strict=True)]
        yield from sums.items()


def _add_neighbours(first: Lanes, second: Lanes, run: int) -> Lanes:
    """Add neighbouring runs of lanes, with the two vectors taking turns in the result."""
    count = first.count
    if second is first:
        places = [at for at in range(count) if not at & run]
    else:  # one of each pair stays in its lane, which is the cheapest of shuffles
        places = [at + count * bool(at & run) for at in range(count)]
    own, other = (shuffle(first, second, [at ^ flip for at in places]) for flip in (0, run))
    return fenced(own) + fenced(other)


def add_across(sums: Grid, values: list[Lanes]) -> None:
    """Add the lanes of 1, 2 or 4 values to as many consecutive numbers.

    Lanes are added in fours, so a CPU with 8 of them gets the bits of one with 4.
    """
    count = len(values)
    pairs = [
        _add_neighbours(values[at], values[min(at + 1, count - 1)], 1) for at in range(0, count, 2)
    ]
    fours = _add_neighbours(pairs[0], pairs[-1], min(count, 2))
    target = sums.viewed(count)
    running = target[0]
    for at in range(0, fours.count, count):
        running += shuffle(fours, fours, range(at, at + count))
    target[0] = running


def _add_run(sums: Grid, values: list[Lanes]) -> None:
    """As `add_across`, for up to 4."""
    for at, count in ((0, 2), (2, 1)) if len(values) == 3 else ((0, len(values)),):
        add_across(sums.at(at), values[at : at + count])


def add_totals(sums: Grid, vector: Grid, size: int, scaled: Callable[[Lanes], Lanes]) -> None:
    """sums[a] += the total of scaled(vector[a]) over the lanes."""
    prefetch(sums.at(_AHEAD * size), range(-(-size // 8) if 4 < size <= UNROLLED else 0))
    for start, length in _blocks(size, 4, most=3):
        _add_run(sums.at(start), [scaled(vector[start + k]) for k in range(length)])


def totalling(sums: Grid, rows: Grid, size: int) -> list[Chore]:
    """sums[j * size + a] += the total of rows[j, a] over the lanes."""

    def chore(places: range, j: Index) -> None:
        own = sums.at(j * size).at(places[0])
        prefetch(own.at(_AHEAD * size), [0] if size > 4 and places[0] % 8 == 0 else [])
        _add_run(own, [rows.at(j, 0)[a] for a in places])

    return [functools.partial(chore, range(size)[at : at + 4]) for at in range(0, size, 4)]


def only(lanes: Mask) -> Callable[[Lanes], Lanes]:
    return lambda value: where(lanes, value, 0.0)
