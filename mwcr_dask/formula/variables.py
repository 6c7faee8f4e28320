"""The values of a formula's variables, offsets and strata on all rows."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor
from formulaic.utils.cast import as_columns
from numpy.typing import NDArray

from mwcr_dask.data.rows import describe_rows, is_text
from mwcr_dask.errors import InputError
from mwcr_dask.formula.evaluation import Evaluator, explained
from mwcr_dask.formula.factors import levels_in, with_levels
from mwcr_dask.formula.names import argument
from mwcr_dask.formula.operators import UnusableError, kind_of, unwrapped
from mwcr_dask.formula.terms import Term, term_label, variables_in
from mwcr_dask.formula.tree import Node, label, spell
from mwcr_dask.limits import LESS_DATA, MOST_COEFFICIENTS, check_memory


@dataclass(frozen=True)
class Variable:
    name: str
    table: pd.DataFrame
    is_matrix: bool  # its columns have names of their own
    metadata: Any  # Formulaic's: contrasts, and whether the columns span the intercept
    written: Mapping[Any, str] = field(default_factory=dict)  # the columns, in the formula's words

    @cached_property
    def column(self) -> pd.Series:
        """The first, which is the only one unless it is a matrix."""
        return next(iter(self.table.items()))[1]

    @property
    def is_factor(self) -> bool:
        return not self.is_matrix and is_text(self.column)

    @property
    def spans_intercept(self) -> bool:
        return self.is_factor or getattr(self.metadata, "spans_intercept", False)

    @property
    def is_logical(self) -> bool:
        return not self.is_matrix and self.column.dtype.kind == "b"

    @property
    def width(self) -> int:
        return sum(one.nunique() if is_text(one) else 1 for _, one in self.table.items())

    def missing(self, positions: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Where it has no value. What no model can use is refused."""
        for key, column in self.table.items():
            if column.dtype.kind in "mM":
                raise _not_a_number(self.written.get(key, self.name), column)
            if column.dtype.kind == "f" and (infinite := np.isinf(column.to_numpy())).any():
                raise InputError(
                    f"{self.name} is infinite in {describe_rows(positions[infinite])}. "
                    "Correct the values or the transform (log of 0 is -inf), or drop those rows."
                )
        return np.logical_or.reduce([one.isna().to_numpy() for _, one in self.table.items()])

    def for_formulaic(self) -> Any:
        values = dict(self.table.items()) if self.is_matrix else self.column
        return values if self.metadata is None else FactorValues(values, metadata=self.metadata)


def _not_a_number(written: str, column: pd.Series) -> InputError:
    if column.dtype.kind == "m":
        return InputError(
            f"{written} holds durations. Turn it into a number: as.numeric({written}) gives days."
        )
    return InputError(
        f"{written} holds dates. Turn it into a number: as.numeric({written} - START) gives the "
        f"days since a column START, and as.numeric({written}) those since 1970."
    )


def _written(node: Node, keys: Sequence[Any]) -> dict[Any, str]:
    if not node.calls("Surv"):
        return {label(node): spell(node.parts[0] if node.kind == "braces" else node)}
    times = (argument(node, at, name) for at, name in enumerate(("time", "time2")))
    return {key: spell(one) for key, one in zip(keys[:-1], times, strict=False) if one}


def _column(values: Any, rows: int, is_factor: bool) -> pd.Series:
    column = pd.Series(unwrapped(values), copy=False).reset_index(drop=True)
    if len(column) != rows:
        raise UnusableError(f"it gives {len(column):,} values for {rows:,} rows")
    if column.dtype.kind == "c":
        raise UnusableError("it gives complex numbers")
    if is_factor:
        return column.astype("category")
    if column.dtype == object and not isinstance(unwrapped(values), pd.Series):
        column = column.infer_objects()
    if kind_of(column) in "biuf" and not isinstance(column.dtype, np.dtype):  # nullable
        is_logical = column.dtype.kind == "b" and not column.hasnans
        return column.astype(bool if is_logical else np.float64)
    return column


def evaluate(node: Node, evaluator: Evaluator) -> Variable:
    name, rows = label(node), len(evaluator.frame)
    with explained(f"The term {name}"):
        value = evaluator.value(_as_factor(node) if node.calls("strata") else node)
        metadata = getattr(value, "__formulaic_metadata__", None)
        if isinstance(unwrapped(value), np.ndarray | pd.DataFrame) and value.ndim == 2:
            value = as_columns(value)
        value = unwrapped(value)
        if is_matrix := isinstance(value, dict):
            parts = {key: part for key, part in value.items() if not str(key).startswith("__")}
        else:
            parts = {name: value}
        if not parts or any(np.ndim(part) != 1 for part in parts.values()):
            raise UnusableError("it does not give each row a value. Remove it from the formula")
        is_factor = getattr(metadata, "kind", None) is Factor.Kind.CATEGORICAL
        columns = {key: _column(part, rows, is_factor) for key, part in parts.items()}
        table = pd.DataFrame(columns, copy=False)
        return Variable(name, table, is_matrix, metadata, _written(node, list(columns)))


