"""Failure probabilities under interval priors, with their least and greatest values.

Each case adds its variables to the open model. The tests and the benchmarks share them. Answers
that have no closed form come from grids and quadrature.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy import stats

import pymc_randset as rs


class Case(NamedTuple):
    event: Callable
    over: list[str]
    answer: object


def within(name, least, greatest, **options):
    return rs.RandomSetPrior(name, rs.Interval(least, greatest), **options)


def two_tails():
    pm.Normal("X", within("mean", -1, 1), within("sd", 0.8, 1.2))
    return Case(lambda X: abs(X) - 3, ["X"], [1.768e-4, 4.822e-2])


def the_middle():
    two_tails()
    return Case(lambda X: abs(X) <= 0.5, ["X"], [0.2328, 0.4680])


def gumbel_load():
    pm.LogNormal("strength", within("m", 5.9, 6.1), within("s", 0.08, 0.12))
    pm.Gumbel("load", within("a", 140, 160), 15)
    return Case(lambda strength, load: load - strength, ["strength", "load"], [1.419e-8, 2.589e-5])


def resonance():
    pm.Normal("F", within("f", 0.7, 1.6), 0.1)
    return Case(lambda F: 0.02 - abs(F - 1), ["F"], [3.033e-9, 0.1585])


def four_margins(x, k):
    along, across = (x[..., 0] + x[..., 1]) / np.sqrt(2), x[..., 0] - x[..., 1]
    return np.maximum(abs(along) - 3 - 0.1 * across**2, abs(across) - k / np.sqrt(2))


def four_branches():
    within("k", 6, 7), pm.Normal("x", shape=2)
    return Case(four_margins, ["x"], [2.223e-3, 4.457e-3])


def thirty_loads():
    within("s", 0.95, 1.1, shape=5), within("a", -0.1, 0.1, shape=4), within("c", -0.3, 0.4)
    pm.Normal("Z", shape=(5, 6))

    def margin(s, a, c, Z):
        return (s * Z.sum(2)).sum(1) / np.sqrt(30) + a.sum(1) - 6 - 2 * (c - 0.1) ** 2

    return Case(margin, ["Z"], [7.544e-13, 1.782e-7])


def thirty_exponentials():
    pm.Exponential("E", scale=within("s", 0.9, 1.1), shape=30)
    return Case(lambda E: E.sum(1) - 70, ["E"], [2.030e-10, 9.522e-7])


def corrosion(years=(20, 30)):
    pm.Normal("rate", within("r", 0.08, 0.12), 0.03), pm.Normal("pit", 0, 0.5)
    t = np.array(years)
    answer = stats.norm.sf(6, t[:, None] * [0.08, 0.12], np.hypot(0.03 * t, 0.5)[:, None])
    return Case(lambda rate, pit: t * rate[:, None] + pit[:, None] - 6, ["rate", "pit"], answer)


def scaled_normals(count):
    pm.Normal("Z", 0, within("s", 0.9, 1.1), shape=count)
    return np.array([0.9, 1.1])


def a_sphere():
    answer = stats.chi2.sf(80 / scaled_normals(20) ** 2, 20)
    return Case(lambda Z: (Z**2).sum(1) - 80, ["Z"], answer)


def sixty_ways():
    answer = 60 * stats.norm.sf(6 / scaled_normals(30))
    return Case(lambda Z: abs(Z).max(1) - 6, ["Z"], answer)


def all_ten_parts():
    answer = stats.norm.sf(1.3 / scaled_normals(10)) ** 10
    return Case(lambda Z: Z.min(1) - 1.3, ["Z"], answer)


def a_hidden_way():
    """Near the origin the margin leads only to the less likely way to fail."""
    within("c", 0, 0.3), pm.Normal("Z", shape=10)

    def margin(Z, c):
        return np.maximum(Z[:, 0] - 6, 50 * (Z[:, 1:].sum(1) / 3 - 4.8 + c))

    return Case(margin, ["Z"], stats.norm.sf([4.8, 4.5]) + stats.norm.sf(6))


def a_narrow_peak():
    within("f", 0, 1), within("h", 0, 1), pm.Normal("Z")

    def margin(Z, f, h):
        return Z + h / 2 + 3 * np.exp(-(((f - 0.37) / 0.004) ** 2)) - 6

    return Case(margin, ["Z"], stats.norm.sf([6, 2.5]))


def correlated_loads():
    covariance = 0.7 ** abs(np.subtract.outer(np.arange(8), np.arange(8)))
    pm.MvNormal("loads", within("m", 0, 0.5) * np.ones(8), covariance)
    answer = stats.norm.sf(30, [0, 4], np.sqrt(covariance.sum()))
    return Case(lambda loads: loads.sum(1) - 30, ["loads"], answer)


def bounded_loads():
    pm.Uniform("U", 0, within("b", 0.9, 1.2), shape=2)
    return Case(lambda U: U.sum(1) - 2, ["U"], [0, 0.4**2 / 2 / 1.2**2])


def a_count():
    pm.Poisson("N", within("a", 2, 3))
    return Case(lambda N: N >= 15, ["N"], stats.poisson.sf(14, [2, 3]))


def two_of_three_parts():
    pm.Bernoulli("failed", within("p", 0.001, 0.01, shape=3))
    return Case(lambda failed: failed.sum(1) >= 2, ["failed"], stats.binom.sf(1, 3, [0.001, 0.01]))


def three_of_ten_parts():
    pm.Bernoulli("failed", within("p", 0.001, 0.003), shape=10)
    return Case(lambda failed: failed.sum(1) >= 3, ["failed"], stats.binom.sf(2, 10, [1e-3, 3e-3]))


def only_true_or_false():
    answer = 10 * stats.norm.sf(5 / scaled_normals(5))
    return Case(lambda Z: np.abs(np.asarray(Z)).max(1) > 5, ["Z"], answer)


def a_redundant_way():
    """The two margins have other units, so the first hides the second nearly everywhere."""
    pm.Normal("sag", 0.02, within("s", 0.0019, 0.002)), pm.Normal("bolts", 400, 40, shape=8)

    def margin(sag, bolts):
        return np.maximum(sag - 0.032, 352 - bolts.max(1))

    answer = stats.norm.sf(0.012 / np.array([0.0019, 0.002])) + stats.norm.sf(1.2) ** 8
    return Case(margin, ["sag", "bolts"], answer)


def a_way_in_one_corner():
    a = within("a", -1, 1, shape=6)
    pm.Normal("x", 0.3 * a.mean()), pm.Normal("y", 0, np.exp(-1.5 * (a * ([1, -1] * 3)).mean()))
    answer = stats.norm.sf([4.8, 4.5]) + stats.norm.sf([np.inf, 3.3])
    return Case(lambda x, y: np.maximum(x - 4.5, y - 3.3 * np.exp(1.5)), ["x", "y"], answer)


def a_resonance_beside_an_overload():
    within("w", 0.5, 2), pm.Normal("S", within("m", 0, 0.5)), pm.Normal("F")

    def margin(S, F, w):
        return np.maximum(np.asarray(S) - 5, F / np.hypot(1 - w**2, 0.1 * w) - 30)

    answer = stats.norm.sf([5, 4.5]) + stats.norm.sf([np.inf, 3 * np.sqrt(1 - 0.05**2)])
    return Case(margin, ["S", "F"], answer)


def a_truncated_load():
    pm.TruncatedNormal("T", within("m", 0, 1), 1, lower=0)
    return Case(lambda T: T - 6, ["T"], stats.norm.sf([6, 5]) / stats.norm.sf([0, -1]))


def an_inverse_gamma():
    pm.InverseGamma("X", 3, within("b", 1, 2))
    return Case(lambda X: X - 100, ["X"], stats.invgamma.sf(100, 3, scale=[1, 2]))


def classes_of_load():
    chance = within("p", 0.001, 0.01)
    pm.Categorical("kind", [0.9 - chance, 0.1, chance]), pm.Normal("Z")
    answer = [stats.norm.sf([6, 5, 4]) @ [0.9 - p, 0.1, p] for p in (0.001, 0.01)]
    return Case(lambda kind, Z: kind + Z - 6, ["kind", "Z"], answer)


def from_safe_to_sure():
    pm.Normal("Z", within("m", -3, 7))
    return Case(lambda Z: Z - 2, ["Z"], stats.norm.sf([5, -5]))


def no_parameters():
    pm.Normal("Z", shape=2)
    return Case(lambda Z: Z.sum(1) - 5, ["Z"], stats.norm.sf([5, 5], scale=np.sqrt(2)))


CASES = {
    case.__name__.replace("_", " "): case
    for case in (
        *(two_tails, the_middle, gumbel_load, resonance, four_branches, thirty_loads),
        *(thirty_exponentials, corrosion, a_sphere, sixty_ways, all_ten_parts, a_hidden_way),
        *(a_narrow_peak, correlated_loads, bounded_loads, a_count, two_of_three_parts),
        *(a_redundant_way, a_way_in_one_corner, a_resonance_beside_an_overload, a_truncated_load),
        *(an_inverse_gamma, classes_of_load),
        *(three_of_ten_parts, only_true_or_false, from_safe_to_sure, no_parameters),
    )
}


def built(case, *arguments):
    """Return a new model with a case's variables, and the case."""
    with pm.Model() as model:
        return model, case(*arguments)
