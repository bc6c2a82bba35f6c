"""A traced NumPy function gives NumPy's values, and what is not understood is not traced."""

import math

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_randset.graph import tracing
from pymc_randset.graph.batch import BatchFunction

POINTS = np.random.default_rng(0).uniform(0.05, 0.95, (50, 3))


def traced(function):
    x = pt.tensor(dtype="float64", shape=(3,))
    graph = tracing.trace(lambda v: function(v["x"]), {"x": x}, {"x": None})
    return None if graph is None else BatchFunction([x], [graph])(POINTS)[0]


def running_total(x):
    total = np.zeros(len(x))
    for k in range(x.shape[1]):
        total += k * x[:, k]
    total *= 2
    return total


def changed_through_an_alias(x):
    y = z = x[:, 0] + 1
    y -= x[:, 1]
    return z


UFUNCS = {
    name: ufunc
    for name in tracing._FUNCTIONS
    if isinstance(ufunc := getattr(np, name, getattr(special, name, None)), np.ufunc)
    and name != "matmul"
}


@pytest.mark.parametrize("name", UFUNCS)
def test_ufuncs(name):
    def function(x):
        operands = x[:, 0] + (name == "arccosh"), x[:, 1]
        if name.startswith(("bitwise", "invert", "logical")):
            operands = [operand > 0.5 for operand in operands]
        return UFUNCS[name](*operands[: UFUNCS[name].nin])

    assert traced(function) * 1.0 == pytest.approx(function(POINTS) * 1.0)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x @ [1, -2, 3] + np.dot(x, np.ones(3)) + x.dot([0, 1, 0]),
        lambda x: (np.arange(6).reshape(2, 3) @ x.T).max(0),
        lambda x: x.sum(1) * x.prod(axis=-1) - np.mean(x, 1) + np.ptp(x, axis=1) + np.amin(x, 1),
        lambda x: sum(np.linalg.norm(x - 0.5, order, axis=1) for order in (None, 1, 2, np.inf)),
        lambda x: np.where(x[:, 0] > 0.5, x[:, 1], 2) + np.clip(x[:, 2], 0.3, None),
        lambda x: 100 * (x[:, 0] > 0.3) + 100 * (x[:, 1] > 0.3),
        lambda x: (x > 0.2).all(1) & ~np.any(x > 0.9, axis=1),
        lambda x: np.stack([x[:, 0], 1 - x[:, 1]], axis=1).min(1) + np.diff(x).cumsum(1)[:, -1],
        lambda x: np.column_stack([x[:, :2], x[:, 0] ** 2])[..., [2, 0]].sum(1),
        lambda x: np.isin((3 * x[:, 0]).astype(int), [0, 2]),
        lambda x: x.reshape(-1, 3, 1)[:, 1, 0] + np.round(5 * x[:, 0]),
        lambda x: sum(a * b for a, b in zip(x.T, [1, 2, 3], strict=True)),
        changed_through_an_alias,
        running_total,
    ],
)
def test_array_functions(function):
    assert traced(function) * 1.0 == pytest.approx(function(POINTS) * 1.0)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.array([math.sin(v) for v in x[:, 0]]),
        lambda x: x[:, 0] if (x > 0).all() else x[:, 1],
        lambda x: np.interp(x[:, 0], [0, 1], [2, 3]),
        lambda x: stats.norm.cdf(x[:, 0]),
        lambda x: np.round(x[:, 0], 1),
        lambda x: np.sum(x, 1, where=x > 0.5),
    ],
)
def test_what_is_not_understood_is_left_a_black_box(function):
    assert traced(function) is None
