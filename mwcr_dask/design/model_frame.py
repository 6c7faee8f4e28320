"""From a binding and its frame to a design."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mwcr_dask.arrays import Array, as_run
from mwcr_dask.design.binding import Binding, bind, explained_by_doubts, read_columns
from mwcr_dask.design.clusters import TIMED, Clusters, check_times, sort_rows, time_as_numbers
from mwcr_dask.design.competing import other_endings
from mwcr_dask.design.design import Design, fingerprint, orthonormalise
from mwcr_dask.design.outcome import OutcomeReader
from mwcr_dask.design.roles import ColumnRoles
from mwcr_dask.design.screening import screen, with_terms
from mwcr_dask.design.selection import Selection
from mwcr_dask.design.weights import Trials, Units, check_members, read_trials, read_weights
from mwcr_dask.errors import InputError
from mwcr_dask.formula.encoding import Encoder
from mwcr_dask.formula.tree import spell_variable
from mwcr_dask.keywords import Scope
from mwcr_dask.parallel import meanwhile

_MOST_ROUNDS = 6


@dataclass(frozen=True)
class ModelFrame:
    """The rows of an analysis as a design, with what is needed to encode other rows."""

    design: Design
    binding: Binding
    encoder: Encoder
    source: pd.DataFrame  # the rows that are used, as they were read
    order: NDArray[np.int64] | slice  # of the design's rows in `source`
    cluster_ids: pd.Series  # one for each cluster
    id_columns: pd.DataFrame  # the same, as the columns that the user named
    n_units: int | None  # the subgroups or the members
    given_weights: Array | None  # before they were scaled
    fingerprint: str
    positive_level: str | None
    n_dropped_rows: int
    dropped: list[str]  # what was left out, in words
    other_endings: str | None  # of a time to an event, in words

    @property
    def formula_terms(self) -> dict[str, str]:
        """By column of the design, the term of the formula that it comes from."""
        return {
            self.design.basis.terms[at]: ":".join(map(spell_variable, term))
            for term, columns in zip(self.encoder.terms, self.encoder.term_columns, strict=True)
            for at in columns
        }

    @property
    def covariates(self) -> pd.DataFrame:
        """The columns that the terms and offsets read, in the design's order."""
        columns = self.binding.prepare(self.source, self.binding.columns)
        return columns[self.binding.predictor_columns].iloc[self.order].reset_index(drop=True)


def _made_missing(binding: Binding, selection: Selection) -> dict[str, NDArray[np.bool_]]:
    return binding.missing(binding.prepare(selection.frame, binding.columns), selection.positions)


def _trials(
    binding: Binding, values: pd.DataFrame, selection: Selection, roles: ColumnRoles
) -> Trials | None:
    """`values` are the outcome's."""
    name = roles.name("trials")
    given = name and selection.frame[name]
    return read_trials(binding.outcome_name, values, given, selection.positions)


def _drop_weightless(selection: Selection, name: str | None) -> bool:
    """A cluster without weight would still count among the degrees of freedom."""
    if name is None:
        return False
    weights = read_weights(selection.frame[name], selection.positions)
    clusters = pd.factorize(selection.ids)[0]
    void = (np.bincount(clusters, weights) == 0)[clusters]
    return selection.drop_void(void, "in clusters whose weights are all 0")


def _drop_by_size(
    binding: Binding, selection: Selection, roles: ColumnRoles, per_cluster: int, policy: str
) -> bool:
    values = binding.outcome_values(binding.prepare(selection.frame, binding.outcome_columns))
    if (trials := _trials(binding, values, selection, roles)) is None:
        return selection.drop_small(per_cluster, policy)
    return selection.drop_void(trials.total == 0, "with no trials") or selection.drop_small(
        per_cluster, policy, trials.total
    )


def select_rows(
    bindings: Sequence[Binding],
    frame: pd.DataFrame,
    roles: ColumnRoles,
    per_cluster: int,
    policy: str,
) -> Selection:
    """The rows that are complete for all bindings, in clusters that are large enough."""
    used = [roles.name("groups"), *roles.beside().values()]
    used += [name for one in bindings for name in one.columns]
    frame = frame.copy(deep=False)
    frame.attrs = {}  # pandas would copy the reader's notes at every step
    selection = Selection(frame, roles.name("groups"))
    # Raw values go first: a transform such as I(x > 0) would hide that they are missing.
    raw = {name: selection.ids if name == selection.groups else frame[name] for name in used}
    selection.drop_missing({name: column.isna().to_numpy() for name, column in raw.items()})
    for _ in range(_MOST_ROUNDS):
        dropped = [selection.drop_missing(_made_missing(one, selection)) for one in bindings]
        dropped.append(_drop_weightless(selection, roles.name("weights")))
        dropped += [_drop_by_size(one, selection, roles, per_cluster, policy) for one in bindings]
        if not any(dropped):
            return selection
    raise InputError(
        "A transform in the formula makes new missing values whenever rows are dropped, as "
        "log(center(x)) does. Add the transformed column to the data instead."
    )


