"""`outputate`: multiple outputation of any procedure."""

import dataclasses
import os
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..data import source
from ..data.clusters import Clusters, sort_rows
from ..data.design import fingerprint
from ..data.options import one_of, whole_number
from ..data.selection import Selection
from ..errors import InputError, TooManyFailuresError
from ..estimators import combine, procedure
from ..estimators.estimates import Estimates
from ..estimators.links import Array
from ..estimators.procedure import Answer, FailedFitError, Procedure
from ..execution.job import Description, Sums
from ..execution.run import run
from ..results.cautions import emit
from ..results.facts import About, Checks
from ..results.result import Result
from . import planning
from .resampling import Reader, RowFinder, make_job

_PROBES, _MOST_PROBES = 5, 40


class ProcedureReader(Reader):
    def estimates(self, sums: Sums) -> Estimates:
        arrays, fitted = self.description.arrays, combine.count_fitted(sums)
        spread = combine.sample_covariance(
            sums["beta"], sums["beta_square"], fitted, self.exhaustive
        )
        pair = combine.paper_covariances(
            sums["cov"] / fitted, spread, arrays["sampling_fraction"][0]
        )
        center = arrays["pilot"] + sums["beta"] / fitted
        covariances = dict(zip(("stabilized", "moment"), pair, strict=True))
        return Estimates(np.eye(len(center)), center, covariances, self.about.n_clusters)

    def failures(self, sums: Sums) -> dict[str, int]:
        return dict(zip(procedure.FAILURES, map(int, sums["counts"][1:]), strict=True))

    def checks(self, sums: Sums) -> Checks:
        return Checks()

    def course(self, sums: Sums) -> tuple[Array, Array]:
        pilot = self.description.arrays["pilot"]
        return combine.running_means(sums["stages"], np.eye(len(pilot)), pilot, None)


def outputate(
    function: Callable[[pd.DataFrame], Any],
    data: Any,
    *,
    groups: Any,
    per_cluster: int = 1,
    outputations: int | str = "auto",
    cov_type: str = "moment",
    small_clusters: str = "error",
    tolerance: float = 0.02,
    max_outputations: int = 100_000,
    max_failure_rate: float = 0.05,
    seed: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Result:
    """Apply `function` to each draw of `per_cluster` rows per cluster, and combine its answers.

    function: takes the drawn DataFrame, and returns a result with `params` and `cov_params()`,
        an (estimate, covariance) pair, or a z statistic. With per_cluster above 1 its covariance
        must allow for the clusters. It is called from several threads at once.
    cov_type: moment, which can be negative, or stabilized, whose assumption is not tested here.

    Only rows without a cluster id are dropped. The other keywords are those of `fit`.
    """
    plan = planning.make_plan(locals(), ("moment", "stabilized"), can_reduce=False)
    if not callable(function):
        raise InputError(
            "The first argument must be a function of a DataFrame. For a formula, use fit."
        )
    size = whole_number("per_cluster", per_cluster, 1)
    stored = planning.stored_run(checkpoint)
    frame, clusters, about = _read(function, data, groups, size, small_clusters)
    if exhaustive := plan.outputations == "all":
        plan = dataclasses.replace(plan, total=planning.count_subsets(clusters, size, plan.total))
    seed = None if exhaustive else planning.choose_seed(seed, stored)
    work = Procedure(function, frame, clusters.positions, planning.draws_for(clusters, seed), size)
    typical = _typical_answer(work, plan.total if exhaustive else _MOST_PROBES)
    about = dataclasses.replace(about, terms=list(typical.terms))

    named = ("terms", "groups", "nobs", "n_clusters", "data_fingerprint")
    identity = {name: getattr(about, name) for name in named} | {
        "function": about.formula,
        "per_cluster": size,
        "seed": seed,
        "sampler": "all subsets" if exhaustive else planning.SAMPLER,
    }
    scale = np.sqrt(np.where(np.diag(typical.covariance) > 0, np.diag(typical.covariance), 1.0))
    approximate = {"function's answers": [*typical.estimate / scale, *np.log(scale)]}
    pilot = typical.estimate
    if stored is not None and stored.identity == identity:
        pilot = stored.arrays["pilot"]  # the stored sums are about exactly this point
    arrays = {"pilot": pilot, "sampling_fraction": (size / clusters.sizes).mean(keepdims=True)}
    notes = {"about": dataclasses.asdict(about), "chunk_size": procedure.CHUNK_SIZE}
    description = Description("outputate", identity, approximate, notes, arrays)
    work = dataclasses.replace(work, typical=typical._replace(estimate=pilot))
    job = make_job(
        ProcedureReader(description, plan),
        procedure.sum_calls,
        work,
        lambda failures, tried: _first_failure(work, tried),
        _rows=RowFinder(clusters, work.draws, size),
    )
    result = run(job, client=client, checkpoint=checkpoint, progress=progress)
    emit(result._cautions())
    return result


def _read(
    function: Any, data: Any, groups: Any, per_cluster: int, policy: str
) -> tuple[pd.DataFrame, Clusters, About]:
    name = source.role_name("groups", groups)
    if name is None:
        raise InputError("groups is missing. Name the column that holds the cluster ids.")
    # The user's own frame goes to the function as it is, with its index and its dtypes.
    is_own = isinstance(data, pd.DataFrame)
    loaded = source.read(data, [] if is_own else None, {"groups": groups}, ())
    frame = data if is_own else loaded
    selection = Selection(loaded[[name]], name)
    selection.drop_missing({name: loaded[name].isna().to_numpy()})
    selection.drop_small(per_cluster, one_of("small_clusters", policy, ("error", "drop")))
    starts, order = sort_rows(selection.frame[name], None)
    clusters = Clusters(starts, selection.positions[order])
    if clusters.count < 2:
        raise InputError(f"There is only one cluster in {name!r}. Check that it holds the ids.")
    label = getattr(function, "__name__", type(function).__name__)
    about = About(
        formula=label,
        outcome=label,
        terms=[],
        groups=name,
        nobs=len(order),
        n_clusters=clusters.count,
        smallest_cluster=int(clusters.sizes.min()),
        largest_cluster=int(clusters.sizes.max()),
        n_dropped_rows=len(frame) - len(order),
        dropped=selection.report(),
        data_fingerprint=fingerprint(frame, clusters.positions, starts),
        data_name=planning.file_name(data),
        small_clusters=policy,
    )
    return frame, clusters, about


def _typical_answer(work: Procedure, total: int) -> Answer:
    """The median over the first few draws that can be fitted."""
    answers, failure = [], None
    for outputation in range(0, total, max(total // _MOST_PROBES, 1)):
        try:
            answers.append(work.answer(outputation))
        except FailedFitError as error:
            failure = error
        if len(answers) == _PROBES:
            break
    if not answers:
        assert failure is not None
        raise TooManyFailuresError(
            f"The function failed on every draw that was tried: {failure.detail}. "
            "Try it on data.groupby(groups).sample(per_cluster)."
        ) from failure.__cause__
    terms = Counter(answer.terms for answer in answers).most_common(1)[0][0]
    _, estimates, covariances = zip(*(one for one in answers if one.terms == terms), strict=True)
    return Answer(terms, np.median(estimates, axis=0), np.median(covariances, axis=0))


def _first_failure(work: Procedure, tried: int) -> str:
    remedy = "Simplify the model, or raise per_cluster."
    for outputation in range(min(tried, 500)):
        try:
            work.answer(outputation)
        except FailedFitError as failure:
            return f"In outputation {outputation}: {failure.detail}. {remedy}"
    return remedy
