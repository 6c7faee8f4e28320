"""The result of a simulation study."""

import os
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .. import __version__
from ..errors import PrecisionWarning
from ..results.page import Page, Table, as_text, number
from ..results.records import strict
from ..results.summary import Summary
from .generators import SCENARIO_FIELDS, varying

_GRID_NOTES = [
    "Rejection is the type I error where the effect is 0, and the power otherwise. Brackets hold "
    "95% Monte Carlo intervals.",
    "Refused: the share of data sets that fit would refuse. Negative: the share of the rest with a "
    "negative variance. Both are left out of the rates.",
]


def _cell(value: Any) -> str:
    return number(value, 3) if isinstance(value, float) else str(value)


def _grid_table(table: pd.DataFrame) -> Table:
    labels = [*varying(table), "method", "cov_type"]
    shown = table[labels].astype(str)
    for rate in ("rejection", "coverage"):
        triples = table[[rate, f"{rate}_low", f"{rate}_high"]].to_numpy()
        shown[rate] = ["{:.3f} [{:.3f}, {:.3f}]".format(*triple) for triple in triples]
    for name in ("bias", "refused", "negative"):
        shown[name] = table[name].map("{:.3f}".format)
    return Table("", list(shown), shown.to_numpy().tolist(), len(labels))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulation:
    study: str
    seed: int
    n_datasets: int
    complete: bool
    _title: str
    _call: dict[str, Any]
    _table: pd.DataFrame

    def tidy(self) -> pd.DataFrame:
        return self._table.copy()

    def to_dict(self) -> dict[str, Any]:
        rows = self._table.to_dict("records")
        return {
            "version": __version__,
            **{name: getattr(self, name) for name in ("study", "seed", "n_datasets", "complete")},
            "table": [{name: strict(value) for name, value in row.items()} for row in rows],
        }

    def _cautions(self) -> list[Warning]:
        text = f"The study is unfinished: this is the result of {self.n_datasets:,} data sets."
        return [] if self.complete else [PrecisionWarning(text)]

    def _page(self) -> Page:
        table, notes = self._table, list[str]()
        facts = [("Data sets", f"{self.n_datasets:,} for each design; seed {self.seed}")]
        if "coverage" in table:
            fixed = [name for name in (*SCENARIO_FIELDS, "alpha") if name not in varying(table)]
            facts.append(("Design", ", ".join(f"{name}={table[name][0]}" for name in fixed)))
            shown, notes = _grid_table(table), _GRID_NOTES
        else:
            shown = Table("", list(table), table.astype(object).map(_cell).to_numpy().tolist(), 0)
        if "errors_apart" in table:
            near = (table["errors_apart"].abs() <= 3).sum()
            facts.append(("Agreement", f"{near} of {len(table)} cells within 3 standard errors"))
        return Page(self._title, facts, [shown], notes, [str(one) for one in self._cautions()])

    def summary(self) -> str:
        summary = Summary(as_text(self._page()))
        summary.page = self._page()
        return summary

    def plot(self) -> Any:
        """A Matplotlib figure of the table."""
        from .figures import figure_of

        return figure_of(self.study, self._table)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write .json, .csv, .md, .tex or a self-contained .html report."""
        from ..results.export import save_parts

        keywords = ", ".join(f"{name}={value!r}" for name, value in self._call.items())
        save_parts(
            path,
            page=self._page(),
            table=self._table,
            record=self.to_dict(),
            figures=lambda: [(self._title, self.plot())],
            repeat=f"import mwcr_dask as mwcr\n\nresult = mwcr.simulate({keywords})",
        )

    def __repr__(self) -> str:
        return str(self.summary())
