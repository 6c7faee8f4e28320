"""Coefficients with their covariances, and the reference distribution of each."""

from dataclasses import dataclass, replace

import numpy as np

from mwcr_dask.arrays import Array
from mwcr_dask.variances.influence import diagonal
from mwcr_dask.variances.leverage import Leverage
from mwcr_dask.variances.registry import VARIANCES, Sample


def errors_from(variances: Array) -> Array:
    return np.sqrt(np.where(variances >= 0, variances, np.nan))


@dataclass(frozen=True)
class Estimates:
    """Kept in well-conditioned working coordinates: the coefficients are transform @ center."""

    transform: Array
    center: Array
    covariances: dict[str, Array]
    n_clusters: int
    changes: Array | None = None  # p x n: the center less its value without each cluster
    leverage: Leverage | None = None
    n_between: int | None = None  # the coefficients that are constant within clusters
    null: Array | float = 0.0  # what each coefficient is tested against

    @property
    def params(self) -> Array:
        return self.transform @ self.center

    def covariance(self, cov_type: str) -> Array:
        full = self.transform @ self.covariances[cov_type] @ self.transform.T
        return (full + full.T) / 2

    def variances(self, cov_type: str, contrasts: Array | None = None) -> Array:
        rows = self.transform if contrasts is None else contrasts @ self.transform
        return diagonal(rows, self.covariances[cov_type])

    def standard_errors(self, cov_type: str, contrasts: Array | None = None) -> Array:
        """NaN where the variance is negative."""
        return errors_from(self.variances(cov_type, contrasts))

    def freedoms(self, cov_type: str) -> Array:
        """Of each coefficient's t. Infinity stands for the normal law."""
        sample = Sample(self.n_clusters, self.leverage, self.n_between)
        return np.broadcast_to(VARIANCES[cov_type].freedom(sample), len(self.center))

    def with_leverage(self, leverage: Leverage) -> "Estimates":
        """Adds the variances in which each standard error is divided by its leverage's scale."""
        shrink = np.linalg.solve(self.transform, self.transform / leverage.scale[:, None])
        scaled = {
            entry.name: shrink @ self.covariances[entry.rescales] @ shrink.T
            for entry in VARIANCES.values()
            if entry.rescales
        }
        return replace(self, covariances=self.covariances | scaled, leverage=leverage)
