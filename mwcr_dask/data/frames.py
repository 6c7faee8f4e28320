"""Any source of data -> a pandas frame of the wanted columns, in plain dtypes."""

import os
from collections.abc import Collection
from typing import Any

import pandas as pd

from mwcr_dask.data.files import DataFile


def load_frame(
    data: Any,
    *,
    columns: Collection[str] | None,
    groups: str | None,
    time: str | None = None,
    factors: Collection[str] = (),
) -> pd.DataFrame:
    """The wanted columns of `data`, one row per record, in the source's order."""
    if isinstance(data, str | os.PathLike):
        data = DataFile(data)
    source = data.read(groups) if isinstance(data, DataFile) else data
    names = [n for n in source.columns if columns is None or n in {*columns, groups, time}]
    frame = source[names].reset_index(drop=True)
    frame = frame.astype({n: object for n in names if frame[n].dtype == "str"})
    frame.attrs["all_columns"] = list(source.columns)
    return frame
