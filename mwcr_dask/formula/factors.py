"""The functions that make factors. `_state` keeps the fit's levels for new rows."""

import dataclasses
import inspect
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import contrasts as coding
from formulaic.transforms.patsy_compat import Treatment
from formulaic.utils.sentinels import UNSET

from mwcr_dask.checks import listing
from mwcr_dask.data.dates import as_durations
from mwcr_dask.data.levels import has_codes, index_of
from mwcr_dask.formula.operators import (
    UnusableError,
    as_list,
    as_series,
    floats,
    kind_of,
    numeric,
    positions,
    spelled,
    whole,
)
from mwcr_dask.limits import MOST_TERMS

State = dict[str, Any]


def levels_in(values: pd.Series) -> list[Any]:
    """Those that occur: in their stated order, or else sorted."""
    return list(
        values.drop_duplicates().astype("category").cat.remove_unused_categories().cat.categories
    )


def _codes(values: pd.Series, levels: Sequence[Any]) -> tuple[np.ndarray, list[Any]]:
    """Each row's level, or -1; and the values that are not among the levels."""
    codes, found = pd.factorize(values)
    places = positions(list(found), levels)
    unknown = [one for one, at in zip(found, places, strict=True) if at < 0]
    return np.array([*places, -1], np.int32)[codes], unknown


def _categorical(codes: Any, levels: Sequence[Any], is_ordered: bool = False) -> pd.Series:
    if len(set(levels)) < len(levels):
        raise UnusableError(f"a level comes twice in {listing(levels, 12)}")
    return pd.Series(pd.Categorical.from_codes(codes, index_of(levels), bool(is_ordered)))


def with_levels(values: pd.Series, levels: Sequence[Any], is_ordered: bool = False) -> pd.Series:
    codes, unknown = _codes(values, levels)
    if unknown:
        raise UnusableError(
            f"it meets levels that the model does not have: {listing(map(repr, unknown))}. "
            f"The model's are {listing(map(repr, levels), 12)}. Correct or drop those rows"
        )
    return _categorical(codes, levels, is_ordered)


def _tidy(level: Any) -> Any:
    return int(level) if isinstance(level, float) and level.is_integer() else level


def _is_ordered(values: pd.Series) -> bool:
    return bool(getattr(values.dtype, "ordered", False))


def _labelled(codes: np.ndarray, labels: Any, count: int, is_ordered: bool) -> pd.Series:
    """Levels with the same label merge."""
    if len(labels := as_list(labels)) != count:
        raise UnusableError(f"it has {count} levels and {len(labels)} label(s)")
    merged = list(dict.fromkeys(labels))
    return _categorical(np.array([*positions(labels, merged), -1])[codes], merged, is_ordered)


def factor(
    x: Any, levels: Any = None, labels: Any = None, *, ordered: Any = None, _state: State
) -> pd.Series:
    """As in R, a value that `levels` leaves out is missing."""
    values, is_fitting = as_series(x), not _state
    is_ordered = _is_ordered(values) if ordered is None else ordered
    if levels is None:
        if is_fitting:
            _state["levels"] = [_tidy(level) for level in levels_in(values)]
        result = with_levels(values, _state["levels"], is_ordered)
    else:
        labelled = {one: one for one in values.cat.categories} if has_codes(values) else {}
        _state["levels"] = levels = [labelled.get(one, one) for one in as_list(levels)]
        codes, unlisted = _codes(values, levels)
        absent = [level for at, level in enumerate(levels) if at not in codes]
        if is_fitting and unlisted and absent:
            raise UnusableError(
                f"its levels have {listing(map(repr, absent))}, and the data have "
                f"{listing(map(repr, unlisted))} instead. Spell the levels as the data do"
            )
        result = _categorical(codes, levels, is_ordered)
    if labels is None:
        return result
    return _labelled(result.cat.codes.to_numpy(), labels, len(_state["levels"]), is_ordered)


def ordered(x: Any, levels: Any = None, labels: Any = None, *, _state: State) -> pd.Series:
    return factor(x, levels, labels, ordered=True, _state=_state)


def _position_of(level: Any, levels: Sequence[Any]) -> int:
    if np.ndim(level) or (at := positions([level], levels)[0]) < 0:
        raise UnusableError(
            f"the reference must be one of the levels {listing(map(repr, levels), 12)}"
        )
    return at


def relevel(x: Any, ref: Any, *, _state: State) -> pd.Series:
    values = factor(x, ordered=False, _state=_state)
    levels = list(values.cat.categories)
    if kind_of(ref) == "O" or isinstance(ref, bool):
        first = _position_of(ref, levels)
    else:  # R counts, so that ref=1 of the levels 0 and 1 is 0
        first, named = whole("ref", ref, 0) - 1, positions([ref], levels)[0]
        if named not in (-1, first) or not 0 <= first < len(levels):
            raise UnusableError(
                f"R reads a number in ref as a position among the levels {listing(levels, 12)}. "
                f"Put the level in quotes, as in ref='{spelled(levels[named])}'"
            )
    return with_levels(values, [levels.pop(first), *levels])


