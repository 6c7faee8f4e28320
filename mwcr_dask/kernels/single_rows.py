"""Leave-one-out changes at B = 1, for a model of few terms.

A row x of weight w and residual r changes the fit by A^-1 x w r / (1 - w^2 x' A^-1 x). With A^-1
as U'DU, for a triangle U with 1 on its diagonal, that takes about p^2 products.
"""

from typing import Any

from mwcr_dask.kernels import codes
from mwcr_dask.kernels.algebra import sum_of_products
from mwcr_dask.kernels.passes import Batch
from mwcr_dask.kernels.products import times_unit_triangle
from mwcr_dask.kernels.rows import Strip, kept_links, strip_grid
from mwcr_dask.kernels.tracing.flow import Variable, loop
from mwcr_dask.kernels.tracing.lanes import Index, Lanes, Mask, at_most, fma, spread, where
from mwcr_dask.kernels.tracing.memory import Grid, scratch

_AT_ONCE = 3  # rows, which share the reading of U
_HELD_IN_REGISTERS = 2  # terms


class SingleRows:
    def __init__(self, batch: Batch, beta: Grid, root: Grid, fitted: Mask) -> None:
        """A^-1 is root' root."""
        self.shape, self.given, self.fitted = batch.shape, batch.given, fitted
        p = self.shape.p
        # U, with D on its diagonal. For a failed fit it is 0, like the changes.
        unit = scratch(p, p)
        for a in loop(p):
            unit[a, a] = where(fitted, root[a, a] * root[a, a], 0.0)
            for b in loop(a):
                unit[a, b] = where(fitted, root[a, b] / root[a, a], 0.0)
        self.unit: Any = unit
        self.beta: Any = beta
        if p <= _HELD_IN_REGISTERS:
            self.unit = {(a, b): unit[a, b] for a in range(p) for b in range(a + 1)}
            self.beta = [beta[a] for a in range(p)]

    def fill(self, strip: Strip, changes: Grid) -> Lanes:
        """Returns the least 1 - leverage, which rows past the strip's end may lower."""
        p, unit = self.shape.p, self.unit
        factors, least = strip_grid(self.shape, 1, 1), Variable(spread(1.0))
        for j in loop(strip.count, step=_AT_ONCE):
            rows, scaled = (_rows_from(grid, j) for grid in (strip.copies, changes))
            squares = [spread(0.0)] * _AT_ONCE
            for a, values in times_unit_triangle(unit, rows, p):
                for down, value in enumerate(values):
                    scaled[down][a] = product = value * unit[a, a]
                    squares[down] = fma(product, value, squares[down])
            for down, square in enumerate(squares):
                score, rest = self._score_and_rest(strip, j + down, square)
                least.value = at_most(least.value, rest)
                factors[j + down] = where(self.fitted, score / rest, 0.0)
        for j in loop(strip.count, step=_AT_ONCE):
            rows, own = _rows_from(changes, j), factors.at(j)
            for a, values in times_unit_triangle(unit, rows, p, transposed=True):
                for down, value in enumerate(values):
                    rows[down][a] = value * own[down]
        return least.value

    def _score_and_rest(self, strip: Strip, j: Index, square: Lanes) -> tuple[Lanes, Lanes]:
        """w r and 1 - leverage, from x' A^-1 x."""
        if self.shape.model == codes.LINEAR:
            p, row = self.shape.p, strip.copies.at(j, 0)
            fitted = ((-row[a], self.beta[a]) for a in range(p))
            return sum_of_products(fitted, row[p]), 1.0 - square
        linked = kept_links(self.shape, self.given, strip.first + j)
        return linked[0] * linked[1], fma(-linked[0] * linked[0], square, 1.0)


def _rows_from(grid: Grid, first: Index) -> list[Grid]:
    start = grid.at(first, 0)
    return [start.at(down, 0) for down in range(_AT_ONCE)]
