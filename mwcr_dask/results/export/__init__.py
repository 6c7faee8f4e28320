"""Results as files, and as tables in a notebook."""

import json
from typing import Any

from .destination import Destination, check_destination, extension_of, write_file
from .spreadsheet import as_csv

__all__ = ["check_destination", "save", "write_file"]


def save(subject: Any, path: Destination, exponentiate: bool = False) -> None:
    if extension_of(path) == ".json":
        write_file(path, json.dumps(subject.to_dict(), indent=2, allow_nan=False) + "\n")
    else:
        write_file(path, as_csv(subject.tidy(exponentiate=exponentiate)))
