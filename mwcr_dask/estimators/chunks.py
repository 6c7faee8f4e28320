"""One chunk of outputations: its size, and its sums."""

import math
from dataclasses import dataclass

import numpy as np

from ..kernels import codes
from .blocks import deviations, noise_sums, staged
from .links import Array
from .pilot import Anchor

_CHUNK_NANOSECONDS = 9e6


def nanoseconds_each(shape: codes.Shape, n: int) -> float:
    """A rough cost of an outputation. Chunk sizes follow from it, so stored runs depend on it."""
    per_row = 1.5 + shape.p * (0.5 + 0.2 * shape.p)
    passes = 1 if shape.model == codes.LINEAR and shape.corr <= codes.EXCHANGEABLE else 4
    return (n * shape.per_cluster + shape.p + 4) * per_row * passes


def chunk_and_block_size(shape: codes.Shape, n: int) -> tuple[int, int]:
    """Powers of two. A block keeps n x p sums of its own, so a large problem has few blocks."""
    chunk = 2 ** math.floor(math.log2(_CHUNK_NANOSECONDS / nanoseconds_each(shape, n)))
    blocks = min(max(2 ** math.floor(math.log2(2**15 / (n * shape.p))), 4), 64)
    chunk = int(min(max(chunk, 4 * codes.LANES), 4096))
    return chunk, max(chunk // blocks, codes.LANES)


@dataclass(frozen=True)
class Work:
    """All that a worker needs."""

    shape: codes.Shape
    table: codes.Table
    draws: codes.Draws
    anchor: Anchor
    seconds_ahead: float = 0.0  # tells a worker whether a specialised kernel will pay


def sum_chunk(work: Work, outputations: range) -> dict[str, Array]:
    from ..kernels import launch  # Numba is slow to import, and a stored result does without it

    _, block_size = chunk_and_block_size(work.shape, len(work.draws.starts) - 1)
    kernel = launch.best_kernel(work.shape, work.seconds_ahead)
    blocks = launch.sum_blocks(work.shape, work.table, work.draws, outputations, block_size, kernel)
    sums = {name: array.sum(axis=0) for name, array in blocks._asdict().items()}
    tried = blocks.counts[:, : codes.FULL_LEVERAGE].sum(axis=1)
    course = np.column_stack([tried, blocks.counts[:, codes.FITTED], blocks.beta, blocks.control])
    sums["stages"] = staged(outputations.start // block_size, course)
    return sums | noise_sums(deviations(blocks, sums, work.anchor), sums["counts"][codes.FITTED])
