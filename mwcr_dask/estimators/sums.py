"""Sums over outputations, and the estimate and covariances that they give."""

from typing import NamedTuple

import numpy as np

from mwcr_dask.arrays import Array, symmetric
from mwcr_dask.kernels import codes
from mwcr_dask.kernels.pulls import BlockPulls
from mwcr_dask.variances.estimates import Estimates
from mwcr_dask.variances.influence import FULL_LEVERAGE_SHARE, diagonal, jackknife
from mwcr_dask.variances.leverage import Leverage
from mwcr_dask.variances.registry import Averages, covariances_of_draws


class PilotFit(NamedTuple):
    """What turns sums into estimates, without the data. Checkpoints store these arrays."""

    transform: Array  # from working coordinates to coefficients
    pilot: Array  # in working coordinates
    expected_scores: Array  # p x n: the means of the clusters' terms of the control variate
    sampling_fraction: Array  # the mean of B / m_i, as one element
    assumption_pvalues: Array
    leverage_freedom: Array
    leverage_scale: Array
    leverage_sizes: Array | None = None

    @property
    def leverage(self) -> Leverage:
        return Leverage(self.leverage_freedom, self.leverage_scale, self.leverage_sizes)


# The quantities whose spread between blocks measures the Monte Carlo error.
QUANTITIES = 7
BETA, REDUCED, COV, COV_BC, SPREAD, JACKKNIFE, REDUCED_JACKKNIFE = range(QUANTITIES)

_STAGES = 160


def centred(by_block: Array, counts: Array) -> Array:
    return by_block - counts[:, None] * (by_block.sum(axis=0) / max(counts.sum(), 1.0))


def deviations(blocks: codes.BlockSums, pulls: BlockPulls, transform: Array) -> Array:
    """Each block's pull on each quantity, by coefficient."""
    p, counts = len(transform), blocks.counts
    fitted, tried = counts[:, codes.FITTED], counts[:, : codes.FULL_LEVERAGE].sum(axis=1)
    n_fitted = max(fitted.sum(), 1.0)
    lower = np.array([blocks.cov, blocks.cov_bc, blocks.beta_square]) * (2 - np.eye(p))
    cov, cov_bc, square = np.vecdot(transform @ lower, transform)
    beta = blocks.beta @ transform.T
    spread = square - 2 / n_fitted * beta.sum(axis=0) * beta
    quantities = [beta, beta, cov, cov_bc, spread, 2 * pulls.plain, 2 * pulls.reduced]
    result = centred(np.hstack(quantities), fitted).reshape(-1, QUANTITIES, p)
    controls = centred(np.hstack([blocks.control @ transform.T, 2 * pulls.control]), tried)
    result[:, [REDUCED, REDUCED_JACKKNIFE]] -= n_fitted / tried.sum() * controls.reshape(-1, 2, p)
    return result.mT


def noise_sums(pulls: Array, n_fitted: float) -> dict[str, Array]:
    """From blocks x coefficients x quantities, each centred within the chunk."""
    count = len(pulls)
    inflation = count / (count - 1) if count > 1 else 0.0
    return {
        "noise": np.einsum("bak,bal->akl", pulls, pulls) * inflation,
        "noise_fourth": ((pulls**2 * inflation) ** 2).sum(axis=0),
        "noise_counts": np.array([n_fitted, count, count - 1.0]) * (count > 1),
    }


def staged(first_block: int, by_block: Array) -> Array:
    """Blocks summed into stages, four to each doubling of M, from which the course is drawn."""
    numbers = np.arange(first_block, first_block + len(by_block))
    mantissa, exponent = np.frexp(numbers)
    stage = np.where(numbers < 4, numbers, 4 * exponent - 12 + (8 * mantissa).astype(np.int64))
    stages = np.zeros((_STAGES, by_block.shape[1]))
    np.add.at(stages, np.minimum(stage, _STAGES - 1), by_block)
    return stages


# In a rarer share of the draws, the noise that is not seen is a few percent of the variance.
_OFTEN = 0.02
FAILURES = {
    "singular": codes.SINGULAR,
    "separated": codes.SEPARATED,
    "not_converged": codes.NOT_CONVERGED,
    "invalid_correlation": codes.INVALID_CORRELATION,
}


def count_fitted(sums: dict[str, Array]) -> int:
    return int(sums["counts"][codes.FITTED])


def count_failures(sums: dict[str, Array]) -> dict[str, int]:
    return {cause: int(sums["counts"][code]) for cause, code in FAILURES.items()}


def count_tried(sums: dict[str, Array]) -> int:
    return int(sums["counts"][: codes.FULL_LEVERAGE].sum())


def sample_covariance(total: Array, square: Array, count: int, exhaustive: bool = False) -> Array:
    divisor = count if exhaustive else count - 1
    return (symmetric(square) - np.outer(total, total) / count) / divisor


def combine(
    sums: dict[str, Array], pilot_fit: PilotFit, reduced: bool, exhaustive: bool
) -> Estimates:
    fitted, tried = count_fitted(sums), count_tried(sums)
    shift, changes = sums["beta"] / fitted, sums["changes"] / fitted
    if reduced:
        # The control's mean is known over all draws, so failed ones count towards it too.
        shift = shift - sums["control"] / tried + pilot_fit.expected_scores.sum(axis=1)
        changes = changes - sums["control_changes"] / tried + pilot_fit.expected_scores
    spread = sample_covariance(sums["beta"], sums["beta_square"], fitted, exhaustive)
    plain, corrected = (symmetric(sums[name]) / fitted for name in ("cov", "cov_bc"))
    averages = Averages(
        plain, corrected, spread, jackknife(changes), pilot_fit.sampling_fraction[0]
    )
    estimates = Estimates(
        pilot_fit.transform,
        pilot_fit.pilot + shift,
        covariances_of_draws(averages),
        changes.shape[1],
        changes,
    )
    return estimates.with_leverage(pilot_fit.leverage)


def rests_on_one_cluster(sums: dict[str, Array], pilot_fit: PilotFit) -> np.ndarray:
    """The coefficients that often move along a direction which a single cluster determined."""
    lost = diagonal(pilot_fit.transform, symmetric(sums["unidentified"])) / count_fitted(sums)
    is_often = sums["counts"][codes.FULL_LEVERAGE] > _OFTEN * count_fitted(sums)
    return is_often & (lost > FULL_LEVERAGE_SHARE * (pilot_fit.transform**2).sum(axis=1))


def running_means(
    stages: Array, transform: Array, pilot: Array, control_mean: Array | None
) -> tuple[Array, Array]:
    """The numbers of outputations at the stages' ends, and the coefficients there."""
    totals = np.cumsum(stages, axis=0)
    totals = totals[(stages[:, 0] > 0) & (totals[:, 1] > 0)]
    tried, fitted, p = totals[:, :1], totals[:, 1:2], len(pilot)
    shift = totals[:, 2 : 2 + p] / fitted
    if control_mean is not None:
        shift += control_mean - totals[:, 2 + p :] / tried
    return fitted[:, 0], (pilot + shift) @ transform.T