def coded(
    data: Any,
    contrasts: Any = None,
    *,
    levels: Any = None,
    spans_intercept: bool = True,
    _state: State,
) -> Any:
    """C(). Stated levels are an order, and must cover the data."""
    values = as_series(data)
    if is_fitting := not _state:
        _state["levels"] = levels_in(values) if levels is None else as_list(levels)
    values = with_levels(values, _state["levels"], levels is not None or _is_ordered(values))
    if contrasts is Treatment or inspect.isclass(contrasts):
        contrasts = contrasts()
    if isinstance(contrasts, coding.TreatmentContrasts) and contrasts.base is not UNSET:
        used = _state.setdefault("used", levels_in(values))
        contrasts = dataclasses.replace(contrasts, base=used[_position_of(contrasts.base, used)])
    elif callable(contrasts) or (contrasts is not None and np.isscalar(contrasts)):
        raise UnusableError(
            "its second argument must be contrasts, such as Sum, or Treatment('b') for a reference"
        )
    if contrasts is not None and is_fitting:
        _check_contrasts(contrasts, levels_in(values))
    return coding.C(values, contrasts, spans_intercept=spans_intercept)


def _check_contrasts(given: Any, levels: Sequence[Any]) -> None:
    try:
        is_named = isinstance(given, coding.Contrasts)
        (given if is_named else coding.CustomContrasts(given)).get_coding_matrix(levels)
    except (TypeError, ValueError, IndexError, AssertionError):
        raise UnusableError(
            f"its contrasts need a number for each of the levels {listing(map(repr, levels), 12)}"
        ) from None


def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    *,
    ordered_result: bool = False,
    _state: State,
) -> Any:
    values = floats(x)
    if not _state:
        _state["edges"] = np.sort(floats(as_list(breaks)))
        if len(_state["edges"]) == 1:
            if (count := whole("breaks", as_list(breaks)[0], 2)) > MOST_TERMS:
                raise UnusableError(f"it has over {MOST_TERMS:,} breaks, which is the limit")
            low, high = np.nanmin(values), np.nanmax(values)
            _state["edges"] = np.linspace(low, high, count + 1)
            _state["edges"][[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
    edges = _state["edges"]
    if not (np.diff(edges) > 0).all():
        raise UnusableError("its breaks must all differ")
    codes = pd.cut(values, edges, right=bool(right), labels=False)
    if include_lowest:
        codes = np.where(values == edges[0 if right else -1], 0 if right else len(edges) - 2, codes)
    if labels is False:
        return codes + 1.0
    if labels is None:
        labels = _intervals(edges, right, include_lowest)
    return _labelled(
        np.nan_to_num(codes, nan=-1).astype(int), labels, len(edges) - 1, ordered_result
    )


def _intervals(edges: np.ndarray, right: bool, is_closed: bool) -> list[str]:
    for digits in range(3, 18):
        texts = [f"{edge:.{digits}g}".replace("inf", "Inf") for edge in edges]
        if len(set(texts)) == len(texts):
            break
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in itertools.pairwise(texts)]
    if is_closed and right:
        names[0] = "[" + names[0][1:]
    elif is_closed:
        names[-1] = names[-1][:-1] + "]"
    return names


def interaction(*factors: Any, sep: str = ".", drop: bool = True, _state: State) -> pd.Series:
    """Combinations that do not occur are dropped in any case."""
    parts = [factor(one, _state=_state.setdefault(str(at), {})) for at, one in enumerate(factors)]
    codes = np.column_stack([part.cat.codes for part in reversed(parts)])
    is_known = (codes >= 0).all(axis=1)
    found, inverse = np.unique(codes[is_known], axis=0, return_inverse=True)
    names = [
        sep.join(
            spelled(part.cat.categories[at]) for part, at in zip(parts, row[::-1], strict=True)
        )
        for row in found
    ]
    combined = np.full(len(codes), -1)
    combined[is_known] = inverse.ravel()
    return _categorical(combined, names)


def as_numeric(x: Any, *, _state: State) -> Any:
    """As in R, a factor gives the positions of its levels.

    A labelled column gives its codes, a duration days, and a date the days since 1970.
    """
    if isinstance(x, pd.Series) and x.dtype == object and (spans := as_durations(x)) is not None:
        x = spans
    if kind_of(x) == "M" or isinstance(x, pd.Timestamp):
        x = x - pd.Timestamp(0).as_unit("s")
    if kind_of(x) == "m" or isinstance(x, pd.Timedelta):
        return x / pd.Timedelta(days=1)
    # A column has a name, and a factor that was made of one has none.
    is_coded = _state.setdefault("is_coded", has_codes(x) and x.name is not None)
    if isinstance(getattr(x, "dtype", None), pd.CategoricalDtype) and not is_coded:
        levels = _state.setdefault("levels", list(x.dtype.categories))
        codes = with_levels(as_series(x), levels).cat.codes
        return (codes + 1.0).where(codes >= 0)
    return numeric(x) * 1.0


def as_character(x: Any) -> pd.Series:
    return as_series(x).astype(object).map(spelled, na_action="ignore").astype(object)
