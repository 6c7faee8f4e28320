"""The outcome as numbers in its family's range."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import InputError
from .encoding import describe_rows, is_text
from .model import Model
from .options import listing


def as_numbers(name: str, values: pd.DataFrame) -> tuple[NDArray[np.float64], str | None]:
    """The outcome, and the level that was coded as 1 if it was not numeric."""
    if values.shape[1] != 1:
        raise InputError(f"The outcome {name} has {values.shape[1]} columns. It must have one.")
    column = values.iloc[:, 0]
    if not is_text(column):
        return column.to_numpy(np.float64), "True" if column.dtype.kind == "b" else None
    levels = column.astype("category").cat.remove_unused_categories().cat.categories
    if len(levels) != 2:
        raise InputError(
            f"The outcome {name} is text with {len(levels)} level(s): {listing(levels)}. It must "
            f"be numeric or have two levels. To model one level, write I({name} == {levels[-1]!r})."
        )
    return (column == levels[1]).to_numpy(np.float64), str(levels[1])


def check_range(name: str, y: NDArray[np.float64], model: Model, rows: NDArray[np.int64]) -> None:
    outside, allowed, remedy = {
        "gaussian": (np.zeros(len(y), bool), "", ""),
        "binomial": ((y < 0) | (y > 1), "from 0 to 1", f"Recode it, as in I({name} == 2) ~ …,"),
        "poisson": (y < 0, "0 or more", "Correct those rows,"),
        "gamma": (y <= 0, "above 0", "Correct those rows,"),
    }[model.family]
    if outside.any():
        raise InputError(
            f"A {model.family} outcome must be {allowed}, but {name} is not in "
            f"{describe_rows(rows[outside])}; one value is {y[outside][0]:g}. "
            f"{remedy} or choose another family."
        )
    if y.min() == y.max():
        raise InputError(f"The outcome {name} is {y[0]:g} in every row used. Check the column.")
