"""Matplotlib figures of results. Matplotlib is imported when the first one is made."""

from .course import convergence
from .methods import forest
from .sizes import cluster_sizes

__all__ = ["cluster_sizes", "convergence", "forest"]
