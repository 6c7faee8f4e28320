"""The fits of a comparison that need no resampling, in the form that a checkpoint keeps."""

import dataclasses
from typing import Any

import numpy as np

from ..data.design import Design
from ..data.model import Model
from ..estimators.closed_form import ClosedForm, closed_form
from ..estimators.equations import Sampling
from ..estimators.estimates import Estimates
from ..estimators.informative_size import informative_size
from ..estimators.leverage import jackknife_reference
from ..estimators.solver import NoSolutionError, solve
from ..estimators.timed_gee import timed_gee
from ..execution.job import Json
from ..results.facts import About, Checks
from ..results.inference import Inference

# The paper's variances are defined by resampling. Their counterpart here is the sandwich.
_COUNTERPARTS = {"stabilized": "sandwich", "moment": "sandwich"}
_COUNTERPARTS |= {"stabilized_bc": "sandwich_bc", "moment_bc": "sandwich_bc"}


def _as_json(fit: ClosedForm, design: Design, model: Model, per_cluster: int | None) -> Json:
    sampling = Sampling.of(design.clusters, per_cluster)
    leverage = jackknife_reference(solve(design, model, sampling).equations, design.basis.transform)
    estimates = fit.estimates
    return {
        "transform": estimates.transform.tolist(),
        "center": estimates.center.tolist(),
        "covariances": {kind: matrix.tolist() for kind, matrix in estimates.covariances.items()},
        "rests_on_one_cluster": fit.rests_on_one_cluster.tolist(),
        "leverage": [part.tolist() for part in leverage],
    }


def closed_fits(design: Design, model: Model, sizes: list[int]) -> Json:
    """Under "fits", each method's numbers or the reason that it has none."""
    methods: dict[str, int | None] = {"GEE": None, "CWGEE": 1}
    if not model.uses_time:
        methods |= {f"MWCR-{size}": size for size in sizes if size > 1}
    fits = []
    for method, size in methods.items():
        try:
            timed = size is None and model.uses_time and design.clusters.sizes.max() > 1
            fit = (
                timed_gee(design, model) if timed else closed_form(design, model, size, model.corr)
            )
            fits.append({"method": method} | _as_json(fit, design, model, size))
        except NoSolutionError as error:
            fits.append({"method": method, "absent": str(error)})
    return {"fits": fits, "informative_size": dataclasses.asdict(informative_size(design, model))}


def as_inference(stored: Json, about: About, cov_type: str, **live: Any) -> Inference:
    covariances = {kind: np.array(matrix) for kind, matrix in stored["covariances"].items()}
    transform, center = np.array(stored["transform"]), np.array(stored["center"])
    freedom, scale = np.array(stored["leverage"])
    if stored["method"] == "CWGEE":
        about = dataclasses.replace(about, corr="independence")
    return Inference(
        method=stored["method"],
        cov_type=_COUNTERPARTS.get(cov_type, cov_type),
        _estimates=Estimates(
            transform, center, dict(sorted(covariances.items())), about.n_clusters
        ),
        _about=about,
        _checks=Checks(None, np.array(stored["rests_on_one_cluster"]), (freedom, scale)),
        **live,
    )
