"""What the kernels are called with: arrays and numbers outside, traced values inside."""

from typing import NamedTuple

from mwcr_dask.kernels.tracing.compiler import Integer, Integers, Real, Reals


class DrawArguments(NamedTuple):
    starts: Integers
    n: Integer
    seed: Integer
    first: Integer  # the outputation in lane 0
    drawn: Integers  # drawn[i * B + j] is the j-th row from cluster i, in each lane
    seen: Integers  # room for a hash table


class FitArguments(NamedTuple):
    # DrawArguments
    starts: Integers
    n: Integer
    seed: Integer
    first: Integer
    drawn: Integers
    seen: Integers
    # codes.Table
    values: Reals
    shared: Reals
    stored_starts: Integers
    ends: Integers
    pilot_shrink: Real
    noise: Real
    reach: Real
    safe_step: Real
    # codes.BlockSums
    counts: Reals
    beta: Reals
    control: Reals
    beta_square: Reals
    reduced_square: Reals
    cov: Reals
    cov_bc: Reals
    unidentified: Reals
    changes: Reals
    control_changes: Reals

    sampler: Integer  # the address of its kernel
    outputations: Integer
    block_size: Integer
    copies: Reals  # room for the drawn rows
    keeps_copies: Integer  # 1 if that is room for all of them, and 0 if for one strip
    singles: Reals  # if `Shape.rough`, room for all of them in single precision
    linked: Reals  # room for each drawn row's weight and residual
