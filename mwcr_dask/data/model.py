"""What is to be fitted, checked before any data are read."""

from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from ..kernels import codes
from .options import one_of, whole_number

# The first link of a family is its default.
LINKS = {
    "gaussian": {"identity": codes.LINEAR, "log": codes.GAUSSIAN_LOG},
    "binomial": {"logit": codes.LOGIT, "probit": codes.PROBIT, "log": codes.BINOMIAL_LOG},
    "poisson": {"log": codes.POISSON_LOG},
    "gamma": {"inverse": codes.GAMMA_INVERSE, "log": codes.GAMMA_LOG},
}
CORRELATIONS = {
    "independence": codes.INDEPENDENCE,
    "exchangeable": codes.EXCHANGEABLE,
    "ar1": codes.AR1,
    "unstructured": codes.UNSTRUCTURED,
}


@dataclass(frozen=True)
class Model:
    family: str = "gaussian"
    link: str = "identity"
    corr: str = "independence"
    per_cluster: int = 1

    @classmethod
    def checked(cls, family: Any, link: Any, corr: Any, per_cluster: Any) -> "Model":
        family = one_of("family", family, LINKS)
        links = LINKS[family]
        link = next(iter(links)) if link is None else one_of(f"For {family}, link", link, links)
        corr = one_of("corr", corr, CORRELATIONS)
        return cls(family, link, corr, whole_number("per_cluster", per_cluster, 1))

    @property
    def code(self) -> int:
        return LINKS[self.family][self.link]

    @property
    def corr_code(self) -> int:
        """A single row has no correlation."""
        return CORRELATIONS[self.corr] if self.per_cluster > 1 else codes.INDEPENDENCE

    @property
    def uses_time(self) -> bool:
        return CORRELATIONS[self.corr] > codes.EXCHANGEABLE

    @property
    def has_dispersion(self) -> bool:
        return self.family in ("gaussian", "gamma")

    def check_extras(self, time: Any, exposure: Any) -> None:
        if self.uses_time and time is None:
            raise InputError(
                f"corr={self.corr!r} needs each row's time or visit number. "
                "Name its column with time=."
            )
        if exposure is not None and self.link != "log":
            raise InputError(
                f"exposure needs the log link, and the link is {self.link}. "
                'Pass family="poisson" or link="log", or use offset= instead.'
            )
