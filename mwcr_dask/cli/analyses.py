"""`mwcr fit` and `mwcr compare`."""

from dataclasses import asdict
from typing import Annotated, Any

from cyclopts import Parameter

from ..errors import InputError
from . import flags, output
from .flags import Modelling, Reading, Resampling, Running, Showing

_SIZES = Parameter(alias="-B", group=flags.RESAMPLING)
_COMPARING = Parameter(group=flags.MODEL)


def fit(
    data: str,
    /,
    *,
    modelling: Modelling,
    per_cluster: Annotated[int, _SIZES] = 1,
    resampling: Resampling = flags.ANY_RESAMPLING,
    running: Running = flags.ANY_RUNNING,
    showing: Showing = flags.ANY_SHOWING,
    reading: Reading = flags.ANY_READING,
) -> None:
    """Draw B rows from each cluster, fit a GLM or GEE, repeat, and combine.

    Parameters
    ----------
    data
        A data file or URL; or example:pbc or example:litters.
    per_cluster
        The rows drawn from each cluster.
    """
    from ..api.fit import plan_fit
    from ..execution.run import run

    options = _options(data, modelling, resampling, running, showing, reading)
    job = plan_fit(options | {"per_cluster": per_cluster}, {})
    if running.check:
        return output.finish_check(running, job.description)
    with output.client_for(running) as client:
        result = run(job, client=client, checkpoint=running.checkpoint, progress=running.progress)
    output.show(result, showing)


def compare(
    data: str,
    /,
    *,
    modelling: Modelling,
    outcomes: Annotated[tuple[str, ...], _COMPARING, Parameter(consume_multiple=True)] = (),
    max_correlation: Annotated[float | None, _COMPARING] = None,
    per_cluster: Annotated[tuple[str, ...], _SIZES, Parameter(consume_multiple=True)] = ("2",),
    resampling: Resampling = flags.ANY_RESAMPLING,
    running: Running = flags.ANY_RUNNING,
    showing: Showing = flags.ANY_SHOWING,
    reading: Reading = flags.ANY_READING,
) -> None:
    """Fit MO, MO-B, GEE, cluster-weighted GEE and closed-form MWCR to the same rows.

    Parameters
    ----------
    data
        A data file or URL; or example:pbc or example:litters.
    outcomes
        More outcomes for the formula's right-hand side.
    max_correlation
        First drop predictors until no two are correlated more than this.
    per_cluster
        The values of B, as in 1,2,5. One number stands for 1 up to it.
    """
    from ..api.compare import plan_comparison

    options = _options(data, modelling, resampling, running, showing, reading)
    words = ",".join(per_cluster).split(",")
    sizes = [as_number(word) for word in words if word]
    options["per_cluster"] = sizes if len(words) > 1 else next(iter(sizes), "")
    plan = plan_comparison(options | {"outcomes": outcomes, "max_correlation": max_correlation}, {})
    if running.check:
        return output.finish_check(running, plan.description)
    with output.client_for(running) as client:
        comparison = plan.run(client, running.checkpoint, running.progress)
    output.show(comparison, showing)


def as_number(text: str) -> float | str:
    """5, 1e6 and 10_000 are numbers. Anything else is left for the keyword's own check."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def _options(
    data: str,
    modelling: Modelling,
    resampling: Resampling,
    running: Running,
    showing: Showing,
    reading: Reading,
) -> dict[str, Any]:
    """The keywords of the Python function. The outputs are checked first: that is quick."""
    from ..data.files import DataFile
    from ..data.model import Model
    from ..data.source import locate

    link = Model.checked(modelling.family, modelling.link, modelling.corr, 1).link
    if showing.exponentiate and link not in ("log", "logit"):
        raise InputError(f"--exponentiate needs a log or logit link, not {link}. Leave it out.")
    output.check_outputs(showing, data)
    return (
        asdict(modelling)
        | asdict(resampling)
        | {
            "data": data
            if reading == flags.ANY_READING
            else DataFile(locate(data), **asdict(reading)),
            "outputations": as_number(resampling.outputations),
            "checkpoint": running.checkpoint,
        }
    )
