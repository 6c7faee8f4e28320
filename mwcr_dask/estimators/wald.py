"""The outcome of a Wald test."""

from dataclasses import dataclass

import numpy as np
from scipy import special


@dataclass(frozen=True)
class WaldTest:
    """`statistic` is F where `df_denom` is finite, and chi-square where it is None."""

    statistic: float
    pvalue: float
    df_num: int
    df_denom: float | None

    @classmethod
    def of(cls, quadratic_form: float, rank: int, freedom: float) -> "WaldTest":
        """`freedom` is the covariance's. Hotelling's scaling makes one constraint t squared."""
        if np.isinf(freedom):
            return cls(quadratic_form, float(special.chdtrc(rank, quadratic_form)), rank, None)
        denominator = freedom - rank + 1
        statistic = quadratic_form * denominator / (freedom * rank)
        return cls(statistic, float(special.fdtrc(rank, denominator, statistic)), rank, denominator)

    def __str__(self) -> str:
        name = f"chi2({self.df_num})"
        if self.df_denom is not None:
            name = f"F({self.df_num}, {self.df_denom:g})"
        return f"{name} = {self.statistic:.3g}, p = {self.pvalue:.3g}"
