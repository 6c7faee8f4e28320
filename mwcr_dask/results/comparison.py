"""Several methods on one set of clusters."""

import os
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from .. import __version__
from ..data.options import one_of
from ..errors import FitWarning, InputError
from ..estimators.wald import WaldTest
from .facts import About
from .inference import Inference
from .records import strict


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison:
    """`comparison["MO-2"]` is one fit; with several outcomes, `comparison["y", "MO-2"]`."""

    fits: dict[tuple[str, str], Inference]  # by (outcome, method)
    informative_size: dict[str, WaldTest]  # by outcome
    screened_out: list[str]
    seed: int | None
    complete: bool = True
    _abouts: dict[str, About]
    _settings: dict[str, Any]  # the keywords that repeat the run, beside those in an About
    _absent: dict[tuple[str, str], str] = field(default_factory=dict)  # why a method has no fit

    def __getitem__(self, key: str | tuple[str, str]) -> Inference:
        if isinstance(key, str):
            if len(self._abouts) > 1:
                raise InputError(f"There are several outcomes. Ask for [outcome, {key!r}].")
            key = (next(iter(self._abouts)), key)
        if key in self._absent:
            raise InputError(self._absent[key])
        if key not in self.fits:
            one_of("method", key[1], [method for outcome, method in self.fits if outcome == key[0]])
        return self.fits[key]

    @property
    def n_clusters(self) -> int:
        return next(iter(self._abouts.values())).n_clusters

    @property
    def nobs(self) -> int:
        return next(iter(self._abouts.values())).nobs

    @property
    def warnings(self) -> list[str]:
        return [str(caution) for caution in self._cautions()]

    def _cautions(self) -> list[Warning]:
        """Each once, with the fits that it applies to unless that is all of them."""
        sources: dict[tuple[type[Warning], str], list[str]] = {}
        for key, fit in self.fits.items():
            for caution in fit._cautions():
                sources.setdefault((type(caution), str(caution)), []).append(self._label(key))
        found = [
            kind(text if len(labels) == len(self.fits) else f"{', '.join(labels)}: {text}")
            for (kind, text), labels in sources.items()
        ]
        absent = self._absent.items()
        return found + [FitWarning(f"{self._label(key)} is left out. {why}") for key, why in absent]

    def _label(self, key: tuple[str, str]) -> str:
        return key[1] if len(self._abouts) == 1 else f"{key[1]} for {key[0]}"

    def tidy(self, *, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """One row per outcome, method and term, with every variance that applies."""
        tables = {
            key: fit.tidy(alpha=alpha, exponentiate=exponentiate) for key, fit in self.fits.items()
        }
        table = pd.concat(tables, names=["outcome", "method", None])
        return table.reset_index(level=["outcome", "method"]).reset_index(drop=True)

    def to_dict(self) -> dict[str, Any]:
        return {
            "version": __version__,
            "n_clusters": self.n_clusters,
            "nobs": self.nobs,
            "seed": self.seed,
            "complete": self.complete,
            "screened_out": list(self.screened_out),
            "informative_size": {
                outcome: {name: strict(value) for name, value in vars(test).items()}
                for outcome, test in self.informative_size.items()
            },
            "fits": [fit.to_dict() for fit in self.fits.values()],
            "warnings": self.warnings,
        }

    def summary(self, *, alpha: float = 0.05, exponentiate: bool = False) -> str:
        from .summary import summarise

        return summarise(self, alpha, exponentiate)

    def save(self, path: str | os.PathLike[str], *, exponentiate: bool = False) -> None:
        """Write .json, .csv, .md, .tex or a self-contained .html report."""
        from .export import save

        save(self, path, exponentiate)

    def plot_forest(self, *, alpha: float = 0.05, exponentiate: bool = False) -> Any:
        """A Matplotlib figure of each term's estimate and interval by method."""
        from .plots import forest

        return forest(self, alpha, exponentiate)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        from .export import notebook_html

        return notebook_html(self)
