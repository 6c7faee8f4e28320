"""What every resampling run does with its sums: judge them, stop, and make the result."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..data.clusters import Clusters
from ..errors import TooManyFailuresError
from ..estimators.combine import count_fitted, count_tried
from ..estimators.estimates import Estimates
from ..estimators.links import Array
from ..estimators.precision import Precision, monte_carlo_error, z_precision
from ..execution.job import Description, Job, Review, Sums, Tally
from ..execution.plan import is_reviewed
from ..kernels.codes import Draws
from ..results.cautions import failure_counts
from ..results.facts import About, Checks, Plan, Sampled
from ..results.result import Result


@dataclass(frozen=True)
class RowFinder:
    clusters: Clusters
    draws: Draws
    per_cluster: int

    def __call__(self, outputation: int) -> NDArray[np.int64]:
        from ..kernels.launch import drawn_rows

        return self.clusters.positions[drawn_rows(self.draws, self.per_cluster, outputation)]


class Reader(ABC):
    """Reads the sums of one kind of run. It needs only what a checkpoint holds."""

    def __init__(self, description: Description, plan: Plan) -> None:
        self.description, self.plan = description, plan
        self.about = About(**description.notes["about"])
        self.exhaustive = plan.outputations == "all"

    @abstractmethod
    def estimates(self, sums: Sums) -> Estimates: ...

    @abstractmethod
    def failures(self, sums: Sums) -> dict[str, int]: ...

    @abstractmethod
    def checks(self, sums: Sums) -> Checks: ...

    @abstractmethod
    def course(self, sums: Sums) -> tuple[Array, Array]: ...

    def precisions(
        self, sums: Sums, estimates: Estimates, cov_types: Iterable[str]
    ) -> tuple[Array, dict[str, Precision]]:
        zeros = np.zeros(len(estimates.center))
        if self.exhaustive:
            error = zeros if count_tried(sums) == self.plan.total else zeros + np.nan
            return error, dict.fromkeys(cov_types, Precision(error, zeros > 0))
        reduced, fraction = (
            self.plan.variance_reduction,
            self.description.arrays["sampling_fraction"][0],
        )
        error = monte_carlo_error(sums, estimates.transform, reduced)
        return error, {
            kind: z_precision(sums, estimates, error, kind, reduced, fraction) for kind in cov_types
        }

    def has_result(self, sums: Sums) -> bool:
        return count_fitted(sums) >= (1 if self.exhaustive else 2)

    def needed(self, sums: Sums) -> int | None:
        """The outputations that "auto" asks for, if that can be told yet."""
        if self.plan.outputations != "auto" or not self.has_result(sums):
            return None
        _, by_kind = self.precisions(sums, self.estimates(sums), [self.plan.cov_type])
        return by_kind[self.plan.cov_type].outputations_for(self.plan.tolerance, count_tried(sums))

    def is_complete(self, sums: Sums) -> bool:
        tried, needed = count_tried(sums), self.needed(sums)
        may_stop = is_reviewed(tried, self.description.notes["chunk_size"], self.plan.total)
        return tried >= self.plan.total or (may_stop and needed is not None and needed <= tried)

    def result(self, sums: Sums, **live: Any) -> Result:
        """`live` holds the fields that need the data."""
        if not self.has_result(sums):
            raise TooManyFailuresError(
                f"Only {count_fitted(sums)} of {count_tried(sums):,} outputations were fitted, too "
                f"few for a variance ({failure_counts(self.failures(sums))}). Simplify the model."
            )
        estimates, identity = self.estimates(sums), self.description.identity
        size = identity["per_cluster"]
        sampled = Sampled(
            self.plan,
            size,
            identity["seed"],
            count_fitted(sums),
            self.failures(sums),
            *self.precisions(sums, estimates, estimates.covariances),
            self.course(sums),
            self.is_complete(sums),
        )
        return Result(
            method=method_name(size),
            cov_type=self.plan.cov_type,
            _estimates=estimates,
            _about=self.about,
            _checks=self.checks(sums),
            _sampled=sampled,
            **live,
        )


def method_name(per_cluster: int) -> str:
    return "MO" if per_cluster == 1 else f"MO-{per_cluster}"


def _fails_too_often(plan: Plan, failed: int, tried: int, is_last: bool) -> bool:
    allowed = plan.max_failure_rate * tried
    if is_last or failed > plan.max_failure_rate * plan.total:
        return failed > allowed
    # Early on, only an excess that chance cannot explain. An enumeration is no random sample.
    return plan.outputations != "all" and failed > allowed + 4 * allowed**0.5 + 4


def make_job(
    reader: Reader,
    compute: Callable[[Any, range], Sums],
    payload: Any,
    explain: Callable[[dict[str, int], int], str],
    **live: Any,
) -> Job[Result]:
    """`explain` says why outputations fail, from the failures by cause and the number tried."""
    plan = reader.plan

    def review(tally: Tally) -> Review:
        failures, needed = reader.failures(tally.sums), reader.needed(tally.sums)
        failed, precise = sum(failures.values()), needed is not None and needed <= tally.done
        if _fails_too_often(plan, failed, tally.done, precise or tally.done >= plan.total):
            raise TooManyFailuresError(
                f"{failed:,} of {tally.done:,} outputations failed ({failure_counts(failures)}), "
                f"more than max_failure_rate={plan.max_failure_rate:g}; the rest would be a biased "
                f"sample. {explain(failures, tally.done)}"
            )
        return Review(precise, None if needed is None else min(needed, plan.total), failed)

    def finalize(tally: Tally, resumed: Tally | None) -> Result:
        return reader.result(tally.sums, **live)

    settings = dataclasses.asdict(plan)
    description, chunk_size = reader.description, reader.description.notes["chunk_size"]
    return Job(compute, payload, chunk_size, plan.total, description, finalize, settings, review)
