"""The design matrix, from the finished values of the variables."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FormulaicTerm
from numpy.typing import NDArray

from mwcr_dask.arrays import Array, as_run, row_blocks
from mwcr_dask.errors import InputError
from mwcr_dask.formula.evaluation import explained
from mwcr_dask.formula.terms import Term, variables_in
from mwcr_dask.formula.tree import Node
from mwcr_dask.formula.variables import Variable
from mwcr_dask.parallel import blocks_of, for_each

_SAME_NAME = "Two terms of the formula have the same name. Rename one of the columns."


class Matrix(NamedTuple):
    names: list[str]
    values: Array  # with each column in one piece
    term_columns: list[list[int]]


def _coded(
    terms: Sequence[Term], variables: Mapping[Node, Variable], rows: NDArray[np.int64]
) -> tuple[list[list[str]], Array]:
    """Formulaic codes the factors, and names each term's columns."""
    if not any(terms):
        return [["Intercept"]] * len(terms), np.ones((len(rows), len(terms)))
    used = {node: variables[node] for term in terms for node in term}
    values = {
        one.name: replace(one, table=one.table.iloc[rows].reset_index(drop=True)).for_formulaic()
        for one in used.values()
    }
    factors = {node: Factor(one.name, eval_method="lookup") for node, one in used.items()}
    intercept = [Factor("1", eval_method="literal")]
    formula = formulaic.SimpleFormula(
        [FormulaicTerm([factors[node] for node in term] or intercept) for term in terms]
    )
    with explained("The formula"):
        no_columns = pd.DataFrame(index=pd.RangeIndex(len(rows)))
        matrix: Any = formula.get_model_matrix(no_columns, context=values, na_action="ignore")
    names, places = matrix.model_spec.column_names, matrix.model_spec.term_indices.values()
    if len(names) != matrix.shape[1] or len(places) != len(terms):
        raise InputError(_SAME_NAME)
    return [[names[at] for at in term] for term in places], matrix.to_numpy(np.float64)


def _patterns(variables: Sequence[Variable]) -> tuple[NDArray[np.int64], NDArray[np.int64]] | None:
    """If all are factors: the number of each row's combination of levels, and a row with each."""
    if not variables or not all(one.is_factor or one.is_logical for one in variables):
        return None
    numbers = np.zeros(len(variables[0].table), np.int64)
    for variable in variables:
        codes, levels = pd.factorize(variable.column, use_na_sentinel=False)
        numbers, seen = pd.factorize(numbers * len(levels) + codes)
    examples = np.empty(len(seen), np.int64)
    examples[numbers] = np.arange(len(numbers))
    return numbers, examples


def _coded_blocks(
    terms: Sequence[Term], variables: Mapping[Node, Variable], order: NDArray[np.int64]
) -> tuple[list[list[str]], Iterator[tuple[slice, Array]]]:
    """Each term's names, and the values of blocks of rows. Rows that are alike are coded once."""
    width = sum(math.prod(variables[node].width for node in term) for term in terms)
    first, *later = row_blocks(len(order), max(width, 8)) if len(order) else [slice(0)]
    patterns = _patterns([variables[node] for node in variables_in(terms)])
    if patterns is None or len(patterns[1]) > first.stop:
        names, coded = _coded(terms, variables, order[first])
        rest = ((rows, _coded(terms, variables, order[rows])[1]) for rows in later)
        return names, itertools.chain([(first, coded)], rest)
    numbers, (names, coded) = patterns[0], _coded(terms, variables, patterns[1])
    by_column = np.ascontiguousarray(coded.T)
    blocks = blocks_of(len(order), width)
    return names, ((rows, by_column.take(numbers[order[rows]], axis=1).T) for rows in blocks)


def design_matrix(
    terms: Sequence[Term], variables: Mapping[Node, Variable], order: NDArray[np.int64]
) -> Matrix:
    """Of the rows in `order`. Only a block of it is ever held twice."""
    named = {one.name for one in variables.values()}
    if len(named) < len(variables) or ("1" in named and () in terms):
        raise InputError(_SAME_NAME)
    # A number that stands alone is its own column, and has no bearing on any other's coding.
    uses = Counter(node for term in terms for node in term)
    plain: dict[Term, Variable] = {
        term: variables[term[0]]
        for term in terms
        if len(term) == 1 and uses[term[0]] == 1 and _is_number(variables[term[0]])
    }
    others = [term for term in terms if term not in plain]
    coded_names, blocks = _coded_blocks(others, variables, order)
    by_term = dict(zip(others, coded_names, strict=True))
    names = [by_term[term] if term in by_term else [plain[term].name] for term in terms]
    flat = [name for term in names for name in term]
    if len(set(flat)) < len(flat):
        raise InputError(_SAME_NAME)
    place = {name: at for at, name in enumerate(flat)}
    values = np.empty((len(order), len(flat)), order="F")
    coded_places = [place[name] for term in coded_names for name in term]
    for rows, coded in blocks:
        values[rows, coded_places] = coded
    run = as_run(order)

    def copy(variable: Variable) -> None:
        values[:, place[variable.name]] = variable.column.to_numpy()[run]

    for_each(copy, plain.values())
    return Matrix(flat, values, [[place[name] for name in term] for term in names])


def _is_number(variable: Variable) -> bool:
    kind = variable.column.dtype.kind
    return not variable.is_matrix and variable.metadata is None and kind in "iuf"
