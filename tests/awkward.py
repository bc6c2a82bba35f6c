"""Small awkward models for the table of equivalent questions. Each new feature adds its own."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_randset as rs

I, M = rs.Interval, rs.MassFunction  # noqa: E741


@dataclass(frozen=True)
class Case:
    #: Each free variable's name, and how to declare it from those before it.
    priors: dict[str, Callable]
    #: Adds the data and the readings to the open model.
    readings: Callable
    #: One quantity, as a graph of the model and as a user's function of the variables.
    graph: Callable
    function: Callable
    #: The event is that the quantity reaches this level.
    level: float
    coords: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    #: The names in the other order that their priors allow.
    other_order: tuple = ()
    #: Whether a rare event takes minutes, as under a prior that spans decades.
    is_slow_when_rare: bool = False

    def model(self, reordered=False, shuffled=False, declared=False):
        coords = {dim: labels[:: -1 if shuffled else 1] for dim, labels in self.coords.items()}
        names = list(self.priors)
        with pm.Model(coords=coords) as model:
            for name in (self.other_order or names[::-1]) if reordered else names:
                self.priors[name](name, model)
            self.readings(model)
            if declared:
                pm.Deterministic("q", self.graph(model))
        return model


def prior(random_set, **options):
    return lambda name, model: rs.RandomSetPrior(name, random_set, **options)


def rows(mu, sigma, lower, upper, **options):
    rs.IntervalCensored("y", pm.Normal.dist(mu, sigma), lower=lower, upper=upper, **options)


def spring(m):
    rows(m["slope"] * pm.Data("load", [1.0, 2, 3]) + m["offset"], 0.5, [1, 4, 5], [2, 5, 6])


def crack(m):
    rate = m["C"] * pm.Data("load", [10.0, 20, 40]) ** m["n"]
    dist = pm.LogNormal.dist(pt.log(rate), 0.2)
    rs.IntervalCensored("y", dist, lower=[0.8e-9, 5e-9, 5e-8], upper=[1.5e-9, 9e-9, 9e-8])


def decay(m):
    rows(m["a"] * pt.exp(-m["b"] * pm.Data("load", [1.0, 2])), 0.1, [0.9, 0.4], [1.4, 0.8])


def by_site(m):
    lower = pd.DataFrame({"dry": [0.0, 4.0], "wet": [1.0, 7.0]}, index=["A", "B"])
    lower = lower.loc[list(m.coords["site"]), list(m.coords["season"])]
    ends = pm.Data("load", lower.values, dims=("site", "season"))
    rows(m["x"] + m["bias"], 0.5, ends, ends + 1.5, dims=("site", "season"))


def cell(m, site, season):
    return m["x"][m.coords["site"].index(site), m.coords["season"].index(season)]


SPRING = dict(
    priors={"slope": prior(I(1, 3)), "offset": prior(I(-0.5, 0.5))},
    readings=spring,
    graph=lambda m: 5 * m["slope"] - 4 * m["offset"] ** 2,
    function=lambda slope, offset: 5 * slope - 4 * offset**2,
    level=9.3,
)
CASES = {
    "straight": Case(**SPRING),
    "likelihood": Case(**SPRING, options={"evidence": "likelihood"}),
    "bent": Case(
        {"C": prior(I(1e-14, 1e-10)), "n": prior(I(2, 4))},
        crack,
        lambda m: -1e9 * m["C"] * 15 ** m["n"],
        lambda C, n: -1e9 * C * 15**n,
        -2.7,
        is_slow_when_rare=True,
    ),
    "curved": Case(
        {"a": prior(I(0.5, 3)), "b": prior(I(0.1, 1.5))},
        decay,
        lambda m: m["a"] * pt.exp(-1.5 * m["b"]),
        lambda a, b: a * np.exp(-1.5 * b),
        0.95,
    ),
    "atoms": Case(
        {
            "k": lambda name, m: rs.RandomSetPrior(
                name, rs.PBox(pm.Binomial.dist(5, 0.1), pm.Binomial.dist(5, 0.3))
            ),
            "z": prior(I(0, 1)),
        },
        lambda m: rows(m["z"] + 0.1 * m["k"] * pm.Data("load", 1.0), 0.5, [0.2], [0.9]),
        lambda m: 1.0 * m["k"],
        lambda k: 1.0 * k,
        1.0,
    ),
    "union": Case(
        {"a": prior(M([{(-2, -1), (1, 2)}, (0, 3)], [0.6, 0.4])), "b": prior(I(0, 1))},
        lambda m: rows(m["a"] * pm.Data("load", [0.2, 0.3]) + m["b"], 0.5, [-1, -0.5], [1, 1.5]),
        lambda m: m["b"] - m["a"] ** 2,
        lambda a, b: b - a**2,
        -0.2,
    ),
    "labels": Case(
        {"soil": prior(M([{"clay"}, {"clay", "sand"}], [0.3, 0.7])), "b": prior(I(0, 2))},
        lambda m: rows(m["b"] * pm.Data("load", 1.0) + 0.5 * m["soil"], 0.4, [0.5], [1.5]),
        lambda m: m["b"] + 2.0 * pt.eq(m["soil"], 1),
        lambda soil, b: b + 2.0 * (soil == "sand"),
        2.8,
    ),
    "matrix": Case(
        {"x": prior(I(-2, 10), dims=("site", "season")), "bias": prior(I(-0.2, 0.2))},
        by_site,
        lambda m: cell(m, "B", "dry") - 2 * cell(m, "A", "wet") + m["bias"],
        lambda x, bias: x[:, 1, 0] - 2 * x[:, 0, 1] + bias,
        3.5,
        coords={"site": ("A", "B"), "season": ("dry", "wet")},
    ),
    "precise beside sets": Case(
        {
            "gain": lambda name, m: pm.LogNormal(name, 0, 0.2),
            "mu": prior(I(-3, 3)),
            "width": prior(I(0, 0.5)),
            "theta": lambda name, m: pm.Normal(name, m["mu"], 0.5),
        },
        lambda m: rows(m["theta"] * m["gain"] * pm.Data("load", [1.0, 1]), 0.5, [0, 0.5], [2, 2]),
        lambda m: m["mu"] * m["gain"] + m["width"] + m["theta"],
        lambda mu, gain, width, theta: mu * gain + width + theta,
        3.2,
        other_order=("width", "mu", "theta", "gain"),
    ),
}
