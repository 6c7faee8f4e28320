"""A data file and the options that settle how to read it."""

import codecs
import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Number
from typing import TYPE_CHECKING

from mwcr_dask.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# A tab is hard to type in a shell.
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True)
class DataFile:
    """A path or URL, with the options that a plain path leaves open. None means: detect it.

    Attributes:
        path: A local path, or an s3://, gs:// or az:// URL.
        sep: The character between the fields of a text file, or "tab" or "space".
        decimal: The decimal mark, "." or ",". The other one may then group thousands.
        encoding: The text's encoding, such as "cp1251".
        sheet: An Excel sheet or a data frame in an .RData file, by name or counted from 1.
        header_row: The line or row with the column names, counted from 1.
        missing: More marks that stand for a missing value, in any column.
        factors: Columns to keep as text, whatever they look like.
        date_format: How dates are written, in the codes of `strptime`, such as "%d/%m/%Y".
        codes: Columns with value labels whose numbers are wanted, not their labels.
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    header_row: int | None = None
    missing: Sequence[str | float] = ()
    factors: Sequence[str] = ()
    date_format: str | None = None
    codes: Sequence[str] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise InputError(f"DataFile needs a path or a URL, not a {type(self.path).__name__}.")
        for name in ("missing", "factors", "codes"):
            given = getattr(self, name)
            several = (given,) if isinstance(given, str | Number) else given or ()
            object.__setattr__(self, name, tuple(str(item) for item in several))
        if self.sep is not None:
            sep = _SEPARATOR_NAMES.get(self.sep, self.sep)
            if not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n':
                raise InputError(
                    f'sep (--sep) must be one character, "tab" or "space", not {self.sep!r}.'
                )
            object.__setattr__(self, "sep", sep)
        if self.decimal not in (None, ".", ","):
            raise InputError(f'decimal (--decimal) must be "." or ",", not {self.decimal!r}.')
        if self.header_row is not None and not (
            isinstance(self.header_row, int) and self.header_row >= 1
        ):
            raise InputError(
                f"header_row (--header-row) counts from 1, so it cannot be {self.header_row!r}."
            )
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except LookupError:
                raise InputError(
                    f"The encoding (--encoding) {self.encoding!r} is unknown. "
                    "Common ones are utf-8, utf-16, cp1252, cp1251 and shift_jis."
                ) from None

    def read(self, groups: str | None = None) -> "pd.DataFrame":
        """All the file's named columns. Name `groups` so that its ids are kept as written."""
        from mwcr_dask.data.files.formats import read_file
        from mwcr_dask.data.files.request import Request

        return read_file(self, Request(groups=groups))
