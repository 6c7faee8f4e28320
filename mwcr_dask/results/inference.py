"""Tests, intervals and predictions from one set of estimates."""

import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from ..data.options import number_in, one_of
from ..errors import InputError
from ..estimators.estimates import Estimates
from ..estimators.wald import WaldTest
from . import cautions, hypotheses, records
from .facts import About, Checks, ClusterProfile
from .prediction import Predictor


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Inference:
    """A fit by any method. Its attributes are named as in statsmodels."""

    method: str
    cov_type: str
    _estimates: Estimates
    _about: About
    _checks: Checks
    _predictor: Predictor | None = None
    _profile: ClusterProfile | None = None

    def _by_term(self, values: Any, name: str | None = None) -> pd.Series:
        return pd.Series(values, index=self._about.terms, name=name, copy=True)

    @property
    def params(self) -> pd.Series:
        return self._by_term(self._estimates.params)

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN where the variance estimate is negative."""
        return self._by_term(self._estimates.standard_errors(self.cov_type))

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        return self._by_term(2 * special.stdtr(self._freedom, -np.abs(self.tvalues.to_numpy())))

    @property
    def n_clusters(self) -> int:
        return self._about.n_clusters

    @property
    def nobs(self) -> int:
        """The rows that were used."""
        return self._about.nobs

    @property
    def warnings(self) -> list[str]:
        """What to know before relying on these numbers."""
        return [str(caution) for caution in self._cautions()]

    @property
    def model(self) -> SimpleNamespace:
        """The names that table makers such as statsmodels' `summary_col` read."""
        return SimpleNamespace(endog_names=self._about.outcome, exog_names=list(self._about.terms))

    @property
    def _freedom(self) -> float:
        return self._estimates.degrees_of_freedom(self.cov_type)

    def _critical(self, alpha: float) -> float:
        return float(special.stdtrit(self._freedom, 1 - number_in("alpha", alpha, 0, 1) / 2))

    def _cautions(self) -> list[Warning]:
        return cautions.about_data(self._about) + cautions.about_variance(self)

    def cov_params(self) -> pd.DataFrame:
        terms = self._about.terms
        return pd.DataFrame(self._estimates.covariance(self.cov_type), index=terms, columns=terms)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The lower limits in column 0 and the upper ones in column 1."""
        reach = self._critical(alpha) * self.bse
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    def with_cov_type(self, cov_type: str) -> Self:
        """The same fit under another variance estimator. Nothing is refitted."""
        cov_type = one_of("cov_type", cov_type, self._estimates.covariances)
        result = dataclasses.replace(self, cov_type=cov_type)
        known = self.warnings
        cautions.emit(caution for caution in result._cautions() if str(caution) not in known)
        return result

    def wald_test(self, constraints: str | Sequence[str] | np.ndarray) -> WaldTest:
        """Test "trt = 0", "a = b, c = 1", all levels of a factor by its name, or R @ params = 0."""
        return hypotheses.wald_test(self._estimates, self.cov_type, self._about.terms, constraints)

    def predict(
        self,
        new_data: Any,
        *,
        interval: bool = False,
        alpha: float = 0.05,
        linear: bool = False,
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.Series | pd.DataFrame:
        """The mean outcome for each row, or with `linear` the linear predictor.

        With `interval`, a frame of estimate, std_error, conf_low and conf_high. `offset` and
        `exposure` are for a model that was given them as vectors; columns are read by name.
        """
        if self._predictor is None:
            raise InputError(
                "Only a result of fit or compare can predict. A checkpoint keeps no encoding of "
                "the formula: call fit again with the same checkpoint, which returns at once."
            )
        vectors = {"offset": offset, "exposure": exposure}
        table = self._predictor.predict(
            new_data, vectors, self._estimates, self.cov_type, self._critical(alpha), linear
        )
        return table if interval else table["estimate"]

    def tidy(self, *, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """One row per term. `exponentiate` gives odds or rate ratios, with their limits."""
        return records.tidy(self, alpha, exponentiate)

    def to_dict(self) -> dict[str, Any]:
        """Everything in the summary, as strict JSON."""
        return records.as_dict(self)

    def summary(self, *, alpha: float = 0.05, exponentiate: bool = False) -> str:
        from .summary import summarise

        return summarise(self, alpha, exponentiate)

    def save(self, path: str | os.PathLike[str], *, exponentiate: bool = False) -> None:
        """Write .json, .csv, .md, .tex or a self-contained .html report."""
        from .export import save

        save(self, path, exponentiate)

    def plot_cluster_sizes(self) -> Any:
        """A Matplotlib figure of each cluster's mean outcome against its size."""
        from .plots import cluster_sizes

        return cluster_sizes(self)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        from .export import notebook_html

        return notebook_html(self)
