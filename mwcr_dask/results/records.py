"""A result as a tidy table and as JSON."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .. import __version__
from ..errors import InputError
from . import cautions
from .facts import About

if TYPE_CHECKING:
    from .inference import Inference
    from .result import Result


def ratio_name(about: About) -> str:
    """What an exponentiated coefficient is."""
    if about.family is None:
        return "exp(estimate)"
    if about.link not in ("log", "logit"):
        raise InputError(
            "Exponentiated coefficients are ratios under a log or logit link only, and the link "
            f"is {about.link}. Leave out exponentiate; for a logged outcome, take exp() yourself."
        )
    names = {"binomial": "risk ratio", "poisson": "rate ratio"}
    return "odds ratio" if about.link == "logit" else names.get(about.family, "mean ratio")


def tidy(fit: "Inference", alpha: float, exponentiate: bool) -> pd.DataFrame:
    """Standard errors stay on the scale of the coefficients."""
    limits, checks = fit.conf_int(alpha), fit._checks
    columns = {
        "estimate": fit.params,
        "std_error": fit.bse,
        "statistic": fit.tvalues,
        "p_value": fit.pvalues,
        "conf_low": limits[0],
        "conf_high": limits[1],
    }
    table = pd.DataFrame(columns).rename_axis("term").reset_index()
    if exponentiate:
        ratio_name(fit._about)
        ratios = ["estimate", "conf_low", "conf_high"]
        with np.errstate(over="ignore"):
            table[ratios] = np.exp(table[ratios])
    table["cov_type"] = fit.cov_type
    for cov_type in fit._estimates.covariances:
        table[f"se_{cov_type}"] = fit._estimates.standard_errors(cov_type)
    if checks.rests_on_one_cluster is not None:
        table["full_leverage"] = checks.rests_on_one_cluster
        table["few_clusters"] = cautions.few_clusters(fit)
        table["p_value_leverage"] = cautions.leverage_adjusted_pvalues(fit)
    return table


def strict(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    value = value.item() if isinstance(value, np.generic) else value
    is_absent = value is pd.NA or (isinstance(value, float) and not math.isfinite(value))
    return None if is_absent else value


def _by_term(fit: "Inference", values: Iterable[Any]) -> dict[str, Any]:
    return dict(zip(fit._about.terms, map(strict, values), strict=True))


def as_dict(fit: "Inference") -> dict[str, Any]:
    about, estimates, table = fit._about, fit._estimates, tidy(fit, 0.05, False)
    kinds = estimates.covariances
    described = ("formula", "outcome", "groups", "family", "link", "corr", "time", "offset")
    counted = ("n_clusters", "nobs", "n_dropped_rows", "data_name", "data_fingerprint")
    checked = ("conf_low", "conf_high", "full_leverage", "few_clusters", "p_value_leverage")
    return {
        "version": __version__,
        "method": fit.method,
        **{name: getattr(about, name) for name in described},
        **{name: getattr(about, name) for name in ("exposure", "small_clusters", "positive_level")},
        **{name: getattr(about, name) for name in counted},
        "cluster_sizes": {
            "min": about.smallest_cluster,
            "mean": about.nobs / about.n_clusters,
            "max": about.largest_cluster,
        },
        "cov_type": fit.cov_type,
        "df": strict(fit._freedom),
        "params": _by_term(fit, fit.params),
        "bse": {kind: _by_term(fit, estimates.standard_errors(kind)) for kind in kinds},
        "variances": {kind: _by_term(fit, estimates.variances(kind)) for kind in kinds},
        "cov_params": {term: _by_term(fit, row) for term, row in fit.cov_params().items()},
        "tvalues": _by_term(fit, fit.tvalues),
        "pvalues": _by_term(fit, fit.pvalues),
        **{name: _by_term(fit, table[name]) for name in checked if name in table},
        "warnings": fit.warnings,
    }


def sampling_dict(result: "Result") -> dict[str, Any]:
    plan = result._sampled.plan
    return {
        "per_cluster": result._sampled.per_cluster,
        "outputations": plan.outputations,
        "variance_reduction": plan.variance_reduction,
        "tolerance": plan.tolerance,
        "max_failure_rate": plan.max_failure_rate,
        "seed": result.seed,
        "complete": result.complete,
        "n_outputations": result.n_outputations,
        "n_failed": result.n_failed,
        "failures": result.failures,
        "mc_error": _by_term(result, result.mc_error),
        "precision": _by_term(result, result.precision),
        "outputations_needed": result.outputations_needed,
        "stabilized_contradicted": _by_term(result, result.stabilized_contradicted),
    }
