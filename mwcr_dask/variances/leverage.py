"""How few clusters a coefficient really rests on, from the design alone.

With equal, independent errors the jackknife variance is a known quadratic form. Matching its
mean and variance gives the t statistic as t(freedom) / scale, the idea of Bell and McCaffrey.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from mwcr_dask.arrays import Array, row_blocks
from mwcr_dask.kernels.closed_form import Leverages
from mwcr_dask.models.base import Solution
from mwcr_dask.variances.hat import WIDE, Hats, Quotient, over_hats, times, whitening

RIDGE = 1e-6  # keeps a cluster of leverage 1 finite; it then counts as the only one
# In the series' later terms, the ridge is below the tolerance.
_PULL = Quotient(lambda h: 1 / (1 + RIDGE - h), lambda k: 1.0 if k else 1 / (1 + RIDGE), 1e-7)
# The overlaps of all pulls cost n p^3. But a site's coefficient is hardly pulled by other sites'
# clusters, so a wide model leaves out pulls whose squares come to less than this in all.
_NEGLIGIBLE = 1e-4  # it moves the degrees of freedom in about their seventh digit
_ROUNDING = 1e-14  # a leverage of 1 gives huge terms that cancel, perhaps to exactly 0
_ALARMING, _ANGLES = 0.06, 16
_LARGEST_SIZE = 0.08  # a 5% test that is expected to reject more often gets a warning
_SMALL_STUDY, _LEAST_FREEDOM = 30, 3.5


class Leverage(NamedTuple):
    """By coefficient."""

    freedom: Array
    scale: Array
    sizes: Array | None = None  # of the 5% test on t(n - 1); older checkpoints lack them

    def pvalues(self, t: Array) -> Array:
        return 2 * special.stdtr(self.freedom, -np.abs(t) * self.scale)

    def matched_sizes(self, n_clusters: int) -> Array:
        return self.pvalues(special.stdtrit(n_clusters - 1, 0.975))

    def rests_on_few(self, n_clusters: int) -> np.ndarray:
        if self.sizes is None:
            return self.matched_sizes(n_clusters) > _ALARMING
        # In a small study, the working model's equal variances are too much to rely on.
        least = min(_LEAST_FREEDOM, (n_clusters - 1) / 4) if n_clusters < _SMALL_STUDY else 0
        return (self.sizes > _LARGEST_SIZE) | ((self.sizes > 0.05) & (self.freedom < least))


class Pulls(NamedTuple):
    """For a block of clusters and some contrasts c. With w = (I - H)^-1 c, a cluster's pull is Hw.

    The quadratic form has the matrix diag(own) - pulls pulls'.
    """

    own: Array  # w'Hw, contrasts x clusters
    shared: Array  # the pull's squared length, likewise
    kept: NDArray[np.bool_]  # whether the pull is long enough to count, likewise
    moved: dict[int, Array]  # by contrast, the pulls that are kept


def _pulls(hats: Hats, axes: Array, least: float) -> Pulls:
    first = hats.of_axes(axes)
    inner = hats.applied(_PULL, first)
    if hats.by_rows:
        along, shared = _dots(first, inner), _dots(inner, times(inner, hats.square))
    else:
        along, shared = (inner @ axes.T[:, :, None])[..., 0], _dots(inner, inner)
    kept = shared >= least
    return Pulls((along + shared) / (1 + RIDGE), shared, kept, _kept_pulls(hats, inner, kept))


def _kept_pulls(hats: Hats, inner: Array, kept: NDArray[np.bool_]) -> dict[int, Array]:
    if kept.all():
        return dict(enumerate(hats.back(inner)))
    is_common = kept.mean(axis=1) > 0.1
    common = np.flatnonzero(is_common)
    moved = {
        at: one[kept[at]] for at, one in zip(common.tolist(), hats.back(inner[common]), strict=True)
    }
    contrasts, clusters = np.nonzero(kept & ~is_common[:, None])
    pairs = inner[None, contrasts, clusters]
    if hats.by_rows:
        pairs = times(pairs, hats.left[clusters])
    rare, firsts = np.unique(contrasts, return_index=True)
    return moved | dict(zip(rare.tolist(), np.split(pairs[0], firsts)[1:], strict=True))


def _dots(left: Array, right: Array) -> Array:
    return np.einsum("qia,qia->qi", left, right)


class _Overlap:
    """The sum of (m_i'm_j)^2 over all pairs of pulls. It keeps them, or their p x p products."""

    def __init__(self) -> None:
        self._waiting: list[Array] = []
        self._count, self._products = 0, np.zeros(())

    def add(self, moved: Array) -> None:
        self._waiting.append(moved)
        self._count += len(moved)
        if self._count >= moved.shape[1]:
            self._multiply()

    def add_products(self, products: Array) -> None:
        self._products = self._products + products

    def _multiply(self) -> None:
        moved = self._waiting[0] if len(self._waiting) == 1 else np.concatenate(self._waiting)
        self._waiting, self._count, self._products = [], 0, self._products + moved.T @ moved

    def value(self) -> float:
        if self._waiting and not self._products.ndim:
            moved = np.concatenate(self._waiting)
            return float(((moved @ moved.T) ** 2).sum())
        if self._waiting:
            self._multiply()
        return float((self._products**2).sum())


class Moments:
    """Of each coefficient's quadratic form, summed over blocks of clusters."""

    def __init__(self, solution: Solution, whiten: Array) -> None:
        self._solution, self._whiten = solution, whiten
        self._n, p = solution.scores.shape
        self.contrasts = whiten @ solution.transform.T
        self.contrasts /= np.linalg.norm(self.contrasts, axis=0)
        self._least = _NEGLIGIBLE / self._n if p > WIDE else 0.0
        self._trace, self._squares = np.zeros(p), np.zeros(p)
        self._overlaps = [_Overlap() for _ in range(p)]

    def pulls(self, hats: Hats) -> Pulls:
        return _pulls(hats, self.contrasts, self._least)

    def add(self, pulls: Pulls | Leverages) -> None:
        if isinstance(pulls, Leverages):
            self._trace += pulls.trace
            self._squares += pulls.squares
            for overlap, products in zip(self._overlaps, pulls.products, strict=True):
                overlap.add_products(products)
            return
        diagonal = pulls.own - pulls.shared
        self._trace += diagonal.sum(axis=1)
        self._squares += (diagonal**2 - pulls.kept * pulls.shared**2).sum(axis=1)
        for at, moved in pulls.moved.items():
            self._overlaps[at].add(moved)

    def leverage(self) -> Leverage:
        n, trace = self._n, self._trace
        overlaps = np.array([one.value() for one in self._overlaps])
        trace_of_square = np.maximum(self._squares + overlaps, _ROUNDING * overlaps)
        with np.errstate(all="ignore"):
            freedom = np.clip(np.nan_to_num(trace**2 / trace_of_square, nan=1.0), 1.0, n - 1.0)
        matched = Leverage(freedom, np.sqrt(np.maximum(trace * (n - 1) / n, (n - 1) / n)))
        return matched._replace(sizes=self._exact_sizes(matched.matched_sizes(n)))

    def _exact_sizes(self, sizes: Array) -> Array:
        """Matched moments overstate a test's size where one cluster stands out, as with a skewed
        covariate. So wherever `sizes` are alarming, the quadratic form's exact law replaces them.
        """
        n, p = self._n, len(sizes)
        factor = special.stdtrit(n - 1, 0.975) ** 2 * (n - 1) / n
        doubted = np.flatnonzero(sizes > _ALARMING)
        for block in row_blocks(len(doubted), n * p // 16 + 1):
            of_block = partial(_pulls, axes=self.contrasts[:, doubted[block]], least=self._least)
            found = list(over_hats(self._solution, self._whiten, of_block))
            own, kept = np.hstack([one.own for one in found]), np.hstack([x.kept for x in found])
            for at, coefficient in enumerate(doubted[block]):
                moved = [np.empty((0, p)), *(one.moved[at] for one in found if at in one.moved)]
                sizes[coefficient] = _exceeds(factor, own[at], kept[at], np.concatenate(moved))
        return np.minimum(np.nan_to_num(sizes, nan=1.0), 1.0)


def jackknife_reference(solution: Solution) -> Leverage:
    whiten = whitening(solution)
    moments = Moments(solution, whiten)
    for pulls in over_hats(solution, whiten, moments.pulls):
        moments.add(pulls)
    return moments.leverage()


def _exceeds(factor: float, own: Array, kept: NDArray[np.bool_], moved: Array) -> float:
    """P(z^2 > factor Q), where Q has the matrix diag(own) - moved moved'. Craig's integral."""
    if 0 < len(moved) < moved.shape[1]:  # fewer columns, with the same moved moved'
        moved = np.linalg.qr(moved.T).R.T
    total, angles = 0.0, (np.arange(_ANGLES) + 0.5) * np.pi / 2 / _ANGLES
    for weight in factor / np.sin(angles) ** 2:
        rest = np.eye(moved.shape[1]) - (moved.T * (weight / (1 + weight * own[kept]))) @ moved
        total += np.exp(-(np.log1p(weight * own).sum() + np.linalg.slogdet(rest)[1]) / 2)
    return total / _ANGLES


def joint_reference(solution: Solution, contrasts: Array) -> tuple[float, Array]:
    """For rows of `contrasts` together: the freedom, and the matrix S that makes S V S' unbiased.

    V is their jackknife covariance. This is Tipton and Pustejovsky's Hotelling approximation, and
    for one coefficient it is `jackknife_reference`, with S = 1 / scale.
    """
    (n, p), q = solution.scores.shape, len(contrasts)
    whiten = whitening(solution)
    axes, triangle = np.linalg.qr(whiten @ (contrasts @ solution.transform).T)
    moved = np.empty((n, p, q))

    def of_block(hats: Hats) -> None:
        moved[hats.clusters] = hats.back(hats.applied(_PULL, hats.of_axes(axes))).transpose(1, 2, 0)

    list(over_hats(solution, whiten, of_block))
    shared = moved.mT @ moved
    own = (axes.T @ moved + shared) / (1 + RIDGE)
    values, vectors = np.linalg.eigh((own - shared).sum(axis=0))
    unit = (vectors / np.sqrt(np.maximum(values, _ROUNDING * shared.max()))) @ vectors.T
    moved, own, shared = moved @ unit, unit @ own @ unit, unit @ shared @ unit
    with np.errstate(all="ignore"):
        cancelled = _variance_of_square(shared)
        total = _variance_of_square(own - shared) - cancelled
        for column in moved.transpose(2, 1, 0):
            overlap = (column @ moved.reshape(n, -1)).reshape(p, p, q)
            total += (overlap * (overlap + overlap.transpose(1, 0, 2))).sum()
        total = max(total, _ROUNDING * cancelled)
        freedom = np.clip(np.nan_to_num(q * (q + 1) / total, nan=1.0), q, n - 1.0)
    shrink = (vectors / np.sqrt(np.maximum(values, 1.0) * (n - 1) / n)) @ vectors.T
    return float(freedom), triangle.T @ np.linalg.solve(triangle, shrink).T


def _variance_of_square(covariances: Array) -> float:
    """Summed over the entries of g g', for normal g with each of these covariances."""
    return float((covariances**2).sum() + (np.einsum("iaa->i", covariances) ** 2).sum())
