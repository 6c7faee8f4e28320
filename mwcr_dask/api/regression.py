"""The run behind `fit`: a design and a model as a job, and its sums as a result."""

import dataclasses
from typing import Any

import numpy as np

from ..data.build import Built
from ..data.model import Model
from ..estimators import combine
from ..estimators.chunks import Work, chunk_and_block_size, nanoseconds_each, sum_chunk
from ..estimators.diagnosis import explain_failures
from ..estimators.estimates import Estimates
from ..estimators.links import Array
from ..estimators.pilot import Anchor, prepare
from ..execution.job import Description, Job, Sums
from ..results.facts import About, Checks, ClusterProfile, Plan
from ..results.prediction import Predictor
from ..results.result import Result
from .planning import SAMPLER, count_subsets, draws_for
from .resampling import Reader, RowFinder, make_job

_GENERAL_SLOWDOWN = 2.5  # of the general kernel against a specialised one


class RegressionReader(Reader):
    @property
    def anchor(self) -> Anchor:
        return Anchor(**self.description.arrays)

    def estimates(self, sums: Sums) -> Estimates:
        return combine.combine(sums, self.anchor, self.plan.variance_reduction, self.exhaustive)

    def failures(self, sums: Sums) -> dict[str, int]:
        return combine.count_failures(sums)

    def checks(self, sums: Sums) -> Checks:
        anchor = self.anchor
        leverage = (anchor.leverage_freedom, anchor.leverage_scale)
        alone = combine.rests_on_one_cluster(sums, anchor)
        return Checks(anchor.assumption_pvalues, alone, leverage)

    def course(self, sums: Sums) -> tuple[Array, Array]:
        anchor = self.anchor
        mean = anchor.expected_scores.sum(axis=1) if self.plan.variance_reduction else None
        return combine.running_means(sums["stages"], anchor.transform, anchor.pilot, mean)


def describe(built: Built, model: Model, data_name: str | None, small_clusters: str) -> About:
    sizes = built.design.clusters.sizes
    return About(
        formula=built.request.formula,
        outcome=built.request.outcome.expr,
        terms=list(built.design.basis.terms),
        nobs=int(sizes.sum()),
        n_clusters=len(sizes),
        smallest_cluster=int(sizes.min()),
        largest_cluster=int(sizes.max()),
        n_dropped_rows=built.n_dropped_rows,
        dropped=built.dropped,
        data_fingerprint=built.fingerprint,
        data_name=data_name,
        family=model.family,
        link=model.link,
        corr=model.corr,
        positive_level=built.positive_level,
        small_clusters=small_clusters,
        **built.roles,
    )


def model_identity(about: About) -> dict[str, Any]:
    named = ("outcome", "terms", "groups", "family", "link", "corr", "time", "offset", "exposure")
    counted = ("nobs", "n_clusters", "data_fingerprint")
    return {name: getattr(about, name) for name in named + counted}


def live_fields(built: Built, model: Model) -> dict[str, Any]:
    """The parts of a result that a checkpoint does not hold."""
    design = built.design
    sizes = design.clusters.sizes
    return {
        "_predictor": Predictor(built.request, built.encoder, model.link),
        "_profile": ClusterProfile(sizes, design.clusters.totals(design.y) / sizes),
    }


def regression_job(built: Built, model: Model, about: About, plan: Plan, seed: int) -> Job[Result]:
    design, clusters = built.design, built.design.clusters
    exhaustive = plan.outputations == "all"
    if exhaustive:
        plan = dataclasses.replace(
            plan, total=count_subsets(clusters, model.per_cluster, plan.total)
        )
    prepared, draws = prepare(design, model), draws_for(clusters, None if exhaustive else seed)
    anchor, shape = prepared.anchor, prepared.shape
    identity = model_identity(about) | {
        "per_cluster": model.per_cluster,
        "seed": None if exhaustive else seed,
        "sampler": "all subsets" if exhaustive else SAMPLER,
    }
    # The hash covers the columns as read. These notice a change in a function of the formula.
    approximate = {
        "pilot estimate": (anchor.pilot / prepared.table.noise).tolist(),
        "scale of the terms": np.log(np.diag(anchor.transform) * prepared.table.noise).tolist(),
    }
    chunk_size, _ = chunk_and_block_size(shape, clusters.count)
    notes = {"about": dataclasses.asdict(about), "chunk_size": chunk_size}
    description = Description("fit", identity, approximate, notes, anchor._asdict())
    sure = 0 if plan.outputations == "auto" else plan.total
    seconds = sure * nanoseconds_each(shape, clusters.count) * 1e-9 * _GENERAL_SLOWDOWN
    work = Work(shape, prepared.table, draws, anchor, seconds)
    return make_job(
        RegressionReader(description, plan),
        sum_chunk,
        work,
        lambda failures, tried: explain_failures(design, model, work, failures, tried),
        _rows=RowFinder(clusters, draws, model.per_cluster),
        **live_fields(built, model),
    )
