"""`compare`: resampling at several B beside the estimators that need none."""

import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..data.build import Built, build, select_rows
from ..data.model import Model
from ..data.options import number_in, whole_number
from ..data.request import Roles, bind, read_columns
from ..data.screening import screen, with_terms
from ..errors import InputError, Interrupted, RunStoppedError, TooManyFailuresError
from ..estimators.estimates import COV_TYPES
from ..estimators.wald import WaldTest
from ..execution.blas import single_threaded_blas
from ..execution.checkpoint import child_location, claim
from ..execution.job import Description
from ..execution.run import run
from ..kernels.codes import EXCHANGEABLE
from ..results.cautions import emit
from ..results.comparison import Comparison
from ..results.facts import About, Plan
from ..results.inference import Inference
from ..results.result import Result
from . import planning
from .closed_fits import as_inference, closed_fits
from .regression import describe, live_fields, model_identity, regression_job
from .resampling import method_name

Runs = dict[
    tuple[int, int], Result | str
]  # by (outcome's number, B): a result, or why there is none


def compare(
    formula: str,
    data: Any,
    *,
    groups: Any,
    per_cluster: int | Sequence[int] = 2,
    outcomes: Sequence[str] = (),
    max_correlation: float | None = None,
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
    max_outputations: int = planning.MAX_OUTPUTATIONS,
    variance_reduction: bool | None = None,
    max_failure_rate: float = 0.05,
    seed: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Fit MO, MO-B, GEE, cluster-weighted GEE and closed-form MWCR to the same rows.

    per_cluster: the values of B. One number stands for 1 up to it.
    outcomes: more outcomes for the formula's right-hand side. The formula may then start at "~".
    max_correlation: first drop predictors until no two are correlated more than this.

    The result also tests for informative cluster size. The other keywords are those of `fit`.
    """
    options = dict(locals())
    comparison = plan_comparison(options, planning.caller_scope()).run(client, checkpoint, progress)
    emit(comparison._cautions())
    return comparison


def child_name(outcome: int, per_cluster: int) -> str:
    return f"outcome{outcome + 1}-B{per_cluster}"


@dataclass(frozen=True)
class ComparisonPlan:
    description: Description
    builts: list[Built]
    models: list[Model]
    plans: list[Plan]

    def run(self, client: Any, checkpoint: Any, progress: bool | None) -> Comparison:
        if checkpoint is not None:
            claim(checkpoint, self.description)
        runs: Runs = {}
        live = [live_fields(built, self.models[0]) for built in self.builts]
        try:
            for at in range(len(self.builts)):
                for model, plan in zip(self.models, self.plans, strict=True):
                    name = child_name(at, model.per_cluster)
                    store = None if checkpoint is None else child_location(checkpoint, name)
                    runs[at, model.per_cluster] = self._one(
                        at, model, plan, client, store, progress
                    )
        except (Interrupted, RunStoppedError) as stop:
            stop.result = assemble(self.description, runs, self.plans[0], live)
            raise
        return assemble(self.description, runs, self.plans[0], live)

    def _one(
        self, at: int, model: Model, plan: Plan, client: Any, store: Any, progress: bool | None
    ) -> Result | str:
        about = About(**self.description.notes["outcomes"][at]["about"])
        with single_threaded_blas():
            job = regression_job(
                self.builts[at], model, about, plan, self.description.identity["seed"]
            )
        try:
            return run(job, client=client, checkpoint=store, progress=progress)
        except TooManyFailuresError as error:
            return str(error)


def _sizes(per_cluster: Any) -> list[int]:
    if not isinstance(per_cluster, Iterable) or isinstance(per_cluster, str):
        return list(range(1, whole_number("per_cluster", per_cluster, 1, 10_000) + 1))
    if sizes := sorted({whole_number("per_cluster", size, 1) for size in per_cluster}):
        return sizes
    raise InputError("per_cluster is empty. Give the values of B, such as [1, 2, 3].")


def _formulas(formula: Any, outcomes: Sequence[str]) -> list[str]:
    if not outcomes or not isinstance(formula, str) or "~" not in formula:
        return [formula]
    left, _, right = (part.strip() for part in formula.partition("~"))
    names = [left, *([outcomes] if isinstance(outcomes, str) else outcomes)]
    # A further outcome is an expression if it calls something, and otherwise a column's name.
    plain = [name == left or name.isidentifier() or name.endswith((")", "`")) for name in names]
    spelled = [name if ok else f"`{name}`" for name, ok in zip(names, plain, strict=True) if name]
    return [f"{name} ~ {right}" for name in dict.fromkeys(spelled)]


def plan_comparison(options: Mapping[str, Any], scope: Mapping[str, Any]) -> ComparisonPlan:
    """Check the keywords of `compare`, the data and the models, and make the closed-form fits."""
    sizes, data, policy = _sizes(options["per_cluster"]), options["data"], options["small_clusters"]
    models = [Model.checked(options["family"], options["link"], options["corr"], b) for b in sizes]
    roles = Roles(*(options[name] for name in ("groups", "time", "offset", "exposure")))
    models[0].check_extras(roles.time, roles.exposure)
    plans = [
        planning.make_plan(options, COV_TYPES, one.corr_code <= EXCHANGEABLE) for one in models
    ]
    seed = planning.choose_seed(options["seed"], planning.stored_run(options["checkpoint"]))
    formulas = _formulas(options["formula"], options["outcomes"])
    frame = read_columns(formulas, data, roles)
    requests, gone = [bind(formula, frame, roles, scope) for formula in formulas], list[str]()
    with single_threaded_blas():
        selection = select_rows(requests, frame, roles, sizes[-1], policy)
        if options["max_correlation"] is not None:
            largest = number_in("max_correlation", options["max_correlation"], 0, 1)
            terms, gone = screen(requests[0], selection, largest)
            requests = [with_terms(request, terms) for request in requests]
        builts = [build(request, selection, roles, models[0], len(frame)) for request in requests]
        if plans[0].outputations == "all":
            for size in sizes:
                planning.count_subsets(builts[0].design.clusters, size, plans[0].total)
        abouts = [describe(built, models[0], planning.file_name(data), policy) for built in builts]
        outcomes = [
            {"about": dataclasses.asdict(about)} | closed_fits(built.design, models[0], sizes)
            for about, built in zip(abouts, builts, strict=True)
        ]
    identity = model_identity(abouts[0]) | {
        "outcome": [about.outcome for about in abouts],
        "data_fingerprint": [about.data_fingerprint for about in abouts],
        "per_cluster": sizes,
        "seed": seed,
    }
    asked = {name: options[name] for name in ("formula", "max_correlation")}
    asked["outcomes"] = [one.partition(" ~ ")[0] for one in formulas] if options["outcomes"] else []
    notes = {"outcomes": outcomes, "screened_out": gone, "asked": asked}
    notes["plan"] = dataclasses.asdict(plans[-1])
    return ComparisonPlan(Description("compare", identity, {}, notes), builts, models, plans)


def assemble(
    description: Description, runs: Runs, plan: Plan, live: list[dict[str, Any]]
) -> Comparison:
    """`live` holds, for each outcome, the fields of a result that need the data."""
    fits: dict[tuple[str, str], Inference] = {}
    absent, abouts, tests, complete = {}, {}, {}, True
    sizes, seed = description.identity["per_cluster"], description.identity["seed"]
    for at, stored in enumerate(description.notes["outcomes"]):
        about = About(**stored["about"])
        abouts[about.outcome], tests[about.outcome] = about, WaldTest(**stored["informative_size"])
        for size in sizes:
            found = runs.get((at, size))
            complete &= found is not None and (isinstance(found, str) or found.complete)
            if isinstance(found, Result):
                fits[about.outcome, found.method] = found
            else:
                absent[about.outcome, method_name(size)] = found or "It has not been run yet."
        for fit in stored["fits"]:
            if "absent" in fit:
                absent[about.outcome, fit["method"]] = fit["absent"]
            else:
                fits[about.outcome, fit["method"]] = as_inference(
                    fit, about, plan.cov_type, **live[at]
                )
    settings = description.notes["asked"] | {"per_cluster": sizes, "plan": plan}
    return Comparison(
        fits=fits,
        informative_size=tests,
        screened_out=description.notes["screened_out"],
        seed=seed,
        complete=complete,
        _abouts=abouts,
        _settings=settings,
        _absent=absent,
    )
