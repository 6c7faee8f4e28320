"""Regression on clustered data by within-cluster resampling."""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import (
    AssumptionWarning,
    CheckpointError,
    DataWarning,
    FitWarning,
    InputError,
    Interrupted,
    MwcrWarning,
    PrecisionWarning,
    RunStoppedError,
    RunWarning,
    TooManyFailuresError,
)

if TYPE_CHECKING:
    from .api.compare import compare
    from .api.fit import fit
    from .api.load import load
    from .api.outputate import outputate
    from .data.files import DataFile
    from .data.source import example_data
    from .results.comparison import Comparison
    from .results.result import Result
    from .studies.custom import simulate

__version__ = "0.1.0"
__all__ = [
    "AssumptionWarning",
    "CheckpointError",
    "Comparison",
    "DataFile",
    "DataWarning",
    "FitWarning",
    "InputError",
    "Interrupted",
    "MwcrWarning",
    "PrecisionWarning",
    "Result",
    "RunStoppedError",
    "RunWarning",
    "TooManyFailuresError",
    "compare",
    "example_data",
    "fit",
    "load",
    "outputate",
    "simulate",
]

# Imported at first use, so that `mwcr --help` does not wait for pandas and Numba.
_HOMES = {
    "Comparison": "results.comparison",
    "DataFile": "data.files",
    "Result": "results.result",
    "compare": "api.compare",
    "example_data": "data.source",
    "fit": "api.fit",
    "load": "api.load",
    "outputate": "api.outputate",
    "simulate": "studies.custom",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
