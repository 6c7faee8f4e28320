"""Matrices in the running kernel's memory."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from mwcr_dask.kernels.tracing.lanes import (
    INTEGER,
    REAL,
    SINGLE,
    Index,
    Value,
    Words,
    converted,
    kind_of,
    lane_numbers,
    lane_of,
    vector_of,
)
from mwcr_dask.kernels.tracing.listing import listing

SCRATCH = "%scratch"
CACHE_LINE = 64  # bytes
_MOST_LOCAL = 64  # cells


@dataclass(frozen=True)
class Grid:
    """Indexed [row, column], or [cell] row by row. A cell is a number, or `count` of them."""

    address: str
    element: str = REAL
    count: int = 0
    columns: Any = 1

    def __str__(self) -> str:
        return f"ptr {self.address}"

    @property
    def _kind(self) -> str:
        return kind_of(self.element, self.count)

    def at(self, *place: Index) -> "Grid":
        """The part that begins at this cell."""
        address = self.address
        for offset in place if len(place) == 1 else (place[0] * self.columns, place[1]):
            if isinstance(offset, Value) or offset:
                step = f"{self._kind}, ptr {address}, {converted(offset, INTEGER, 0)}"
                address = listing().assign(f"getelementptr {step}")
        return replace(self, address=address)

    def viewed(self, count: int, columns: Index = 1) -> "Grid":
        """The same memory, in cells of another size."""
        return replace(self, count=count, columns=columns)

    def as_lanes(self, columns: Index = 1) -> "Grid":
        return self.viewed(listing().cpu.lanes, columns)

    def as_singles(self) -> "Grid":
        """Cells of lanes, as twice as many numbers in single precision."""
        return replace(self, element=SINGLE, count=2 * self.count)

    def like(self, other: "Grid") -> "Grid":
        """In the cells of a grid whose cells are as large."""
        return replace(self, element=other.element, count=other.count)

    def __getitem__(self, place: Any) -> Any:
        cell = self.at(*place) if isinstance(place, tuple) else self.at(place)
        name = listing().assign(f"load {self._kind}, {cell}, align 8")
        return Value(name, self.element, self.count)

    def __setitem__(self, place: Any, value: Any) -> None:
        cell = self.at(*place) if isinstance(place, tuple) else self.at(place)
        listing().write(f"store {converted(value, self.element, self.count)}, {cell}, align 8")


def scratch(rows: int, columns: int) -> Grid:
    """Uninitialised lanes, in memory that the caller provides."""
    current = listing()
    grid = Grid(SCRATCH).at(current.scratch_numbers).as_lanes(columns)
    current.scratch_numbers += rows * columns * current.cpu.lanes
    return grid


def local(rows: int, columns: int) -> Grid:
    """Lanes that LLVM keeps in registers if they are few, and no index waits for run time."""
    if rows * columns > _MOST_LOCAL:
        return scratch(rows, columns)
    lanes = listing().cpu.lanes
    cells = f"[{rows * columns} x {kind_of(REAL, lanes)}]"
    return Grid(listing().on_stack(cells), REAL, lanes, columns)


def prefetch(grid: Grid, lines: Iterable[int]) -> None:
    """Start to bring these lines from the grid's start into the cache. They need not exist."""
    listing().declare("void @llvm.prefetch.p0(ptr, i32, i32, i32)")
    for at in lines:
        line = Grid(grid.address).at(at * CACHE_LINE // 8)
        listing().write(f"call void @llvm.prefetch.p0({line}, i32 0, i32 3, i32 1)")


def _own_places(grid: Grid, places: Words) -> tuple[Grid, list[Value]]:
    if grid.count:
        grid, places = grid.viewed(0), places * grid.count + lane_numbers()
    return grid, [lane_of(places, lane) for lane in range(places.count)]


def read_each(grid: Grid, places: Words) -> Any:
    """grid[place], with another place in each lane."""
    numbers, own = _own_places(grid, places)
    return vector_of([numbers[place] for place in own])


def add_each(grid: Grid, places: Words, amounts: Value) -> None:
    """grid[place] += amount, with another place in each lane."""
    numbers, own = _own_places(grid, places)
    for lane, place in enumerate(own):
        numbers[place] += lane_of(amounts, lane)
