"""`fit`: one regression by within-cluster resampling."""

import os
from collections.abc import Mapping
from typing import Any

from ..data.build import build, select_rows
from ..data.model import Model
from ..data.request import Roles, bind, read_columns
from ..estimators.estimates import COV_TYPES
from ..execution.blas import single_threaded_blas
from ..execution.job import Job
from ..execution.run import run
from ..kernels.codes import EXCHANGEABLE
from ..results.cautions import emit
from ..results.result import Result
from .planning import MAX_OUTPUTATIONS, caller_scope, choose_seed, file_name, make_plan, stored_run
from .regression import describe, regression_job


def fit(
    formula: str,
    data: Any,
    *,
    groups: Any,
    per_cluster: int = 1,
    outputations: int | str = "auto",
    family: str = "gaussian",
    link: str | None = None,
    offset: Any = None,
    exposure: Any = None,
    corr: str = "independence",
    time: Any = None,
    cov_type: str = "jackknife",
    small_clusters: str = "error",
    tolerance: float = 0.02,
    max_outputations: int = MAX_OUTPUTATIONS,
    variance_reduction: bool | None = None,
    max_failure_rate: float = 0.05,
    seed: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Result:
    """Draw `per_cluster` rows from each cluster, fit a GLM or GEE, repeat, and combine.

    formula: as in "log(bili) ~ trt + age". It is run as Python, so use only formulas you trust.
    data: a pandas, Polars or Arrow frame, a path or URL, or a `DataFile`.
    groups: the column of cluster ids. It, `time`, `offset` and `exposure` may also be vectors.
    per_cluster: the rows drawn from each cluster, B.
    outputations: M; "auto" runs until every z is within `tolerance` of its limit, with 95%
        confidence; "all" averages over every subset. Both are capped by `max_outputations`.
    family, link: gaussian (identity, log), binomial (logit, probit, log), poisson (log) or gamma
        (inverse, log). The first link is the default.
    corr: independence, exchangeable, or with `time`, ar1 or unstructured.
    cov_type: jackknife, stabilized, moment, stabilized_bc or moment_bc. All five are computed.
    small_clusters: "error" or "drop", for clusters with fewer than `per_cluster` rows.
    variance_reduction: use a control variate. None: with "auto" only.
    max_failure_rate: the share of outputations that may fail before the run is an error.
    seed: None takes the checkpoint's, or else draws one; the result records it.
    client: a `distributed.Client`. None: the current one if any, or else local threads.
    checkpoint: the path or URL of a Zarr store, from which the same call resumes.
    progress: None shows it in a terminal or a notebook.
    """
    options = dict(locals())
    job = plan_fit(options, caller_scope())
    result = run(job, client=client, checkpoint=checkpoint, progress=progress)
    emit(result._cautions())
    return result


def plan_fit(options: Mapping[str, Any], scope: Mapping[str, Any]) -> Job[Result]:
    """Check the keywords of `fit`, the data and the model. Nothing is drawn or written."""
    formula, data, policy = options["formula"], options["data"], options["small_clusters"]
    model = Model.checked(*(options[name] for name in ("family", "link", "corr", "per_cluster")))
    roles = Roles(*(options[name] for name in ("groups", "time", "offset", "exposure")))
    model.check_extras(roles.time, roles.exposure)
    plan = make_plan(options, COV_TYPES, can_reduce=model.corr_code <= EXCHANGEABLE)
    seed = choose_seed(options["seed"], stored_run(options["checkpoint"]))
    frame = read_columns([formula], data, roles)
    request = bind(formula, frame, roles, scope)
    with single_threaded_blas():
        selection = select_rows([request], frame, roles, model.per_cluster, policy)
        built = build(request, selection, roles, model, len(frame))
        del frame, selection  # a large file's columns need not outlive the design
        return regression_job(
            built, model, describe(built, model, file_name(data), policy), plan, seed
        )
