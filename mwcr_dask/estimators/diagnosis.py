"""Which term makes outputations fail."""

from collections import Counter
from dataclasses import replace

import numpy as np

from ..data.clusters import Clusters
from ..data.design import Design
from ..data.model import Model
from ..data.options import listing
from ..kernels import codes
from .chunks import Work
from .combine import FAILURES
from .equations import Sampling
from .solver import NoSolutionError, solve

_EXAMPLES, _SEARCHED = 8, 512
_REMEDIES = {
    "singular": "Its rare values are often not drawn. Raise per_cluster, merge rare levels, or "
    "remove it.",
    "separated": "It often predicts the drawn outcomes perfectly. Raise per_cluster, merge rare "
    "levels, or remove it.",
    "not_converged": "Simplify the model, or choose another link or working correlation.",
    "invalid_correlation": "The drawn rows are too few to estimate this working correlation. "
    'Use a simpler one, such as corr="independence".',
}


def _failing_rows(work: Work, fate: int, tried: int) -> list[np.ndarray]:
    from ..kernels import launch

    size, found = work.shape.per_cluster, []
    # Spread over the run, since neighbours in an enumeration are alike.
    for k in np.unique(np.linspace(0, tried - 1, _SEARCHED).astype(np.int64)).tolist():
        sums = launch.sum_blocks(work.shape, work.table, work.draws, range(k, k + 1), codes.LANES)
        if sums.counts[0, fate]:
            found.append(launch.drawn_rows(work.draws, size, k))
            if len(found) == _EXAMPLES:
                break
    return found


def _terms_at_fault(design: Design, model: Model, rows: np.ndarray) -> list[str]:
    columns = design.basis.columns[rows]
    _, lengths, directions = np.linalg.svd(columns, full_matrices=False)
    if lengths[-1] < 1e-5 * lengths[0]:
        return design.basis.terms_along(directions[-1])
    turn = directions.T / lengths
    basis = replace(design.basis, columns=columns @ turn, transform=design.basis.transform @ turn)
    singles = Clusters(np.arange(len(rows) + 1), rows)
    offset = None if design.offset is None else design.offset[rows]
    if design.y[rows].min() == design.y[rows].max():
        return ["the outcome, which is constant in the drawn rows"]
    try:
        solve(Design(basis, singles, design.y[rows], offset), model, Sampling.of(singles, 1))
    except NoSolutionError as error:
        return error.terms
    return []


def explain_failures(
    design: Design, model: Model, work: Work, failures: dict[str, int], tried: int
) -> str:
    cause = max(failures, key=lambda name: failures[name])
    blamed: Counter[str] = Counter()
    if cause != "invalid_correlation":
        for rows in _failing_rows(work, FAILURES[cause], tried):
            blamed.update(_terms_at_fault(design, model, rows))
    if not blamed:
        culprit = f"At fault: corr={model.corr!r}. " if model.corr_code else ""
        return culprit + _REMEDIES["invalid_correlation" if culprit else "not_converged"]
    often = [term for term, count in blamed.most_common() if 3 * count >= max(blamed.values())]
    return f"At fault: {listing(often)}. {_REMEDIES[cause]}"