def as_predictor(node: Node, evaluator: Evaluator) -> Variable:
    """A factor gets the levels that occurred in the fit."""
    variable, known = evaluate(node, evaluator), evaluator.memory.levels
    with explained(f"The term {variable.name}"):
        if variable.is_matrix and any(is_text(one) for _, one in variable.table.items()):
            raise UnusableError("it gives several columns, and they must all hold numbers")
        if evaluator.is_fitting and variable.is_factor:
            known[node] = levels_in(variable.column)
        if node not in known:
            return variable
        table = with_levels(variable.column, known[node]).to_frame()
    return Variable(variable.name, table, False, variable.metadata)


@dataclass(frozen=True)
class OffsetTerm:
    role: str  # "offset", or "exposure", whose log is added
    node: Node


def inside_offset(call: Node) -> Node:
    if len(call.parts) != 2 or call.parts[1].kind in ("keyword", "star"):
        raise InputError(f"{spell(call)} must hold one expression, as in offset(log(t)).")
    return call.parts[1]


def total_offset(
    shifts: Sequence[OffsetTerm], evaluator: Evaluator, rows: NDArray[np.int64]
) -> NDArray[np.float64] | None:
    total = None
    for shift in shifts:
        variable = evaluate(shift.node, evaluator)
        if variable.is_factor:
            raise InputError(f"The {shift.role} {variable.name} holds text. It must be numeric.")
        if variable.table.shape[1] != 1:
            raise InputError(f"The {shift.role} {variable.name} must be one column of numbers.")
        values = variable.column.to_numpy(np.float64)
        if shift.role == "exposure":
            if (values <= 0).any():
                raise InputError(
                    f"The exposure {variable.name} must be above 0, and is not in "
                    f"{describe_rows(rows[values <= 0])}. Correct or drop those rows."
                )
            values = np.log(values)
        total = values if total is None else total + values
    return total


def inside_strata(call: Node) -> tuple[Node, ...]:
    arguments = call.parts[1:]
    if not arguments or any(one.kind in ("keyword", "star") for one in arguments):
        raise InputError(f"{spell(call)} must list columns only, as in strata(site, sex).")
    return arguments


def _as_factor(strata: Node) -> Node:
    """As which it takes part in an interaction."""
    inside = inside_strata(strata)
    return Node("call", parts=(Node("known", "interaction" if inside[1:] else "factor"), *inside))


def number_strata(nodes: Sequence[Node], evaluator: Evaluator) -> NDArray[np.int64]:
    parts = [column for node in nodes for _, column in evaluate(node, evaluator).table.items()]
    return pd.MultiIndex.from_arrays(parts).factorize(sort=True)[0].astype(np.int64)


_COPIES = 2  # of the design, while a fit is prepared


def inspect_terms(
    terms: Sequence[Term], evaluator: Evaluator, rows: NDArray[np.int64]
) -> dict[str, NDArray[np.bool_]]:
    """The rows that each variable leaves missing. Too large a design is refused unbuilt."""
    missing, widths = {}, {}
    for node in variables_in(terms):
        if node.kind == "column" and _is_finite(evaluator.frame[node.text]):
            widths[node] = 1
            continue
        variable = evaluate(node, evaluator)
        missing[variable.name], widths[node] = variable.missing(rows), variable.width
        if widths[node] == 1 and variable.is_factor:
            raise InputError(
                f"{variable.name} has only one level in the rows that are used "
                f"({variable.column.dropna().tolist()[0]!r}). Remove it from the formula."
            )
    sizes = {term: math.prod(widths[node] for node in term) for term in terms}
    widest = max(sizes, key=sizes.__getitem__)
    _check_size(sum(sizes.values()), len(rows), term_label(widest), sizes[widest])
    return missing


def _is_finite(column: pd.Series) -> bool:
    return column.dtype == np.float64 and bool(np.isfinite(column.to_numpy()).all())


def _check_size(columns: int, rows: int, widest: str, width: int) -> None:
    remedy = f"The widest term is {widest}, with {width:,}. Remove it, or merge its levels."
    if columns > MOST_COEFFICIENTS:
        raise InputError(
            f"The model has about {columns:,} columns, and the limit is {MOST_COEFFICIENTS}. "
            f"{remedy if 10 * width > columns else 'Use fewer terms.'}"
        )
    remedy = remedy if 2 * width > columns > 10 else LESS_DATA
    check_memory(8 * _COPIES * columns * rows, f"{rows:,} rows by {columns} columns", remedy)
