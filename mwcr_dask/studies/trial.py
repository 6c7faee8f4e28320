"""One simulated data set, analysed as `fit` analyses it, without the formula or the scheduler."""

import numpy as np

from ..data.basis import orthonormalise
from ..data.clusters import Clusters
from ..data.design import Design
from ..estimators.links import Array
from ..estimators.pilot import Prepared
from ..kernels import codes
from .generators import Scenario, generate

SLOPE = 1


def draw_design(scenario: Scenario, *keys: int) -> tuple[Design, codes.Draws]:
    """The data and the draws, as a pure function of `keys`."""
    random = np.random.default_rng(keys)
    sample = generate(scenario, random)
    matrix = np.asfortranarray(np.column_stack([np.ones(len(sample.x)), sample.x]))
    clusters = Clusters(np.concatenate([[0], np.cumsum(sample.sizes)]), np.arange(len(sample.x)))
    design = Design(
        orthonormalise(("Intercept", "x"), matrix), clusters, sample.y, None, sample.time
    )
    return design, codes.Draws(clusters.starts, int(random.integers(2**62)), False)


def resample(prepared: Prepared, draws: codes.Draws, outputations: int) -> dict[str, Array]:
    from ..kernels.launch import sum_blocks

    one_block = outputations + -outputations % codes.LANES
    blocks = sum_blocks(prepared.shape, prepared.table, draws, range(outputations), one_block)
    return {name: array[0] for name, array in blocks._asdict().items()}
