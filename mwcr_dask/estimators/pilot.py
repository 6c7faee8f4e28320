"""The pilot fit, about which every draw is fitted, and the sums of one chunk of draws."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from mwcr_dask.arrays import Array
from mwcr_dask.design.clusters import Sampling
from mwcr_dask.estimators.closed_form import ClosedForms
from mwcr_dask.estimators.engines import Engine, compiled_engine, kernel_code, refitting_engine
from mwcr_dask.estimators.methods import WorkingModel
from mwcr_dask.estimators.sums import PilotFit, deviations, noise_sums, staged
from mwcr_dask.kernels import codes
from mwcr_dask.models.base import NoSolutionError
from mwcr_dask.models.glm import GlmSolution
from mwcr_dask.variances.assumption import contradiction_pvalues


@dataclass(frozen=True)
class Resampler:
    """All that a worker needs to fit and sum any outputation."""

    engine: Engine
    draws: codes.Draws
    pilot_fit: PilotFit
    noise: float  # about one standard error, in the working coordinates


def resampler(forms: ClosedForms, working: WorkingModel, draws: codes.Draws) -> Resampler:
    design, size = forms.design, working.per_cluster
    sampling = Sampling.of(design.clusters, size)
    pilot = independent = forms.solution(size)  # any pilot is valid; a good one lowers the noise
    if working.has_closed_form:
        with contextlib.suppress(NoSolutionError):
            pilot = forms.solution(size, working.drawn_corr)
    root = np.linalg.cholesky(pilot.information)
    whiten = np.triu(np.linalg.inv(root).T)
    pilot_fit = PilotFit(
        pilot.transform @ whiten,
        root.T @ pilot.beta,
        np.ascontiguousarray((pilot.scores @ whiten).T),
        sampling.row_chance.mean(keepdims=True),
        contradiction_pvalues(independent, sampling),
        *forms.leverage(size),
    )
    engine = compiled_engine(design, working, pilot, whiten) or refitting_engine(
        design, working, pilot, whiten, pilot_fit
    )
    scale = pilot.scale
    if isinstance(pilot, GlmSolution) and kernel_code(working.model) is not None:
        scale = pilot.dispersion
    return Resampler(engine, draws, pilot_fit, math.sqrt(scale))


_CHUNK_NANOSECONDS = 9e6


def chunk_and_block_size(engine: Engine, p: int, n: int) -> tuple[int, int]:
    """Powers of two. A block keeps n x p sums of its own, so a large problem has few blocks."""
    chunk = 2 ** math.floor(math.log2(_CHUNK_NANOSECONDS / engine.nanoseconds_each(n)))
    blocks = min(max(2 ** math.floor(math.log2(2**15 / (n * p))), 4), 64)
    chunk = int(min(max(chunk, 4 * codes.LANES), 4096))
    return chunk, max(chunk // blocks, codes.LANES)


def sum_chunk(work: Resampler, outputations: range) -> dict[str, Array]:
    _, block_size = chunk_and_block_size(work.engine, *work.pilot_fit.expected_scores.shape)
    blocks = work.engine.sum_blocks(work.draws, outputations, block_size)
    pulls, transform = work.engine.pulls(blocks, work.pilot_fit), work.pilot_fit.transform
    sums = {"changes": pulls.changes, "control_changes": pulls.control_changes}
    sums |= {name: one.sum(axis=0) for name, one in blocks._asdict().items() if name not in sums}
    tried = blocks.counts[:, : codes.FULL_LEVERAGE].sum(axis=1)
    course = np.column_stack([tried, blocks.counts[:, codes.FITTED], blocks.beta, blocks.control])
    sums["stages"] = staged(outputations.start // block_size, course)
    return sums | noise_sums(deviations(blocks, pulls, transform), sums["counts"][codes.FITTED])
