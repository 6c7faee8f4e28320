"""The families and links in NumPy, for fits to all rows at once."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..data.model import Model

Array: TypeAlias = NDArray[np.float64]


def mean_of(link: str, eta: Array) -> Array:
    inverses = {"logit": special.expit, "probit": special.ndtr, "log": np.exp}
    return eta if link == "identity" else inverses.get(link, np.reciprocal)(eta)


def starting_eta(model: Model, y: Array) -> Array:
    mu = (y + y.mean()) / 2
    if model.link == "log":
        return np.log(np.maximum(mu, np.abs(y).mean() / 100))
    links = {"logit": special.logit, "probit": special.ndtri, "inverse": np.reciprocal}
    return links[model.link](mu) if model.link in links else y


def weight_and_residual(model: Model, eta: Array, y: Array) -> tuple[Array, Array]:
    """(dmu/deta) / sd and (y - mu) / sd. The residual is NaN where mu is out of range."""
    with np.errstate(all="ignore"):
        if model.link == "identity":
            return np.ones_like(eta), y - eta
        if model.link == "inverse":
            return -1 / eta, np.where(eta > 0, y * eta - 1, np.nan)
        if model.link == "log":
            mu = np.exp(np.maximum(eta, -600))
            if model.family == "binomial":
                sd = np.where(mu < 1 - 1e-8, np.sqrt(mu * (1 - mu)), np.nan)
            else:
                sd = mu ** {"gaussian": 0.0, "poisson": 0.5, "gamma": 1.0}[model.family]
            return mu / sd, (y - mu) / sd
        eta = np.clip(eta, *((-600, 600) if model.link == "logit" else (-20, 20)))
        mu, rest = mean_of(model.link, eta), mean_of(model.link, -eta)
        sd = np.sqrt(mu * rest)
        weight = sd if model.link == "logit" else np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi) / sd
        return weight, (y * rest - (1 - y) * mu) / sd
