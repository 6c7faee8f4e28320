"""A data file and the options that settle how to read it."""

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import pandas as pd


@dataclass(frozen=True)
class DataFile:
    """A path or URL, with the options that a plain path leaves open."""

    path: str | os.PathLike[str]
    _: KW_ONLY
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    header_row: int | None = None
    missing: Sequence[str] = ()
    factors: Sequence[str] = ()

    def read(self, groups: str | None = None) -> pd.DataFrame:
        """All the file's columns. Name `groups` so that its ids are kept as written."""
        return pd.read_csv(
            self.path, sep=self.sep or ",", dtype={groups: object} if groups else None
        )
