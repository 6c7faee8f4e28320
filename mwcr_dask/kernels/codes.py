"""Constants and argument tuples that the kernels share with their callers."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

LANES = 8  # the most outputations that are fitted side by side

# A family together with its link.
LINEAR, GAUSSIAN_LOG, LOGIT, PROBIT, BINOMIAL_LOG, POISSON_LOG, GAMMA_LOG, GAMMA_INVERSE = range(8)
BINOMIAL_IDENTITY, POISSON_IDENTITY, GAMMA_IDENTITY = range(8, 11)
# Links whose linear predictor has the outcome's units, so that no step is too long as such.
UNBOUNDED_STEPS = (LINEAR, GAMMA_INVERSE, BINOMIAL_IDENTITY, POISSON_IDENTITY, GAMMA_IDENTITY)
INDEPENDENCE, EXCHANGEABLE, AR1, UNSTRUCTURED = range(4)

# Columns of `BlockSums.counts`. The first five are the possible fates of an outputation.
FITTED, SINGULAR, SEPARATED, NOT_CONVERGED, INVALID_CORRELATION, FULL_LEVERAGE = range(6)


class Shape(NamedTuple):
    """What a kernel is compiled for."""

    p: int
    per_cluster: int
    model: int
    corr: int
    n_waves: int = 1
    shared: int = 0  # so many first covariates are the same in all the rows of a cluster
    weighted: bool = False
    repeated: bool = False  # a row of the table stands for several that can be drawn
    rough: bool = False  # the early passes of scoring are in single precision

    @property
    def width(self) -> int:
        """The covariates and the residual."""
        return self.p + 1

    @property
    def stride(self) -> int:
        """The columns of a drawn row: those of `Table.shared` and of `Table.values`."""
        return self.width + (0 if self.model == LINEAR else 1 + self.weighted) + self.is_timed

    @property
    def is_timed(self) -> bool:
        return self.corr in (AR1, UNSTRUCTURED)

    @property
    def is_quadratic(self) -> bool:
        """Whether Gram matrices at the pilot hold all that a fit needs to know of the rows."""
        return self.model == LINEAR and not self.is_timed

    @property
    def coasts(self) -> bool:
        """Whether scoring saves time by steps that reuse A, and no such step leaves the range."""
        unlimited = self.model in (LOGIT, PROBIT, POISSON_LOG, GAMMA_LOG)
        return unlimited and not self.is_timed and (self.p >= 5 or self.rough)

    @property
    def can_separate(self) -> bool:
        return self.model in (LOGIT, PROBIT, BINOMIAL_LOG, POISSON_LOG)

    @property
    def has_dispersion(self) -> bool:
        return not self.can_separate and self.model not in (BINOMIAL_IDENTITY, POISSON_IDENTITY)


class Draws(NamedTuple):
    """Everything that decides which rows outputation k holds."""

    starts: NDArray[np.int64]  # cluster i owns rows starts[i] to starts[i + 1] - 1
    seed: int
    exhaustive: bool  # k numbers the subsets, and the seed is unused


class Table(NamedTuple):
    """The data, in coordinates in which the pilot estimate is 0 and its expected A is I.

    A drawn row holds p covariates, the outcome, the pilot's linear predictor, and the root
    of the row's weight if there are weights. For LINEAR it holds the covariates and the pilot's
    residual, both times that root. AR1 adds the time, and UNSTRUCTURED the number of the wave.
    """

    values: NDArray[np.float64]
    shared: NDArray[np.float64]  # n x `Shape.shared`: the covariates that `values` leaves out
    starts: NDArray[np.int64]  # of the clusters, among the rows of `values`
    ends: NDArray[np.int64]  # if `Shape.repeated`, the running total of what the rows stand for
    pilot_shrink: float  # c in R^-1 ~ I - cJ at the pilot's exchangeable correlation
    noise: float  # the root of the pilot's dispersion: about one standard error
    reach: float  # the longest first step
    safe_step: float  # a scoring step under independence that is shorter rules out separation


class BlockSums(NamedTuple):
    """A kernel's output: sums over consecutive blocks of outputations, along the first axis.

    The `control` arrays and `reduced_square` cover all outputations, the rest those fitted.
    Only the lower triangles of the p x p matrices are filled.
    """

    counts: NDArray[np.float64]
    beta: NDArray[np.float64]
    control: NDArray[np.float64]
    beta_square: NDArray[np.float64]
    reduced_square: NDArray[np.float64]  # of beta - control
    cov: NDArray[np.float64]
    cov_bc: NDArray[np.float64]
    unidentified: NDArray[np.float64]  # directions that a single cluster determines
    changes: NDArray[np.float64]  # p x n
    control_changes: NDArray[np.float64]  # p x n

    @classmethod
    def zeros(cls, blocks: int, p: int, n: int) -> "BlockSums":
        shapes = [(FULL_LEVERAGE + 1,), *[(p,)] * 2, *[(p, p)] * 5]
        # In memory a cluster's changes lie together, as the kernels write them.
        changes = (np.zeros((blocks, n, p)).transpose(0, 2, 1) for _ in range(2))
        return cls(*(np.zeros((blocks, *shape)) for shape in shapes), *changes)
