"""The estimators that need no resampling: GEE, cluster-weighted GEE and closed-form MWCR."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..data.design import Design
from ..data.model import Model
from .equations import Sampling
from .estimates import FULL_LEVERAGE_SHARE, Estimates, diagonal, jackknife
from .links import Array
from .solver import solve

_FULL_LEVERAGE = 1e-9


@dataclass(frozen=True)
class ClosedForm:
    estimates: Estimates
    changes: Array  # leave-one-out, p x n, in the working coordinates of `estimates`
    rests_on_one_cluster: np.ndarray


def from_cluster_terms(
    design: Design,
    beta: Array,
    information: Array,
    scores: Array,
    shares: Iterable[tuple[slice, Array]],
) -> ClosedForm:
    """`shares` yields the A_i that add up to `information`, in blocks of clusters."""
    root = np.linalg.cholesky(information)
    whiten = np.tril(np.linalg.inv(root))
    scores = scores @ whiten.T
    changes, unidentified = np.empty_like(scores), np.zeros_like(information)
    for block, share in shares:
        rest, vectors = np.linalg.eigh(np.eye(design.p) - whiten @ share @ whiten.T)
        lost = rest < _FULL_LEVERAGE
        along = np.einsum("iab,ia->ib", vectors, scores[block]) / np.where(lost, np.inf, rest)
        changes[block] = np.einsum("iab,ib->ia", vectors, along)
        directions = vectors.transpose(0, 2, 1)[lost]
        unidentified += directions.T @ directions
    covariances = {
        "jackknife": jackknife(changes.T),
        "sandwich": scores.T @ scores,
        "sandwich_bc": changes.T @ changes,
    }
    transform = design.basis.transform @ whiten.T
    flagged = diagonal(transform, unidentified) > FULL_LEVERAGE_SHARE * (transform**2).sum(axis=1)
    estimates = Estimates(transform, root.T @ beta, covariances, design.clusters.count)
    return ClosedForm(estimates, changes.T, flagged)


def closed_form(design: Design, model: Model, per_cluster: int | None, corr: str) -> ClosedForm:
    """per_cluster None is GEE on all rows, and 1 the cluster-weighted GEE."""
    sampling = Sampling.of(design.clusters, per_cluster)
    solution = solve(design, model, sampling)
    if corr == "exchangeable" and sampling.drawn.max() > 1:
        solution = solve(design, model, sampling, after=solution)
    equations = solution.equations
    shares = equations.cluster_information()
    return from_cluster_terms(
        design, solution.beta, equations.information, equations.scores, shares
    )
