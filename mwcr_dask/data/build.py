"""From a request and its frame to a design."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import InputError
from . import outcome
from .basis import orthonormalise
from .clusters import Clusters, check_times, sort_rows, time_as_numbers
from .design import Design, fingerprint
from .encoding import Encoder, encode, evaluate, inspect_terms, missing_rows
from .model import Model
from .options import one_of
from .request import Request, Roles
from .selection import Selection

_MOST_ROUNDS = 4


@dataclass(frozen=True)
class Built:
    design: Design
    request: Request
    encoder: Encoder
    roles: dict[str, Any]  # the columns' names
    fingerprint: str
    positive_level: str | None
    n_dropped_rows: int
    dropped: list[str]  # what was left out, in words


def _made_missing(request: Request, selection: Selection) -> dict[str, NDArray[np.bool_]]:
    frame, rows = request.prepare(selection.frame, request.columns), selection.positions
    missing = inspect_terms(request.terms, frame, request.context, rows)
    for factor in (request.outcome, *request.shifts.values()):
        values = evaluate(factor, frame, request.context)
        missing[factor.expr] = missing_rows(factor.expr, values, rows)
    return missing


def select_rows(
    requests: Sequence[Request], frame: pd.DataFrame, roles: Roles, per_cluster: int, policy: str
) -> Selection:
    """The rows that are complete for all requests, in clusters that are large enough."""
    policy, names = one_of("small_clusters", policy, ("error", "drop")), roles.names()
    used = [names["groups"], names["time"], *(name for one in requests for name in one.columns)]
    selection = Selection(frame, names["groups"])
    # Raw values go first: a transform such as I(x > 0) would hide that they are missing.
    selection.drop_missing({name: frame[name].isna().to_numpy() for name in used if name})
    for _ in range(_MOST_ROUNDS):
        dropped = [selection.drop_missing(_made_missing(one, selection)) for one in requests]
        if not selection.drop_small(per_cluster, policy) and not any(dropped):
            return selection
    raise InputError(
        "A transform in the formula makes new missing values whenever rows are dropped, as "
        "log(center(x)) does. Add the transformed column to the data instead."
    )


def build(request: Request, selection: Selection, roles: Roles, model: Model, total: int) -> Built:
    """`total` is the number of rows before any were dropped."""
    names, rows = roles.names(), selection.positions
    frame = request.prepare(selection.frame, request.columns)
    name = request.outcome.expr
    y, level = outcome.as_numbers(name, evaluate(request.outcome, frame, request.context))
    outcome.check_range(name, y, model, rows)
    offset = request.offset(frame, rows)
    time = time_as_numbers(selection.frame[names["time"]], model.corr) if names["time"] else None

    starts, order = sort_rows(selection.frame[names["groups"]], time)
    clusters = Clusters(starts, rows[order])
    if time is not None and model.uses_time:
        check_times(time[order], clusters, names["time"], model.corr)
    terms, matrix, encoder = encode(request.terms, frame, request.context, order)
    if clusters.count <= len(terms):
        raise InputError(
            f"There are too few clusters: {clusters.count} in {names['groups']!r}, for "
            f"{len(terms)} coefficients. There must be more clusters than coefficients. "
            "Remove terms, and check that groups names the column of cluster ids."
        )
    design = Design(
        orthonormalise(terms, matrix),
        clusters,
        y[order],
        None if offset is None else offset[order],
        None if time is None else time[order],
    )
    digest = fingerprint(frame if time is None else frame.assign(**{"<time>": time}), order, starts)
    dropped = total - len(rows)
    return Built(design, request, encoder, names, digest, level, dropped, selection.report())
