"""The options that `fit`, `compare` and `outputate` share: how many outputations, and which."""

import math
import os
import secrets
import sys
from collections import ChainMap
from collections.abc import Collection, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

from ..data.clusters import Clusters
from ..data.files import DataFile
from ..data.options import number_in, one_of, whole_number
from ..errors import InputError
from ..execution.job import Description
from ..kernels.codes import Draws
from ..results.facts import Plan

MAX_OUTPUTATIONS = 10_000_000
SAMPLER = "philox-floyd-1"
_MOST = 2**52  # counts are summed as floats


def make_plan(options: Mapping[str, Any], cov_types: Collection[str], can_reduce: bool) -> Plan:
    """For "all", `total` is still the cap: `count_subsets` settles it."""
    outputations, variance_reduction = options["outputations"], options.get("variance_reduction")
    total = whole_number("max_outputations", options["max_outputations"], 2, _MOST)
    if isinstance(outputations, str):
        if outputations not in ("auto", "all"):
            raise InputError(f'outputations={outputations!r} must be a number, "auto" or "all".')
    else:
        outputations = total = whole_number("outputations", outputations, 2, _MOST)
    if variance_reduction not in (None, True, False):
        raise InputError(f"variance_reduction={variance_reduction!r} must be True, False or None.")
    if variance_reduction and not can_reduce:
        raise InputError(
            "Variance reduction needs the independence or the exchangeable working correlation. "
            "Leave out variance_reduction."
        )
    if variance_reduction is None:
        variance_reduction = outputations == "auto" and can_reduce
    return Plan(
        outputations,
        total,
        one_of("cov_type", options["cov_type"], cov_types),
        number_in("tolerance", options["tolerance"], 0, math.inf),
        bool(variance_reduction) and outputations != "all",
        number_in("max_failure_rate", options["max_failure_rate"], 0, 1, closed=True),
    )


def count_subsets(clusters: Clusters, per_cluster: int, most: int) -> int:
    sizes, repeats = (column.tolist() for column in np.unique(clusters.sizes, return_counts=True))
    ways = [math.comb(size, per_cluster) for size in sizes]
    digits = sum(times * math.log10(way) for way, times in zip(ways, repeats, strict=True))
    count = math.prod(map(pow, ways, repeats)) if digits < 18 else None
    if count is None or count > most:
        shown = f"{count:,}" if count else f"about {10 ** (digits % 1):.1f}e+{int(digits)}"
        raise InputError(
            f'outputations="all" would fit {shown} subsets, more than max_outputations={most:,}. '
            'Use outputations="auto", or raise max_outputations.'
        )
    return count


def stored_run(checkpoint: Any) -> Description | None:
    if checkpoint is None:
        return None
    from ..execution.checkpoint import stored_description

    return stored_description(checkpoint)


def choose_seed(seed: Any, stored: Description | None) -> int:
    if seed is not None:
        return whole_number("seed", seed, 0, 2**63 - 1)
    earlier = None if stored is None else stored.identity.get("seed")
    return secrets.randbelow(2**31) if earlier is None else earlier


def draws_for(clusters: Clusters, seed: int | None) -> Draws:
    """No seed stands for the enumeration of all subsets."""
    return Draws(clusters.starts, seed or 0, seed is None)


def caller_scope() -> Mapping[str, Any]:
    """The names that the user's formula may refer to: those of the caller's caller."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def file_name(data: Any) -> str | None:
    path = data.path if isinstance(data, DataFile) else data
    return PurePath(path).name if isinstance(path, str | os.PathLike) else None
