"""Whether a term's contrast within clusters differs from its contrast between them.

The cluster means of the columns that vary both ways are added to the model. A column's own
coefficient is then its contrast within clusters, and its mean's is the contrast between less that.
"""

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from mwcr_dask.arrays import Array, as_run
from mwcr_dask.design.clusters import Sampling
from mwcr_dask.design.design import Design, extended
from mwcr_dask.errors import InputError
from mwcr_dask.models.base import Model, Solution, Widened
from mwcr_dask.variances.influence import influence_of, jackknife

LARGEST_MOVE = 2.0  # reported standard errors
LEVEL = 0.01  # shared among the columns that are checked
_SMALL = 100_000  # cells of a design, up to which a refit costs little
_AFFORDABLE = 2e10  # multiplications
_ENOUGH_CLUSTERS = 30  # behind a test, for one step and its sandwich to stand for a refit
_COLLINEAR = 1e-8


@dataclass(frozen=True)
class WithinBetween:
    """For each column that varies both ways. After one step, the standard errors are unknown."""

    terms: list[str]
    within: Array
    between: Array
    pvalues: Array  # that the two are equal
    within_errors: Array | None = None
    between_errors: Array | None = None

    @property
    def is_refit(self) -> bool:
        return self.within_errors is not None

    def marked(self, reported: Array, errors: Array) -> np.ndarray:
        """From the coefficients of these columns in the fit, and their standard errors."""
        is_far = np.abs(self.within - reported) > LARGEST_MOVE * errors
        return is_far & (self.pvalues < LEVEL / max(len(self.terms), 1))

    def to_record(self) -> dict[str, Any]:
        return vars(self)

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "WithinBetween":
        arrays: Any = {name: one if one is None else np.array(one) for name, one in record.items()}
        return cls(**arrays | {"terms": record["terms"]})


def _independent(schur: Array, least: Array) -> NDArray[np.int64]:
    """In order, the columns that are no combination of earlier ones: a Cholesky that skips."""
    rest, kept = schur.copy(), []
    for at in range(len(rest)):
        if rest[at, at] > least[at]:
            kept.append(at)
            rest -= np.outer(rest[at], rest[at] / rest[at, at])
    return np.array(kept, np.int64)


def _by_rows(design: Design, means: Array) -> Widened:
    """For a model that cannot widen itself. It tells only which means are collinear."""
    columns = means[design.clusters.numbers]
    return Widened(means * np.nan, columns.T @ design.basis.columns, columns.T @ columns)


@dataclass(frozen=True)
class _Means:
    """Those that are added, each scaled by its column's spread."""

    terms: list[str]
    places: list[int]  # of their columns' coefficients
    values: Array
    spreads: Array


def _one_step(solution: Solution, added: Widened, means: _Means) -> tuple[WithinBetween, Array]:
    """With the number of clusters that each test rests on, in effect."""
    pull = np.linalg.solve(solution.information, added.across.T)
    changes = (-pull.T @ solution.scores.T).T  # each column in one piece, as in `added`
    changes += added.scores
    changes = (np.linalg.inv(added.own - added.across @ pull).T @ changes.T).T
    step = np.ones(len(changes)) @ changes
    within = solution.transform[means.places] @ (solution.beta - pull @ step)
    changes -= step / len(changes)
    squares = np.square(changes, out=changes)
    variances = np.ones(len(changes)) @ squares
    pvalues = 2 * special.stdtr(len(changes) - 1, -np.abs(step) / np.sqrt(variances))
    found = WithinBetween(means.terms, within, within + step / means.spreads, pvalues)
    return found, variances**2 / np.einsum("ia,ia->a", squares, squares)


def _refit(design: Design, model: Model, sampling: Sampling, means: _Means) -> WithinBetween:
    names, count = [f"cluster_mean({term})" for term in means.terms], len(means.terms)
    basis = extended(design.basis, names, means.values[design.clusters.numbers])
    fit = influence_of(model.solve(replace(design, basis=basis), sampling))
    own, added = fit.transform[means.places], fit.transform[-count:] / means.spreads[:, None]
    rows = np.vstack([own, own + added, added])
    within, between, difference = (rows @ fit.center).reshape(3, count)
    errors = np.sqrt(np.diag(jackknife(rows @ fit.changes.T))).reshape(3, count)
    pvalues = 2 * special.stdtr(len(fit.changes) - 1, -np.abs(difference) / errors[2])
    # One cluster alone gives no standard error that could be trusted.
    pvalues[fit.rests_on_one_cluster[-count:]] = np.nan
    return WithinBetween(means.terms, within, between, pvalues, errors[0], errors[1])


def within_and_between(
    design: Design, model: Model, sampling: Sampling, independent: Solution, refit: bool = False
) -> WithinBetween:
    """A large fit takes one Newton step, unless `refit` or too few clusters decide a test."""
    (n, p), variation = independent.scores.shape, design.variation
    nothing = WithinBetween([], *np.zeros((5, 0)))
    if not len(columns := np.flatnonzero(variation.is_within)):
        return nothing
    spreads = np.sqrt(variation.squares[columns] / len(design.y))
    values = design.cluster_means()[:, as_run(columns)] / spreads
    if independent.widened is None:
        added, information = _by_rows(design, values), np.eye(design.p)
    else:
        added, information = independent.widened(values), independent.information
    schur = added.own - added.across @ np.linalg.solve(information, added.across.T)
    least = _COLLINEAR * np.maximum(added.own.diagonal(), information.diagonal().mean())
    differ = np.ptp(values, axis=0) > _COLLINEAR
    if not len(kept := _independent(schur, np.where(differ, least, np.inf))):
        return nothing
    if n <= p + len(kept) + 1:
        raise InputError(
            f"There are too few clusters to tell within from between: {n}, for {p} coefficients "
            f"and {len(kept)} means. Remove terms."
        )
    terms = [design.basis.terms[at] for at in columns[kept]]
    places = list(map(model.terms(design).index, terms))
    means = _Means(terms, places, values[:, as_run(kept)], spreads[kept])
    if refit or design.basis.columns.size <= _SMALL or independent.widened is None:
        return _refit(design, model, sampling, means)
    added = Widened(
        added.scores[:, as_run(kept)], added.across[kept], added.own[np.ix_(kept, kept)]
    )
    found, resting_on = _one_step(independent, added, means)
    doubtful = (found.pvalues < 5 * LEVEL / len(kept)) & (resting_on < _ENOUGH_CLUSTERS)
    width = p + len(kept)
    if doubtful.any() and (n * width + len(design.y)) * width**2 < _AFFORDABLE:
        return _refit(design, model, sampling, means)
    return replace(found, pvalues=np.where(doubtful, np.nan, found.pvalues))


def check_within(
    design: Design, model: Model, sampling: Sampling, independent: Solution
) -> WithinBetween | None:
    """None where the wider model has no estimate. A check never makes a fit fail."""
    failures = (InputError, np.linalg.LinAlgError, ArithmeticError, MemoryError)
    with contextlib.suppress(*failures), np.errstate(all="ignore"):
        return within_and_between(design, model, sampling, independent)
    return None
