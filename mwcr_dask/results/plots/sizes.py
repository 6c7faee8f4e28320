"""The outcome against cluster size."""

from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError
from ..inference import Inference
from ..page import number
from . import canvas
from .canvas import FONT, LITERAL

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_VECTOR_POINTS = 2_000


def cluster_sizes(fit: Inference) -> "Figure":
    """One point per cluster, with the two means that informative size drives apart."""
    about = fit._about
    if about.family is None:
        raise InputError(
            "A result of outputate has no outcome column to plot against cluster size. "
            "Plot a result of fit for that outcome."
        )
    if fit._profile is None:
        raise InputError(
            "A checkpoint keeps no cluster's outcome, so there is no plot. Run the analysis "
            "again with the data and the same checkpoint, which returns at once if it is finished."
        )
    sizes, means = fit._profile.sizes, fit._profile.mean_outcomes
    figure = canvas.new_figure(3.7, 5.4)
    axes = figure.add_subplot()
    canvas.style(axes)
    axes.scatter(
        sizes,
        means,
        s=np.clip(400 / len(sizes) ** 0.5, 4, 28),
        alpha=np.clip(8 / len(sizes) ** 0.5, 0.15, 0.7),
        color=canvas.BLUE,
        linewidths=0,
        rasterized=len(sizes) > _MOST_VECTOR_POINTS,
    )
    for unit, weights, color, dashes in (
        ("clusters", None, canvas.GREEN, "-"),
        ("rows", sizes, canvas.ORANGE, "--"),
    ):
        mean = float(np.average(means, weights=weights))
        label = f"Mean over {unit}: {number(mean)}"
        axes.axhline(mean, color=color, linestyle=dashes, linewidth=1.2, label=label)
    if sizes.max() > 100 * sizes.min():
        axes.set_xscale("log")
        canvas.plain_log_ticks(axes.xaxis, *axes.get_xlim())
    else:
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    outcome = f"Mean {about.outcome}"
    if about.positive_level is not None:
        outcome = f"Share with {about.outcome} = {about.positive_level}"
    size = f"Rows in the cluster ({about.groups})"
    axes.set_xlabel(canvas.wrapped(size, 60), fontsize=FONT, **LITERAL)
    axes.set_ylabel(canvas.wrapped(outcome, 40), fontsize=FONT, **LITERAL)
    figure.legend(loc="outside upper right", ncols=2, frameon=False, fontsize=FONT - 1)
    return figure
