"""The package's array type, and blocks of rows that bound a product's memory."""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
_CELLS_AT_ONCE = 2**21


def row_blocks(rows: int, width: int) -> Iterator[slice]:
    step = max(1, _CELLS_AT_ONCE // width)
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def symmetric(lower: Array) -> Array:
    """From the lower triangle of a matrix, or of each in a stack."""
    return np.tril(lower) + np.tril(lower, -1).mT


def as_run(order: NDArray[np.int64]) -> NDArray[np.int64] | slice:
    """A slice if the rows follow one another, so that taking them copies nothing."""
    is_run = (
        len(order) and order[-1] - order[0] == len(order) - 1 and (order[1:] > order[:-1]).all()
    )
    return slice(order[0], order[-1] + 1) if is_run else order
