"""No value, slope or bend lies outside what the intervals claim, on random expressions."""

import numpy as np
import pytensor.tensor as pt
import pytest
from expressions import box, target

from pymc_randset.geometry import ranges as engine
from pymc_randset.geometry.ranges import Quality, ranges
from pymc_randset.graph.batch import BatchFunction

D = 3
MATRIX = np.array([[1, -2, 0.5], [0.3, 0, -1], [2, 1, 1]])


def _short(a, scale):
    return (scale * pt.clip(a, -3, 3)).astype("int8")


#: Functions from vectors of length D to one of the same, each defined on all the reals.
UNARY = {
    **{
        name: getattr(pt, name)
        for name in (
            *("abs", "neg", "sqr", "sin", "cos", "tan", "arctan", "tanh", "arcsinh", "sigmoid"),
            *("softplus", "erf", "erfc", "floor", "ceil", "trunc", "sign", "deg2rad", "rad2deg"),
            *("round_half_to_even", "cumsum"),
        )
    },
    **{
        name: lambda a, name=name: getattr(pt, name)(pt.clip(a, -4, 4))
        for name in ("exp", "expm1", "exp2", "sinh", "cosh")
    },
    **{
        name: lambda a, name=name: getattr(pt, name)(a**2 + 0.01)
        for name in ("log", "log2", "log10", "log1p", "sqrt", "reciprocal")
    },
    **{
        name: lambda a, name=name: getattr(pt, name)(0.99 * pt.sin(a))
        for name in ("arcsin", "arccos", "arctanh", "erfinv")
    },
    "arccosh": lambda a: pt.arccosh(1 + abs(a)),
    "log1mexp": lambda a: pt.log1mexp(-0.1 - abs(a)),
    "cube": lambda a: a**3,
    "powers": lambda a: abs(a) ** np.array([0.3, 1, 2.5]),
    "pole": lambda a: (a - 0.123) ** -1,
    "even pole": lambda a: (a - 0.123) ** -2.0,
    "remainder": lambda a: a % 0.7 - a // -0.3,
    "whole": lambda a: a.astype("int64") * 0.5,
    "guarded": lambda a: pt.switch(a > 0.1, pt.log(a), a),
    "matrix": lambda a: MATRIX @ a - a @ MATRIX,
    "index": lambda a: a[[2, 0, 0]] + a[::-1],
    "set": lambda a: pt.set_subtensor(a[1], a[0] * 2),
    "increment": lambda a: pt.inc_subtensor(a[[0, 0]], a[1:]),
    "stack": lambda a: pt.stack([a.max(), a.min(), a.prod()]),
    "join": lambda a: pt.concatenate([a[:1], [0.5], a.mean(keepdims=True)]),
    "table": lambda a: (a[:, None] * MATRIX).reshape((9,))[:6].reshape((2, 3)).max(0),
    "fill": lambda a: pt.full_like(a, a[1]) + pt.alloc(a[0], 3),
    "all": lambda a: a * (a > -0.5).all() + (a > 1).any(),
    "truth": lambda a: 1.0 * a.astype("bool"),
}
#: The same, through booleans and short integers, whose sums saturate or wrap around.
SHORT = {
    "running count": lambda a: 1.0 * pt.cumsum(a > 0),
    "boolean product": lambda a: a * pt.dot(a > 0, a > -1),
    "boolean increment": lambda a: 1.0 * pt.inc_subtensor((a > 0)[[0, 0]], a[1:] > 0),
    "wrapped": lambda a: (_short(a, 40) * np.int8(3) + pt.dot(_short(a, 9), _short(a, 9))) / 64,
    "unsigned": lambda a: ((a > 0).astype("uint8") - (a > 1).astype("uint8")[::-1]) / 128,
}
BINARY = {
    **{name: getattr(pt, name) for name in ("add", "sub", "mul", "maximum", "minimum")},
    "quotient": lambda a, b: a / (b - 0.123),
    "power": lambda a, b: (abs(a) + 0.1) ** pt.tanh(b),
    "clip": lambda a, b: pt.clip(a, b, 1.0),
    "switch": lambda a, b: pt.switch(a <= b, a - 1, b * 2),
    "logic": lambda a, b: 1.0 * (((a < b) & (a >= 0)) | ~(b > -1)) - ((a > 0) ^ (b > 0)),
    "equal": lambda a, b: a * pt.eq(pt.floor(a), pt.floor(b)) - pt.neq(pt.ceil(a), 0),
    "products": lambda a, b: pt.outer(a, b) @ a + a @ b,
}


