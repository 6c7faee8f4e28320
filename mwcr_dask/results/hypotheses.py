"""Linear hypotheses about the coefficients."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from formulaic.utils.constraints import LinearConstraints

from ..data.options import listing, suggestion
from ..errors import InputError
from ..estimators.estimates import Estimates
from ..estimators.links import Array
from ..estimators.wald import WaldTest


def _levels_of(factor: str, terms: Sequence[str]) -> list[int]:
    """The columns of a factor, spline or interaction that is named without its levels."""
    bare = [re.sub(r"\[[^\[\]]*\](?=:|$)", "", term) for term in terms]
    return [at for at, name in enumerate(bare) if name in (factor, f"C({factor})")]


def _parse(text: str, terms: Sequence[str]) -> tuple[Array, Array]:
    named = re.sub(r"\s*=\s*0$", "", text.strip())
    if levels := [terms.index(named)] if named in terms else _levels_of(named, terms):
        return np.eye(len(terms))[levels], np.zeros(len(levels))
    # Term names hold brackets and operators, so plain stand-ins are parsed instead.
    aliases = {term: f"term_{at}_" for at, term in enumerate(terms)}
    choices = "|".join(map(re.escape, sorted(terms, key=len, reverse=True)))
    pattern = rf"(?<![\w.])`?({choices})`?(?![\w.\[:])"
    plain = re.sub(pattern, lambda match: aliases[match[1]], text)
    try:
        parsed = LinearConstraints.from_spec(plain, list(aliases.values()))
    except Exception as error:  # the parser raises many kinds
        hint = suggestion(error.args[0], terms) if isinstance(error, KeyError) else ""
        raise InputError(
            f"The hypothesis {text!r} cannot be read.{hint} Write linear equations, as in "
            f'"{terms[-1]} = 0", in the terms {listing(terms, 20)}.'
        ) from None
    return parsed.constraint_matrix.astype(float), parsed.constraint_values.astype(float)


def _constraints(given: Any, terms: Sequence[str]) -> tuple[Array, Array]:
    texts = [given] if isinstance(given, str) else list(given)
    if texts and all(isinstance(text, str) for text in texts):
        matrices, values = zip(*(_parse(text, terms) for text in texts), strict=True)
        return np.vstack(matrices), np.concatenate(values)
    matrix = np.atleast_2d(np.asarray(given, dtype=float))
    if matrix.ndim != 2 or matrix.shape[1] != len(terms):
        raise InputError(f"A constraint matrix needs {len(terms)} columns, one for each term.")
    return matrix, np.zeros(len(matrix))


def wald_test(estimates: Estimates, cov_type: str, terms: Sequence[str], given: Any) -> WaldTest:
    matrix, values = _constraints(given, terms)
    rows = matrix @ estimates.transform
    lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    # Orthonormal rows state the same hypothesis, and keep the covariance well conditioned.
    rows, triangle = np.linalg.qr((rows / lengths[:, None]).T)
    if len(matrix) > len(terms) or np.abs(np.diag(triangle)).min() < 1e-13:
        raise InputError(f"The constraints {given!r} repeat one another. Remove the redundant one.")
    gap = np.linalg.solve(triangle.T, (matrix @ estimates.params - values) / lengths)
    variances, axes = np.linalg.eigh(rows.T @ estimates.covariances[cov_type] @ rows)
    form = ((gap @ axes) ** 2 / variances).sum() if variances[0] > 0 else np.nan
    return WaldTest.of(float(form), len(matrix), estimates.degrees_of_freedom(cov_type))
