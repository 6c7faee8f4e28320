"""Means at new covariate values, with confidence intervals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.encoding import Encoder
from ..data.expressions import unknown_column
from ..data.frames import load_frame
from ..data.request import Request
from ..data.source import locate
from ..errors import InputError
from ..estimators.estimates import Estimates
from ..estimators.links import mean_of


@dataclass(frozen=True)
class Predictor:
    request: Request
    encoder: Encoder
    link: str

    def _frame(self, new_data: Any, vectors: dict[str, Any]) -> pd.DataFrame:
        wanted = self.request.predictor_columns
        data = pd.DataFrame(new_data) if isinstance(new_data, dict) else locate(new_data)
        factors = [*self.request.factor_columns, *self.encoder.factors]
        frame = load_frame(data, columns=wanted, groups=None, factors=factors)
        for role, vector in vectors.items():
            if (vector is None) == (f"<{role}>" in wanted):
                raise InputError(
                    f"predict takes {role}= exactly when the fit was given {role} as a vector. "
                    "One that was given as a column is read from the new data."
                )
            if vector is not None:
                frame[f"<{role}>"] = np.broadcast_to(np.asarray(vector, float), len(frame))
        for name in wanted:
            if name not in frame:
                raise unknown_column(name, frame.attrs.get("all_columns", []), " to predict from")
        return self.request.prepare(frame, wanted)

    def predict(
        self,
        new_data: Any,
        vectors: dict[str, Any],
        estimates: Estimates,
        cov_type: str,
        critical: float,
        linear: bool,
    ) -> pd.DataFrame:
        frame = self._frame(new_data, vectors)
        rows = np.flatnonzero(frame.notna().all(axis=1))
        eta, error = np.full((2, len(frame)), np.nan)
        if len(rows):
            complete = frame.iloc[rows].reset_index(drop=True)
            matrix, offset = self.encoder(complete), self.request.offset(complete, rows)
            eta[rows] = (matrix @ estimates.transform) @ estimates.center
            eta[rows] += 0.0 if offset is None else offset
            error[rows] = estimates.standard_errors(cov_type, matrix)
        low, high = eta - critical * error, eta + critical * error
        link = "identity" if linear else self.link
        if link == "inverse":  # the mean falls as the predictor rises, and ends at 0
            eta, low, high = np.where(eta > 0, eta, np.nan), high, np.maximum(low, 0.0)
        with np.errstate(all="ignore"):
            mean = mean_of(link, eta)
            table = {
                "estimate": mean,
                "std_error": error * _slope(link, eta, mean),
                "conf_low": mean_of(link, low),
                "conf_high": mean_of(link, high),
            }
        index = new_data.index if isinstance(new_data, pd.DataFrame) else None
        return pd.DataFrame(table, index=index)


def _slope(link: str, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
    density = np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)
    slopes = {"log": mean, "logit": mean * (1 - mean), "probit": density, "inverse": mean**2}
    return slopes.get(link, np.ones_like(eta))
