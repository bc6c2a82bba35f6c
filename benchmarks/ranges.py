"""Time the ranges of Deterministics over 4,000 sets, and print how each is known.

Usage: python benchmarks/ranges.py [case ...]     (all by default)
"""

import logging
import sys
import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from timing import QUIET, measure, show

import pymc_randset as rs


def triangle(low, high):
    return rs.Possibility.triangular(low, (low + high) / 2, high)


def priors(kind, *ends):
    return [rs.RandomSetPrior(f"x{k}", kind(*pair)) for k, pair in enumerate(ends)]


def ishigami(kind):
    a, b, c = priors(kind, *[(-np.pi, np.pi)] * 3)
    return pt.sin(a) + 7 * pt.sin(b) ** 2 + 0.1 * c**4 * pt.sin(a)


def sandia(kind):
    a, b = priors(kind, (0.1, 1), (0, 1))
    return (a + b) ** a


def borehole(kind):
    radius, reach, upper_flow, upper_head, lower_flow, lower_head, length, conductivity = priors(
        kind,
        *[(0.05, 0.15), (100, 50_000), (63_070, 115_600), (990, 1110)],
        *[(63.1, 116), (700, 820), (1120, 1680), (9855, 12_045)],
    )
    spread = pt.log(reach / radius)
    loss = 2 * length * upper_flow / (spread * radius**2 * conductivity) + upper_flow / lower_flow
    return 2 * np.pi * upper_flow * (upper_head - lower_head) / (spread * (1 + loss))


def piston(kind):
    mass, area, volume, spring, pressure, ambient, gas = priors(
        kind,
        *[(30, 60), (0.005, 0.02), (0.002, 0.01), (1000, 5000)],
        *[(90_000, 110_000), (290, 296), (340, 360)],
    )
    force = pressure * area + 19.62 * mass - spring * volume / area
    work = pressure * volume * ambient / gas
    swept = area / (2 * spring) * (pt.sqrt(force**2 + 4 * spring * work) - force)
    return 2 * np.pi * pt.sqrt(mass / (spring + area**2 * work / swept**2))


def chances_of_200_rows(kind):
    rows = np.random.default_rng(0).normal(size=(200, 5))
    return pm.math.invlogit(rows @ pt.stack(priors(kind, *[(-1, 1)] * 5)))


def row_of(case):
    row = {"Function": case.__name__.replace("_", " ").capitalize()}
    for title, kind in (("Intervals", rs.Interval), ("Possibilities", triangle)):
        with pm.Model():
            pm.Deterministic("y", case(kind))
            rs.sample_prior_sets(8, **QUIET)
            idata, seconds, _ = measure(lambda: rs.sample_prior_sets(**QUIET))
        notes = idata["prior_sets"]["y"].attrs
        slack = f", slack up to {notes['range_slack']:.0%}" if "range_slack" in notes else ""
        row |= {title: notes.get("range", "") + slack, f"{title}, s": seconds}
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    cases = [ishigami, sandia, borehole, piston, chances_of_200_rows]
    chosen = [case for case in cases if case.__name__ in sys.argv[1:] or not sys.argv[1:]]
    show(f"Ranges, PyMC {pm.__version__}", [row_of(case) for case in chosen])
