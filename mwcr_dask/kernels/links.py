"""Each family and link, as the weight of a row and its Pearson residual."""

import functools
import math
from typing import NamedTuple

import numpy as np

from mwcr_dask.kernels import codes
from mwcr_dask.kernels.tracing.lanes import (
    HALF_INTEGER,
    INTEGER,
    REAL,
    SINGLE,
    Lanes,
    absolute,
    at_least,
    at_most,
    converted,
    fma,
    reinterpreted,
    sqrt,
    where,
)

_LOG_2 = math.log(2)


class _Format(NamedTuple):
    bits: int  # of the fraction
    bias: int  # of the exponent
    integer: str
    degree: int  # of a series that is accurate to rounding
    largest: float  # argument, so that squares stay finite


_FORMATS = {
    REAL: _Format(52, 1023, INTEGER, 12, 300.0),
    SINGLE: _Format(23, 127, HALF_INTEGER, 7, 40.0),
}

_EDGE = 1e-8  # how near a mean may come to the end of its range
_PROBIT_LIMIT = 20.0
_ROOT_2PI = math.sqrt(2 * math.pi)


def _mills_series() -> list[float]:
    """Phi(-x) / phi(x) as a polynomial in (x - 4) / (x + 4), good to 1e-13 up to the limit."""

    def mills(t: np.ndarray) -> np.ndarray:
        points = 4 * (1 + t) / (1 - t) / math.sqrt(2)
        return np.array([math.erfc(z) * math.exp(z * z) * _ROOT_2PI / 2 for z in points])

    domain = [-1, (_PROBIT_LIMIT - 4) / (_PROBIT_LIMIT + 4)]
    fitted = np.polynomial.Chebyshev.interpolate(mills, 20, domain)
    return fitted.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()


def _polynomial(x: Lanes, coefficients: list[float]) -> Lanes:
    """From the highest power down. Even and odd powers go apart, which halves the wait."""
    square, rising = x * x, coefficients[::-1]
    even, odd = (
        functools.reduce(lambda value, term: fma(value, square, term), rising[at::2][::-1])
        for at in (0, 1)
    )
    return fma(odd, x, even)


def exp(x: Lanes) -> Lanes:
    """As accurate as x itself up to the format's largest argument, and constant beyond."""
    form = _FORMATS[x.element]
    x = at_most(at_least(x, -form.largest), form.largest)
    rounder = 1.5 * 2.0**form.bits + form.bias  # adding it leaves an exponent in the low bits
    shifted = fma(x, 1 / _LOG_2, rounder)
    rest = fma(shifted - rounder, -_LOG_2, x)
    power = reinterpreted(reinterpreted(shifted, form.integer) << form.bits, x.element)
    series = [1 / math.factorial(k) for k in range(form.degree, -1, -1)]
    return _polynomial(rest, series) * power


def _probit(eta: Lanes, y: Lanes) -> tuple[Lanes, Lanes]:
    x = at_most(absolute(eta), _PROBIT_LIMIT)
    density = exp(x * x * -0.5) * (1 / _ROOT_2PI)
    tail = _polynomial((x - 4.0) / (x + 4.0), _mills_series()) * density
    scale = 1.0 / sqrt(tail * (1.0 - tail))
    return density * scale, where(eta > 0.0, y - 1.0 + tail, y - tail) * scale


def _identity(model: int, mu: Lanes, y: Lanes) -> tuple[Lanes, Lanes]:
    if model == codes.BINOMIAL_IDENTITY:
        scale, inside = 1.0 / sqrt(mu * (1.0 - mu)), (mu > _EDGE) & (mu < 1 - _EDGE)
    elif model == codes.POISSON_IDENTITY:
        scale, inside = 1.0 / sqrt(mu), mu > _EDGE
    else:
        scale, inside = 1.0 / mu, mu > 0.0
    return scale, where(inside, (y - mu) * scale, np.nan)


def weight_and_residual(model: int, eta: Lanes, y: Lanes) -> tuple[Lanes, Lanes]:
    """(dmu/deta) / sd and (y - mu) / sd. The residual is NaN where mu is out of range."""
    if model == codes.PROBIT:
        return _probit(eta, y)
    if model == codes.GAMMA_INVERSE:
        return -1.0 / eta, where(eta > 0.0, fma(y, eta, -1.0), np.nan)
    if model in (codes.BINOMIAL_IDENTITY, codes.POISSON_IDENTITY, codes.GAMMA_IDENTITY):
        return _identity(model, eta, y)
    # In half powers, no tail probability is lost to rounding.
    root = exp(eta * 0.5)
    if model == codes.LOGIT:
        return root / fma(root, root, 1.0), fma(y - 1.0, root, y / root)
    if model == codes.POISSON_LOG:
        return root, y / root - root
    mu = root * root
    if model == codes.GAUSSIAN_LOG:
        return mu, y - mu
    if model == codes.GAMMA_LOG:
        return converted(1.0, REAL, mu.count), y / mu - 1.0
    scale = 1.0 / sqrt(mu * (1.0 - mu))
    return mu * scale, where(mu < 1 - _EDGE, (y - mu) * scale, np.nan)
