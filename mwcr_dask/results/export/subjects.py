"""What is exported of a fit or a comparison."""

from typing import TYPE_CHECKING

from .. import plots
from ..comparison import Comparison
from ..inference import Inference
from ..result import Result
from ..summary import page_of
from .destination import Destination
from .formats import save_parts
from .html import page_html
from .repeat import repeat_code

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ALPHA = 0.05
_MOST_PANELS = 24  # of one outcome in a report; a factor may have hundreds of levels


def notebook_html(subject: Inference | Comparison) -> str:
    return page_html(page_of(subject, _ALPHA, False))


def save(subject: Inference | Comparison, path: Destination, exponentiate: bool = False) -> None:
    save_parts(
        path,
        page=page_of(subject, _ALPHA, exponentiate),
        table=subject.tidy(alpha=_ALPHA, exponentiate=exponentiate),
        record=subject.to_dict(),
        figures=lambda: _figures(subject, exponentiate),
        repeat=repeat_code(subject),
        provenance=_provenance(subject),
    )


def _provenance(subject: Inference | Comparison) -> list[tuple[str, str]]:
    abouts = list(subject._abouts.values()) if isinstance(subject, Comparison) else [subject._about]
    seed = subject.seed if isinstance(subject, Result | Comparison) else None
    facts = [
        ("Seed", "none: nothing is drawn at random" if seed is None else str(seed)),
        ("Data", abouts[0].data_name or "a data frame in memory"),
    ]
    for about in abouts:
        named = f"{about.outcome}: " if len(abouts) > 1 else ""
        facts.append(("Fingerprint", named + about.data_fingerprint))
    return facts


def _figures(subject: Inference | Comparison, exponentiate: bool) -> list[tuple[str, "Figure"]]:
    fits = list(subject.fits.values()) if isinstance(subject, Comparison) else [subject]
    if not fits:
        return []
    count = len(fits[0]._about.terms)
    shown = f" The first {_MOST_PANELS} of {count} terms are shown." if count > _MOST_PANELS else ""
    figures = []
    if isinstance(subject, Comparison):
        forest = plots.forest(subject, _ALPHA, exponentiate, most_terms=_MOST_PANELS)
        figures.append((f"Estimates and 95% confidence intervals, by method.{shown}", forest))
    elif isinstance(subject, Result):
        course = plots.convergence(subject, most_terms=_MOST_PANELS)
        figures.append((f"Each coefficient as outputations are added.{shown}", course))
    for fit in {fit._about.outcome: fit for fit in fits if fit._profile is not None}.values():
        caption = (
            f"The mean of {fit._about.outcome} against cluster size, not adjusted for covariates. "
            "A trend suggests that size is informative."
        )
        figures.append((caption, plots.cluster_sizes(fit)))
    return figures
