"""`simulate`: a user's own design, or one of the stored studies."""

import inspect
import itertools
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..api.planning import choose_seed, stored_run
from ..data.model import CORRELATIONS
from ..data.options import number_in, one_of, whole_number
from ..errors import InputError
from ..execution.job import Job, Json
from ..execution.run import run
from .generators import SCENARIO_FIELDS, Scenario
from .grid import Grid
from .outcome import Simulation
from .study import QUICK_DATASETS, STUDIES, study_job
from .trial import draw_design

_DESIGN = [*SCENARIO_FIELDS, "per_cluster", "corr", "outputations", "variance_reduction", "alpha"]


def simulate(
    study: str = "custom",
    *,
    family: str | Sequence[str] = "gaussian",
    n_clusters: int | Sequence[int] = 30,
    cluster_size: int | Sequence[int] = 10,
    sizes: str | Sequence[str] = "equal",
    between_share: float | Sequence[float] = 0.0,
    treated: int | Sequence[int] = 0,
    effect: float | Sequence[float] = 0.0,
    intercept: float | Sequence[float] = 0.0,
    tau: float | Sequence[float] = 1.0,
    sigma: float | Sequence[float] = 1.0,
    ar1: float | Sequence[float] = 0.0,
    per_cluster: int | Sequence[int] = 1,
    corr: str = "independence",
    outputations: int = 1000,
    variance_reduction: bool = True,
    alpha: float | Sequence[float] = 0.05,
    datasets: int | None = None,
    quick: bool = False,
    seed: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Type I error, power, coverage and bias of the slope in y ~ x, under every variance.

    Where a keyword is a list, every combination is simulated.

    study: "custom" for the design below; or figure1, table1, figure2, beyond or checks.
    family: gaussian, binomial (logit) or poisson (log).
    sizes: "equal"; or "unequal" or "informative", from half to 1.5 times `cluster_size`.
    between_share: the share of x's variance that lies between clusters, from 0 to 1.
    treated: if above 0, x is instead 1 in that many clusters and 0 in the others.
    effect, intercept: the true coefficients. At effect 0 the rejection rate is the type I error.
    tau, sigma, ar1: the sd of a cluster's error and of a row's, and the latter's autocorrelation.
    datasets: for each combination. Default: 2,000, or a stored study's own number.
    quick: a few data sets, and a stored study cut down, to try a command.

    The other keywords are those of `fit`.
    """
    job = plan_simulation(dict(locals()))
    return run(job, client=client, checkpoint=checkpoint, progress=progress)


def _values(options: Mapping[str, Any], name: str) -> list[Any]:
    given = options[name]
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not values:
        raise InputError(f"{name} is empty. Give at least one value.")
    return [value.item() if hasattr(value, "item") else value for value in dict.fromkeys(values)]


def _custom_design(options: Mapping[str, Any]) -> Json:
    combinations = itertools.product(*(_values(options, name) for name in SCENARIO_FIELDS))
    grid = Grid(
        [Scenario(*combination) for combination in combinations],
        [whole_number("per_cluster", size, 1) for size in _values(options, "per_cluster")],
        whole_number("outputations", options["outputations"], 8),
        one_of("corr", options["corr"], CORRELATIONS),
        bool(options["variance_reduction"]),
        tuple(number_in("alpha", alpha, 0, 1) for alpha in _values(options, "alpha")),
    )
    grid.check()
    for scenario in grid.scenarios:
        draw_design(scenario, 0)  # fails now, not on a worker, if the means are out of range
    return grid.to_json()


def plan_simulation(options: Mapping[str, Any]) -> Job[Simulation]:
    name, defaults = (
        one_of("study", options["study"], STUDIES),
        inspect.signature(simulate).parameters,
    )
    study, quick = STUDIES[name], bool(options["quick"])
    given = {key: _values(options, key) for key in _DESIGN}
    changed = {key: values for key, values in given.items() if values != [defaults[key].default]}
    if study.settings is not None and changed:
        raise InputError(
            f"The study {name} has a design of its own, so {', '.join(changed)} cannot be set. "
            "Leave out the study's name to simulate your design."
        )
    design = _custom_design(options) if study.settings is None else study.settings(quick)
    usual = QUICK_DATASETS if quick else study.datasets
    datasets = usual if options["datasets"] is None else options["datasets"]
    call = {"study": name, "quick": quick}
    call |= {key: values if len(values) > 1 else values[0] for key, values in changed.items()}
    seed = choose_seed(options["seed"], stored_run(options["checkpoint"]))
    return study_job(name, design, whole_number("datasets", datasets, 2), seed, call)
