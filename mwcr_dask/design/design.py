"""The design: everything that the estimators know of the data, on orthonormal columns."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import linalg

from mwcr_dask.arrays import Array, as_run
from mwcr_dask.checks import listing
from mwcr_dask.data.rows import is_text
from mwcr_dask.design.clusters import Clusters, Sampling
from mwcr_dask.errors import InputError
from mwcr_dask.parallel import blocks_of, for_each, in_order, total

_NO_VARIATION = 1e-10  # of a sum of squares
# Condition numbers of X'X, with columns of length 1. Cholesky's way loses that factor of accuracy.
_WORTH_CHOLESKY, _ACCURATE = 1e8, 5e3
_ROUNDING = 1e-12  # relative to the columns that would have to cancel


@dataclass(frozen=True)
class Basis:
    terms: tuple[str, ...]
    columns: NDArray[np.float64]  # the design matrix times `transform`
    transform: NDArray[np.float64]
    spreads: NDArray[np.float64]  # the standard deviation of each of the design's columns

    @cached_property
    def to_centred(self) -> Array:
        """From `columns` back to the design's, less their means if there is an intercept."""
        back = linalg.solve_triangular(self.transform, np.eye(len(self.terms)))
        if self.terms[0] == "Intercept":
            back[0] = 0.0
        return back

    def terms_along(self, direction: NDArray[np.float64]) -> list[str]:
        """The terms that a direction in this basis chiefly moves, most first."""
        weights = np.abs(self.transform @ direction) * self.spreads
        moved = weights > max(0.2 * weights.max(), 1e-6 / np.sqrt(len(self.columns)))
        chosen = [at for at in np.argsort(-weights, kind="stable") if moved[at]]
        return [self.terms[at] for at in chosen or [int(np.argmin(self.spreads))]]


def orthonormalise(terms: Sequence[str], matrix: NDArray[np.float64]) -> Basis:
    """Overwrites `matrix`. Cholesky's way reads it two to four times, however wide it is."""
    blocks = blocks_of(*matrix.shape)

    def products(rows: slice) -> Array:
        own = np.asfortranarray(matrix[rows])
        return np.vstack([np.dot(own.T, own), np.dot(np.ones(len(own)), own)])

    with np.errstate(all="ignore"):
        sums = total(products, blocks)
        gram, means, norms = sums[:-1], sums[-1] / len(matrix), np.sqrt(np.diag(sums))
        scaled = gram / norms / norms[:, None]
    if not (np.isfinite(scaled).all() and norms.min() > 1e-100):
        return _gram_schmidt(terms, matrix)
    least, most = np.linalg.eigvalsh(scaled)[[0, -1]]
    if least * _WORTH_CHOLESKY < most:
        return _gram_schmidt(terms, matrix)
    squares = np.diag(gram) / len(matrix)
    spreads = np.sqrt(np.where(squares - means**2 > _ROUNDING * squares, squares - means**2, 0.0))
    transform = _whiten(matrix, gram)
    if least * _ACCURATE < most:
        transform = transform @ _whiten(matrix, total(products, blocks)[:-1])
    return Basis(tuple(terms), matrix, transform, spreads)


def _whiten(matrix: Array, gram: Array) -> Array:
    """Multiplies `matrix` by the triangle that it returns."""
    norms = np.sqrt(np.diag(gram))
    root = np.linalg.cholesky(gram / norms / norms[:, None])
    transform = np.triu(np.linalg.inv(root.T)) / norms[:, None]

    def of_block(rows: slice) -> None:
        matrix[rows] = (transform.T @ matrix[rows].T).T

    for_each(of_block, blocks_of(*matrix.shape))
    return transform


def _gram_schmidt(terms: Sequence[str], matrix: NDArray[np.float64]) -> Basis:
    """For columns that are nearly collinear. It removes a large mean exactly, as a QR would not."""
    p = len(terms)
    transform, norms, spreads = np.eye(p), np.zeros(p), np.zeros(p)
    for at in range(p):
        column, earlier = matrix[:, at], matrix[:, :at]
        norms[at], spreads[at] = np.sqrt(column @ column), column.std()
        if not np.isfinite(norms[at]):
            raise InputError(f"The term {terms[at]} is too large to compute with. Rescale it.")
        # The first column, usually the intercept, goes alone: that subtraction does not round.
        for block in (earlier[:, :1], earlier, earlier) if at else ():
            overlap = column @ block
            column -= block @ overlap
            transform[:, at] -= transform[:, : len(overlap)] @ overlap
        length, cancelled = np.sqrt(column @ column), np.abs(transform[:, at]) * norms
        if length <= _ROUNDING * cancelled.sum():
            raise _collinear(terms, at, cancelled)
        column /= length
        transform[:, at] /= length
    return Basis(tuple(terms), matrix, transform, spreads)


def extended(basis: Basis, terms: Sequence[str], columns: Array) -> Basis:
    """With further columns of the design after its own."""
    wider = orthonormalise(
        [*basis.terms, *terms], np.asfortranarray(np.hstack([basis.columns, columns]))
    )
    transform = linalg.block_diag(basis.transform, np.eye(len(terms))) @ wider.transform
    return replace(
        wider, transform=transform, spreads=np.append(basis.spreads, columns.std(axis=0))
    )


