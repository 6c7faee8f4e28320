"""The result of a resampling run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..data.options import whole_number
from ..errors import InputError
from ..estimators.assumption import contradicted
from . import cautions, records
from .facts import Sampled
from .inference import Inference


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Inference):
    """The average over outputations, with its variances and its Monte Carlo error."""

    _sampled: Sampled
    _rows: Callable[[int], NDArray[np.int64]] | None = None

    @property
    def n_outputations(self) -> int:
        """Those that were averaged."""
        return self._sampled.fitted

    @property
    def n_failed(self) -> int:
        return sum(self._sampled.failures.values())

    @property
    def failures(self) -> dict[str, int]:
        """The outputations that were left out, by cause."""
        return dict(self._sampled.failures)

    @property
    def seed(self) -> int | None:
        """None for outputations="all", which draws nothing at random."""
        return self._sampled.seed

    @property
    def complete(self) -> bool:
        """False for the result so far of a run that has not finished."""
        return self._sampled.complete

    @property
    def mc_error(self) -> pd.Series:
        """The Monte Carlo standard error of each coefficient."""
        return self._by_term(self._sampled.mc_error)

    @property
    def precision(self) -> pd.Series:
        """The `tolerance` that each z statistic has reached under this `cov_type`."""
        return self._by_term(self._sampled.precision[self.cov_type].half_width)

    @property
    def outputations_needed(self) -> int | None:
        """About how many outputations bring every z statistic within the tolerance."""
        sampled = self._sampled
        if sampled.plan.outputations == "all":
            return sampled.plan.total
        precision = sampled.precision[self.cov_type]
        return precision.outputations_for(sampled.plan.tolerance, sampled.tried)

    @property
    def stabilized_contradicted(self) -> pd.Series:
        """Where the data contradict the stabilized estimator's assumption; NA where untested."""
        pvalues = self._checks.assumption_pvalues
        if pvalues is None:
            return self._by_term([pd.NA] * len(self._about.terms)).astype("boolean")
        return self._by_term(contradicted(pvalues))

    def rows(self, k: int) -> NDArray[np.int64]:
        """The positions in the data (for .iloc) of outputation k, cluster by cluster.

        Failed outputations keep their numbers, so k runs to n_outputations + n_failed - 1.
        """
        if self._rows is None:
            raise InputError(
                "A checkpoint holds no rows. Run the analysis again with the data and the same "
                "checkpoint, which returns at once if it is finished."
            )
        return self._rows(whole_number("k", k, 0, self._sampled.tried - 1))

    def _cautions(self) -> list[Warning]:
        return super()._cautions() + cautions.about_sampling(self)

    def tidy(self, *, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        table = super().tidy(alpha=alpha, exponentiate=exponentiate)
        table["mc_error"] = self._sampled.mc_error
        table["stabilized_contradicted"] = self.stabilized_contradicted.array
        return table

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | records.sampling_dict(self)

    def plot_convergence(self) -> Any:
        """A Matplotlib figure of each coefficient against the number of outputations."""
        from .plots import convergence

        return convergence(self)
