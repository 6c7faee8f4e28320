"""The choice of a format by the file's extension."""

import json
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..page import Page
from .destination import Destination, extension_of, write_file
from .html import as_report
from .latex import as_latex
from .markdown import as_markdown
from .spreadsheet import as_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def save_parts(
    path: Destination,
    *,
    page: Page,
    table: pd.DataFrame,
    record: dict[str, Any],
    figures: Callable[[], list[tuple[str, "Figure"]]],
    repeat: str,
    provenance: Sequence[tuple[str, str]] = (),
) -> None:
    """Write `record` as .json, `table` as .csv, or `page` as .md, .tex or .html.

    The rest is for .html alone: `figures` makes the plots, each with its caption; `repeat` is
    Python code that gives the same numbers; `provenance` is listed beside the package versions.
    """
    renderers: dict[str, Callable[[], str]] = {
        ".json": lambda: json.dumps(record, indent=2, allow_nan=False) + "\n",
        ".csv": lambda: as_csv(table),
        ".md": lambda: as_markdown(page),
        ".tex": lambda: as_latex(page),
        ".html": lambda: as_report(page, figures(), repeat, provenance),
    }
    write_file(path, renderers[extension_of(path)]())