def _collinear(terms: Sequence[str], at: int, cancelled: NDArray[np.float64]) -> InputError:
    if not cancelled[at]:
        return InputError(
            f"The term {terms[at]} is 0 in every row used, as an empty cell of an interaction is. "
            "Remove it from the formula, or merge levels."
        )
    partners = [terms[other] for other in range(at) if cancelled[other] > 1e-9 * cancelled[at]]
    return InputError(
        f"The terms are collinear: in the rows used, {terms[at]} is a linear combination of "
        f"{listing(partners, 10)}. Remove one of them from the formula."
    )


class Variation(NamedTuple):
    """Of each of the design's columns, centred if there is an intercept."""

    is_within: NDArray[np.bool_]  # whether it varies within any cluster
    squares: Array  # its sum of squares


@dataclass(frozen=True)
class Design:
    """Its arrays hold the rows in the order of `clusters`."""

    basis: Basis
    clusters: Clusters
    y: NDArray[np.float64]
    offset: NDArray[np.float64] | None = None  # with the log of the exposure
    time: NDArray[np.float64] | None = None
    weights: NDArray[np.float64] | None = None  # the user's, scaled to a mean of 1
    strata: NDArray[np.int64] | None = None  # numbered from 0
    levels: tuple[str, ...] = ()  # the names of a graded outcome's values 0, 1, …
    weights_in_means: NDArray[np.float64] | None = None  # in a cluster's mean, if not `weights`
    for_gee: "Design | None" = None  # where subgroups or members weigh a fit to all rows otherwise

    @property
    def p(self) -> int:
        return len(self.basis.terms)

    def weighted_for(self, per_cluster: int | None) -> "Design":
        return self.for_gee if per_cluster is None and self.for_gee is not None else self

    @cached_property
    def column_totals(self) -> Array:
        """Of the basis, over each cluster's rows as they are stored."""
        return replace(self.clusters, repeats=None).products(self.basis.columns)

    @cached_property
    def variation(self) -> "Variation":
        """From the clusters' totals alone, since the basis has unit sums of squares."""
        totals, back = self.column_totals, self.basis.to_centred
        between = (back * ((totals.T / self.clusters.lengths) @ totals @ back)).sum(axis=0)
        squares = (back**2).sum(axis=0)
        return Variation(squares - between > _NO_VARIATION * squares, squares)

    def cluster_means(self) -> Array:
        """Of each column, as cluster_mean has them; but centred if there is an intercept."""
        weights = self.weights if self.weights_in_means is None else self.weights_in_means
        if weights is not None:
            sums = self.clusters.products(self.basis.columns, weights)
        elif self.clusters.repeats is not None:
            sums = self.clusters.products(self.basis.columns)
        else:
            sums = self.column_totals
        means = (self.basis.to_centred.T @ sums.T).T
        means /= (self.clusters.sizes if weights is None else self.clusters.totals(weights))[
            :, None
        ]
        return means

    def row_weights(self, sampling: Sampling) -> Array:
        """Each row's weight in a closed form under independence."""
        chances = self.clusters.repeated(sampling.by_row(sampling.row_chance))
        return chances if self.weights is None else chances * self.weights

    def of_rows(self, rows: NDArray[np.int64], basis: Basis, clusters: Clusters) -> "Design":
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays: dict[str, Any] = {
            name: one[rows] for name, one in given.items() if isinstance(one, np.ndarray)
        }
        return replace(self, basis=basis, clusters=clusters, **arrays)


def fingerprint(frame: pd.DataFrame, order: NDArray[np.int64], starts: NDArray[np.int64]) -> str:
    """A hash of values as they were read. Transforms are left out: their last bits vary by CPU."""
    digest = hashlib.sha256(starts.astype("<i8").tobytes())
    picks = [as_run(order[rows]) for rows in blocks_of(len(order), 4)]
    for name in sorted(frame.columns, key=str):
        digest.update(repr(name).encode())
        for piece in in_order(partial(_hashed, _as_numbers(frame[name])), picks):
            digest.update(piece)
    return digest.hexdigest()


def _as_numbers(column: pd.Series) -> NDArray[Any]:
    if column.dtype.kind in "mM":
        column = (column - column.min()) / pd.Timedelta(days=1)
    if not is_text(column):
        return column.to_numpy("<f8")
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.hasnans:
        each = pd.Categorical.from_codes(np.arange(len(column.cat.categories)), dtype=column.dtype)
        return _hashes(pd.Series(each))[column.cat.codes.to_numpy()]
    codes, distinct = pd.factorize(column)
    if distinct.inferred_type == "string" and codes.min() >= 0:  # equal numbers may be spelt apart
        return _hashes(pd.Series(distinct))[codes]
    return _hashes(column)


def _hashes(text: pd.Series) -> NDArray[np.uint64]:
    return pd.util.hash_array(text.astype(str).to_numpy(object)).astype("<u8")


def _hashed(values: NDArray[Any], rows: NDArray[np.int64] | slice) -> Any:
    return (values[rows] + 0).astype(values.dtype, copy=False).data  # -0.0 becomes 0.0
