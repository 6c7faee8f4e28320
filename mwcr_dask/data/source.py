"""From what the user passed to a frame with the columns that an analysis names."""

from collections.abc import Collection, Mapping
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from .expressions import unknown_column
from .frames import load_frame
from .options import one_of

EXAMPLES = ("pbc", "litters")
_EXAMPLE_PREFIX = "example:"


def _example_path(name: str) -> str:
    return str(files(__package__) / "examples" / f"{one_of('example', name, EXAMPLES)}.csv")


def example_data(name: str) -> pd.DataFrame:
    """A data set that ships with the package: "pbc" or "litters"."""
    return pd.read_csv(_example_path(name))


def locate(data: Any) -> Any:
    if isinstance(data, str) and data.startswith(_EXAMPLE_PREFIX):
        return _example_path(data.removeprefix(_EXAMPLE_PREFIX))
    return data


def role_name(role: str, given: Any) -> str | None:
    """The column for a role such as groups, which may also be given as a vector."""
    return given if given is None or isinstance(given, str) else f"<{role}>"


def read(
    data: Any, columns: Collection[str] | None, roles: Mapping[str, Any], factors: Collection[str]
) -> pd.DataFrame:
    """`roles` holds groups, time, offset and exposure. Vectors among them become columns."""
    named = {role: given if isinstance(given, str) else None for role, given in roles.items()}
    frame = load_frame(
        locate(data),
        columns=columns,
        groups=named["groups"],
        time=named.get("time"),
        factors=factors,
    )
    if len(frame) == 0:
        raise InputError(
            "The data have no rows. Check the file, or the filter that made the frame."
        )
    for role, given in roles.items():
        if given is not None and not isinstance(given, str):
            frame[f"<{role}>"] = _vector(role, given, data, len(frame))
        elif role in ("groups", "time") and given is not None and given not in frame:
            known = frame.attrs.get("all_columns", list(frame))
            raise unknown_column(given, known, f" (given as {role})")
    return frame


def _vector(role: str, given: Any, data: Any, rows: int) -> pd.Series:
    if np.shape(given) != (rows,):
        raise InputError(
            f"{role} must name one column, or hold one value for each of the {rows:,} rows; "
            f"it has shape {np.shape(given)}."
        )
    both_indexed = isinstance(given, pd.Series) and isinstance(data, pd.DataFrame)
    if both_indexed and not given.index.equals(data.index):
        raise InputError(
            f"The index of {role} differs from the data's, so their rows may not match. "
            "Add it to the data as a column, and pass the column's name."
        )
    single = pd.DataFrame({role: given})
    return load_frame(single, columns=[role], groups=role if role == "groups" else None)[role]