def _weights(
    clusters: Clusters, given: Array | None, units: Units | None, by_cluster: bool
) -> Array | None:
    """With a mean of 1. A fit by cluster divides them by the size, as it draws rows."""
    weights = given
    if units is not None:
        own = units.weights(by_cluster) * (clusters.sizes[clusters.numbers] if by_cluster else 1)
        weights = own if given is None else own * given
    if weights is None or (given is None and np.ptp(weights) == 0):
        return None
    return weights * (clusters.sizes.sum() / clusters.repeated(weights).sum())


def _check_clusters(count: int, p: int, groups: str) -> None:
    if count <= p:
        raise InputError(
            f"There are too few clusters: {count} in {groups!r}, for "
            f"{p} coefficients. There must be more clusters than coefficients. "
            "Remove terms, and check that groups names the column of cluster ids. In the place of "
            "an effect of each cluster, add cluster_mean(x) for each term x."
        )


def build(
    binding: Binding,
    selection: Selection,
    roles: ColumnRoles,
    read_outcome: OutcomeReader,
    corr: str,
    total: int,
) -> ModelFrame:
    """`total` is the number of rows before any were dropped."""
    rows = selection.positions
    frame = binding.prepare(selection.frame, binding.columns)
    offset = binding.offset(frame, rows)
    time = (
        time_as_numbers(selection.frame[roles.name("time")], corr) if roles.name("time") else None
    )
    starts, order = sort_rows(selection.ids, time)
    values = binding.outcome_values(frame)
    if (trials := _trials(binding, values, selection, roles)) is None:
        outcome = read_outcome(binding.outcome_name, values, rows)
        run = as_run(order)
        clusters, y = Clusters(starts, rows[run]), np.array(outcome.y[run])
    elif corr in TIMED:
        raise InputError(
            f"The trials of a row share one time, and corr={corr!r} needs distinct times. "
            'Use corr="exchangeable" or "independence".'
        )
    else:
        source, y, repeats = Trials(trials.events[order], trials.total[order]).split()
        order = order[source]
        clusters = Clusters(source.searchsorted(starts), rows[order], repeats)
        outcome = read_outcome(binding.outcome_name, pd.DataFrame({"y": y}), rows[order])
    if time is not None and corr in TIMED:
        check_times(time[order], clusters, roles.name("time"), corr)
    beside = {role: selection.frame[name] for role, name in roles.beside().items()}
    beside |= {} if time is None else {"time": pd.Series(time)}
    hashed = frame.assign(**{f"<{role}>": one for role, one in beside.items()})
    with meanwhile(lambda: fingerprint(hashed, order, clusters.starts), hashed.size) as hashing:
        terms, matrix, encoder = binding.encode(frame, order)
        _check_clusters(clusters.count, len(terms), roles.name("groups"))
        basis, digest = orthonormalise(terms, matrix), hashing()
    given_weights = units = None
    if roles.name("weights"):
        given_weights = read_weights(selection.frame[roles.name("weights")], rows)[order]
    if role := roles.units():
        labels = selection.frame[roles.name(role)].iloc[order]
        units = Units.of(role, clusters.numbers, labels, clusters.repeats)
        if role == "members" and y.ndim == 2:
            check_members(units, y, roles.name(role), clusters.positions)
    design = Design(
        basis,
        clusters,
        y,
        None if offset is None else offset[order],
        None if time is None else time[order],
        _weights(clusters, given_weights, units, by_cluster=True),
        strata=None if (strata := binding.strata(frame)) is None else strata[order],
        levels=outcome.levels,
    )
    if units is not None:
        by_row = _weights(clusters, given_weights, units, by_cluster=False)
        if units.role == "members":
            shares = (1 if given_weights is None else given_weights) / units.rows
            design = replace(design, weights_in_means=shares)
        design = replace(design, for_gee=replace(design, weights=by_row))
    dropped, firsts = total - len(rows), selection.frame.iloc[order[clusters.starts[:-1]]]
    return ModelFrame(
        design,
        binding,
        encoder,
        selection.frame,
        as_run(order),
        firsts[roles.name("groups")],
        firsts[roles.id_columns(firsts)],
        None if units is None else units.count,
        given_weights,
        digest,
        outcome.positive_level,
        dropped,
        selection.report() + encoder.remarks,
        other_endings(binding, frame, values),
    )


def model_frames(
    formulas: Sequence[str],
    data: Any,
    roles: ColumnRoles,
    scope: Scope,
    read_outcome: OutcomeReader,
    *,
    per_cluster: int = 1,
    small_clusters: str = "error",
    corr: str = "independence",
    max_correlation: float | None = None,
) -> tuple[list[ModelFrame], list[str]]:
    """One for each formula, all on the same rows; and the terms that were screened out."""
    frame, gone = read_columns(formulas, data, roles), list[str]()
    bindings = [bind(formula, frame, roles, scope) for formula in formulas]
    with explained_by_doubts(bindings):
        selection = select_rows(bindings, frame, roles, per_cluster, small_clusters)
        if max_correlation is not None:
            terms, gone = screen(bindings[0], selection, max_correlation)
            bindings = [with_terms(binding, terms) for binding in bindings]
        built = [build(one, selection, roles, read_outcome, corr, len(frame)) for one in bindings]
    return built, gone
