"""The parameters of PyMC's families, from the mean and standard deviation of the variable."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from scipy import special

from pymc_randset.common import Array

Parameters = dict[str, Array]


def _lognormal(mean: Array, sd: Array) -> Parameters:
    variance = np.log1p((sd / mean) ** 2)
    return {"mu": np.log(mean) - variance / 2, "sigma": np.sqrt(variance)}


def _weibull(mean: Array, sd: Array) -> Parameters:
    # Newton's method for u = 1 / shape, on log scales, where the equation is nearly straight.
    target = np.log1p((sd / mean) ** 2)
    u = np.sqrt(target / special.zeta(2))
    for _ in range(5):
        # For small u the two log-gammas cancel, so their series stands in.
        series = u**2 * (special.zeta(2) - 2 * special.zeta(3) * u + 3.5 * special.zeta(4) * u**2)
        value = np.where(u < 2e-4, series, special.gammaln(1 + 2 * u) - 2 * special.gammaln(1 + u))
        slope = 2 * u * (special.digamma(1 + 2 * u) - special.digamma(1 + u)) / value
        u = u * (target / value) ** (1 / slope)
    return {"alpha": 1 / u, "beta": mean / special.gamma(1 + u)}


def _beta(mean: Array, sd: Array) -> Parameters:
    total = mean * (1 - mean) / sd**2 - 1
    return {"alpha": mean * total, "beta": (1 - mean) * total}


def _gumbel(mean: Array, sd: Array) -> Parameters:
    scale = sd * np.sqrt(6) / np.pi
    return {"mu": mean - np.euler_gamma * scale, "beta": scale}


def _inverse_gamma(mean: Array, sd: Array) -> Parameters:
    shape = 2 + (mean / sd) ** 2
    return {"alpha": shape, "beta": mean * (shape - 1)}


#: For each PyMC family: SciPy's name for it, and its parameters from its moments.
_FAMILIES: dict[str, tuple[str, Callable[..., Parameters]]] = {
    "Normal": ("norm", lambda mean, sd: {"mu": mean, "sigma": sd}),
    "LogNormal": ("lognorm", _lognormal),
    "Gamma": ("gamma", lambda mean, sd: {"alpha": (mean / sd) ** 2, "beta": mean / sd**2}),
    "InverseGamma": ("invgamma", _inverse_gamma),
    "Weibull": ("weibull_min", _weibull),
    "Beta": ("beta", _beta),
    "Gumbel": ("gumbel_r", _gumbel),
    "Logistic": ("logistic", lambda mean, sd: {"mu": mean, "s": sd * np.sqrt(3) / np.pi}),
    "Laplace": ("laplace", lambda mean, sd: {"mu": mean, "b": sd / np.sqrt(2)}),
    "Wald": ("invgauss", lambda mean, sd: {"mu": mean, "lam": mean**3 / sd**2}),
    "Uniform": (
        "uniform",
        lambda mean, sd: {"lower": mean - np.sqrt(3) * sd, "upper": mean + np.sqrt(3) * sd},
    ),
    "Exponential": ("expon", lambda mean: {"lam": 1 / mean}),
    "Poisson": ("poisson", lambda mean: {"mu": mean}),
}


def by_moments(name: str, given: list[str]) -> tuple[Any, Callable[..., Parameters]]:
    """Return the PyMC family of this name, and the function from moments to its parameters."""
    known = next((key for key, (alias, _) in _FAMILIES.items() if name in (key, alias)), None)
    if known is None:
        raise ValueError(
            f"`family` {name} cannot be given by `mean` and `sd`. Give its own parameters, or use "
            f"one of {', '.join(_FAMILIES)}."
        )
    wanted = ["mean"] if known in ("Exponential", "Poisson") else ["mean", "sd"]
    if sorted(given) != wanted:
        raise ValueError(
            f"By its moments, {name} takes {' and '.join(f'`{w}`' for w in wanted)} and nothing "
            f"else, but got {', '.join(given)}. Give those, or only the family's own parameters."
        )
    return getattr(pm, known), _FAMILIES[known][1]
