"""Rows sorted into clusters, and the chance that a row or a pair of rows is drawn."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from mwcr_dask.arrays import Array
from mwcr_dask.checks import listing
from mwcr_dask.data.rows import describe_rows, is_text
from mwcr_dask.errors import InputError
from mwcr_dask.parallel import blocks_of, for_each

TIMED = ("ar1", "unstructured")  # the working correlations that need each row's time
MOST_WAVES = 50
_WORTH_A_CALL = 4096  # rows of one column


class Block(NamedTuple):
    """Consecutive clusters, whose rows fit the CPU's cache. Rows lie along an array's last axis."""

    clusters: slice
    rows: slice
    starts: NDArray[np.int64]  # among its own rows, with their number last
    repeats: NDArray[np.int64] | None

    def repeated(self, values: Array) -> Array:
        return values if self.repeats is None else values * self.repeats

    def sums(self, values: Array) -> Array:
        count, rows = len(self.starts) - 1, self.starts[-1]
        if count < 1000 or rows > 6 * count:  # in one dimension, or it would keep Python's lock
            if not values.flags.c_contiguous and values.ndim == 2 and rows > _WORTH_A_CALL:
                return np.array([np.add.reduceat(one, self.starts[:-1]) for one in values])
            starts = np.arange(0, values.size, rows)[:, None] + self.starts[:-1]
            return np.add.reduceat(values.ravel(), starts.ravel()).reshape(*values.shape[:-1], -1)
        # reduceat pays for each cluster of each column.
        return (sparse.csr_array((np.ones(rows), np.arange(rows), self.starts)) @ values.T).T

    def by_row(self, of_all_clusters: Array) -> Array:
        return np.repeat(of_all_clusters[self.clusters], self.starts[1:] - self.starts[:-1], axis=0)


@dataclass(frozen=True)
class Clusters:
    """Clusters in order of first appearance; their rows in order of time, or else as they came."""

    starts: NDArray[np.int64]  # cluster i owns sorted rows starts[i] to starts[i + 1] - 1
    positions: NDArray[np.int64]  # of each sorted row in the user's data
    repeats: NDArray[np.int64] | None = None  # for events out of trials: what each row stands for

    @property
    def count(self) -> int:
        return len(self.starts) - 1

    @property
    def lengths(self) -> NDArray[np.int64]:
        """The rows that are stored."""
        return np.diff(self.starts)

    @property
    def numbers(self) -> NDArray[np.int64]:
        """Of each stored row's cluster."""
        return np.repeat(np.arange(self.count), self.lengths)

    @property
    def expanded_starts(self) -> NDArray[np.int64]:
        """The starts if every repeat were a row of its own. Draws are made among those rows."""
        if self.repeats is None:
            return self.starts
        return np.concatenate([[0], self._ends[self.starts[1:] - 1]])

    @property
    def sizes(self) -> NDArray[np.int64]:
        return np.diff(self.expanded_starts)

    @cached_property
    def _ends(self) -> NDArray[np.int64]:
        assert self.repeats is not None
        return np.cumsum(self.repeats)

    def stored(self, expanded: NDArray[np.int64]) -> NDArray[np.int64]:
        """The stored rows that stand for these expanded ones."""
        return expanded if self.repeats is None else self._ends.searchsorted(expanded, "right")

    def repeated(self, values: NDArray[Any]) -> Array:
        return values if self.repeats is None else (values.T * self.repeats).T

    def totals(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.add.reduceat(self.repeated(values), self.starts[:-1], axis=0)

    def totals_of(self, terms: Callable[[slice], Any], width: int) -> Array:
        """As `totals`, in little memory. For a slice of the rows, `terms` gives width x rows."""
        result = np.empty((self.count, width), order="F")  # which is quicker to scale by cluster

        def of_block(block: Block) -> None:
            result[block.clusters] = block.sums(block.repeated(np.asarray(terms(block.rows)))).T

        for_each(of_block, self.blocks(max(width, 4)))
        return result

    def products(self, columns: Array, *factors: Array) -> Array:
        """The totals of each column times the factors, which have a value for each row."""

        def terms(rows: slice) -> Array:
            by_column = columns[rows].T
            return by_column * math.prod(one[rows] for one in factors) if factors else by_column

        return self.totals_of(terms, columns.shape[1])

    def blocks(self, width: int, most_clusters: int | None = None) -> list[Block]:
        """For rows of so many numbers."""
        firsts = self.starts.searchsorted([one.start for one in blocks_of(self.starts[-1], width)])
        bounds = {*firsts.tolist(), *range(0, self.count, most_clusters or self.count), self.count}
        found = []
        for first, after in itertools.pairwise(sorted(bounds)):
            starts = self.starts[first : after + 1]
            rows = slice(starts[0], starts[-1])
            repeats = None if self.repeats is None else self.repeats[rows]
            found.append(Block(slice(first, after), rows, starts - starts[0], repeats))
        return found


def _runs(labels: pd.Series) -> NDArray[np.int64] | None:
    """The clusters' starts, if the ids are numbers and each one's rows lie together already."""
    if not isinstance(labels.dtype, np.dtype) or labels.dtype.kind not in "iuf":
        return None
    ids = labels.to_numpy()
    starts = np.flatnonzero(np.concatenate([[True], ids[1:] != ids[:-1]]))
    if 2 * len(starts) > len(ids) or not pd.Index(ids[starts]).is_unique:
        return None
    return np.append(starts, len(ids))


def sort_rows(
    labels: pd.Series, time: NDArray[np.float64] | None
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The clusters' starts, and the order of the rows."""
    if time is None and (runs := _runs(labels)) is not None:
        return runs, np.arange(len(labels))
    numbers = pd.factorize(labels)[0]
    if time is None:  # a stable sort, but in the CPU's vector instructions
        order = np.sort(numbers * len(numbers) + np.arange(len(numbers))) % len(numbers)
    else:
        order = np.lexsort((time, numbers))
    return np.concatenate([[0], np.cumsum(np.bincount(numbers))]), order


def in_small_clusters(
    labels: pd.Series, per_cluster: int, policy: str, trials: NDArray[np.int64] | None
) -> NDArray[np.bool_]:
    numbers, names = pd.factorize(labels)
    sizes = np.bincount(numbers, trials).astype(np.int64)
    small = sizes < per_cluster
    if small.all():
        raise InputError(
            f"No cluster has per_cluster={per_cluster} rows: the largest has {sizes.max()}. "
            f"Lower per_cluster, and check that {labels.name!r} is the column of cluster ids."
        )
    if small.any() and policy == "error":
        shown = [f"{name:g}" if isinstance(name, float) else name for name in names[small][:6]]
        raise InputError(
            f"{small.sum():,} of {len(sizes):,} clusters have fewer than per_cluster={per_cluster} "
            f"rows ({labels.name} {listing(shown)}). Lower per_cluster, or pass "
            'small_clusters="drop", which changes the population that is described.'
        )
    return small[numbers]


def time_as_numbers(column: pd.Series, corr: str) -> NDArray[np.float64]:
    """Dates become days, and the levels of a factor 0, 1, 2, …"""
    if column.dtype.kind in "mM":
        return ((column - column.min()) / pd.Timedelta(days=1)).to_numpy(np.float64)
    if not is_text(column):
        return column.to_numpy(np.float64)
    factor: Any = column.astype("category").cat
    if factor.categories.dtype.kind in "iuf":
        return column.to_numpy(np.float64)
    if corr == "ar1" and not factor.ordered:
        raise InputError(
            f"The time column {column.name!r} holds text ({listing(factor.categories, 3)}), so its "
            "lags are unknown. Give numbers, dates or an ordered categorical. For a file's dates "
            "in an unusual form, set date_format (--date-format)."
        )
    return factor.codes.to_numpy(np.float64)


def check_times(time: NDArray[np.float64], clusters: Clusters, name: str, corr: str) -> None:
    if not np.isfinite(time).all():
        rows = describe_rows(clusters.positions[~np.isfinite(time)])
        raise InputError(f"The time {name!r} is infinite in {rows}. Correct or drop them.")
    tied = np.diff(time) == 0
    tied[clusters.starts[1:-1] - 1] = False
    if tied.any():
        first = np.flatnonzero(tied)[0]
        raise InputError(
            f"Times are tied: {name!r} repeats within a cluster in {tied.sum():,} place(s), first "
            f"in {describe_rows(clusters.positions[first : first + 2])}. corr={corr!r} needs "
            'distinct times. Remove the duplicates, or use corr="exchangeable".'
        )
    if corr == "unstructured" and (waves := len(np.unique(time))) > MOST_WAVES:
        raise InputError(
            f"{name!r} has {waves:,} distinct values, and corr='unstructured' estimates a "
            f"correlation for each pair of at most {MOST_WAVES}. Use a visit number as the time, "
            'or corr="ar1".'
        )


@dataclass(frozen=True)
class Sampling:
    """drawn[i] of cluster i's rows are drawn without replacement."""

    clusters: Clusters
    drawn: NDArray[np.int64]

    @classmethod
    def of(cls, clusters: Clusters, per_cluster: int | None) -> "Sampling":
        sizes = clusters.sizes
        return cls(clusters, sizes if per_cluster is None else np.full_like(sizes, per_cluster))

    @cached_property
    def row_chance(self) -> Array:
        return self.drawn / self.clusters.sizes

    @cached_property
    def pair_chance(self) -> Array:
        return self.row_chance * (self.drawn - 1) / np.maximum(self.clusters.sizes - 1, 1)

    def by_row(self, by_cluster: Array) -> Array:
        return np.repeat(by_cluster, self.clusters.lengths)