def expression(x, rng, depth):
    if not depth:
        return x[rng.permutation(D)] * rng.normal(size=D) + rng.normal() * rng.integers(2)
    if rng.random() < 0.5:
        return UNARY[rng.choice(list(UNARY))](expression(x, rng, depth - 1))
    operands = expression(x, rng, depth - 1), expression(x, rng, rng.integers(depth))
    return BINARY[rng.choice(list(BINARY))](*operands)


def boxes_and_values(function, rng, count):
    """Return boxes of many sizes, points in each (corners among them), and the values there."""
    lower = rng.normal(size=(count, D))
    upper = lower + 10 ** rng.uniform(-2, 0.5, (count, 1)) * rng.random((count, D))
    shares = np.clip(rng.uniform(-0.2, 1.2, (count, 300, D)), 0, 1)
    points = np.minimum(lower[:, None] + shares * (upper - lower)[:, None], upper[:, None])
    x = pt.tensor(dtype="float64", shape=(D,))
    evaluate = BatchFunction([x], [function(x)])

    def at(points):
        return 1.0 * evaluate(points.reshape(-1, D))[0].reshape(*points.shape[:2], -1)

    return lower, upper, points, at


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", [*UNARY, *SHORT, *BINARY])
def test_each_rule_encloses_values_slopes_and_bends(name):
    def function(x):
        # The last term keeps the operation from being peeled off as a function of one form.
        inner = BINARY[name](x, MATRIX @ x) if name in BINARY else (UNARY | SHORT)[name](x)
        return inner + 0 * x**3

    lower, upper, points, at = boxes_and_values(function, np.random.default_rng(0), 200)
    values, gradients, _ = target(function, D).enclose(lower, upper, np.arange(D))
    found = at(points)
    rounding = 1e-9 * (1 + np.abs(found))
    assert (found >= values.lower[:, None] - rounding).all()
    assert (found <= values.upper[:, None] + rounding).all()
    for k in range(D):
        moved = points.copy()
        moved[..., k] = upper[:, None, k]
        rise, run = at(moved) - found, (moved - points)[..., [k]]
        assert not (rise < gradients.lower[k][:, None] * run - rounding).any()
        assert not (rise > gradients.upper[k][:, None] * run + rounding).any()
    sag = (found + found[:, ::-1]) / 2 - at((points + points[:, ::-1]) / 2)
    assert not ((gradients.lower[-1] >= 0)[:, None] & (sag < -rounding)).any()
    assert not ((gradients.upper[-1] <= 0)[:, None] & (sag > rounding)).any()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", range(60))
def test_no_sampled_value_lies_outside_a_proved_range(seed, monkeypatch):
    monkeypatch.setattr(engine, "BUDGET", 2000)

    def function(x):
        rng = np.random.default_rng(seed)
        values = expression(x, rng, 1 + seed % 4)
        return [values, values.sum(), values.max(), values[0] > values[1]][rng.integers(4)]

    lower, upper, points, at = boxes_and_values(function, np.random.default_rng(seed), 8)
    found, values = ranges(target(function, D), box(lower, upper)), at(points)
    assert (found.quality <= Quality.ENCLOSED).all()
    rounding = 1e-9 * (1 + np.abs(values))
    assert (values >= found.bounds[:, None, :, 0] - rounding).all()
    assert (values <= found.bounds[:, None, :, 1] + rounding).all()
