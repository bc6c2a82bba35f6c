"""Models whose answers are known from plain rejection, importance sampling or quadrature."""

from dataclasses import dataclass, field

import numpy as np
import pymc as pm
from support import as_idata, assert_mean, ends
from truss_model import truss_model

import pymc_randset as rs

normal = pm.Normal.dist


def one_parameter(prior, noise, rows):
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", prior)
        rs.IntervalCensored("y", noise(x), lower=np.array(rows)[:, 0], upper=np.array(rows)[:, 1])
    return model


def unit_rows(lower):
    return np.column_stack([lower, np.add(lower, 1)])


def linear(design, lower, upper, prior=None):
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", prior or rs.Interval(-100, 100), shape=design.shape[1])
        rs.IntervalCensored("y", normal(design @ x, 1), lower=lower, upper=upper)
    return model


def linear_pilot(design, lower, draws=4000):
    """Return the normal approximation for rows of unit width; the vertex sampler needs no more."""
    centre = np.linalg.lstsq(design, lower + 0.5)[0]
    return as_idata(
        x=np.random.default_rng(0).multivariate_normal(
            centre, 13 / 12 * np.linalg.inv(design.T @ design), draws
        )
    )


@dataclass
class Reference:
    build: object
    agreement: float
    means: dict
    #: For each variable, the cdf bounds at some values.
    cdfs: dict = field(default_factory=dict)
    #: The error of the reference's means; that of its probabilities is 0.001.
    error: float = 0.001

    def check(self, idata):
        for name, expected in self.means.items():
            assert_mean(ends(idata, name), expected, self.error)
            assert_mean(np.diff(ends(idata, name)), np.diff(expected), self.error)
        for name, table in self.cdfs.items():
            for at, expected in table.items():
                assert_mean(ends(idata, name)[..., ::-1] <= at, expected, 0.001)


REFERENCES = {
    "gap": Reference(
        lambda: one_parameter(
            rs.MassFunction([(0, 1), (3, 4)], [0.3, 0.7]),
            lambda x: normal(x, 1.5),
            unit_rows([1, 2]),
        ),
        0.0736,
        {"x": [2.3705, 2.6979]},
        {"x": {2: [0.3, 0.3]}},
    ),
    "narrow": Reference(
        lambda: one_parameter(
            rs.MassFunction([(0.5, 0.5005), (0, 1), (-20, 20)], [0.5, 0.45, 0.05]),
            lambda x: normal(x, 1),
            unit_rows([0, 1]),
        ),
        0.1807,
        {"x": [0.4896, 0.7704]},
        {"x": {0.6: [0.425, 0.703]}},
    ),
    "skew": Reference(
        lambda: one_parameter(
            rs.Interval(-5, 5), lambda x: pm.Gumbel.dist(x, 1), unit_rows([0, 1, 0])
        ),
        0.1510,
        {"x": [0.3664, 0.7124]},
        {"x": {0: [0.135, 0.261]}},
    ),
    "square": Reference(
        lambda: one_parameter(rs.Interval(-3, 3), lambda x: normal(x**2, 0.5), unit_rows([3, 4])),
        0.4977,
        {"x": [-2.0554, 2.0554]},
        {"x": {0: [0, 1]}},
    ),
    "p-box noise": Reference(
        lambda: one_parameter(
            rs.PBox(normal(0, 2), normal(1, 2)),
            rs.PBox(normal(-0.3, 1), normal(0.3, 1)).shift,
            unit_rows([0, 1, 1]),
        ),
        0.1129,
        {"x": [0.9150, 1.2878]},
        {"x": {1: [0.318, 0.557]}},
    ),
    "truss, one reading": Reference(
        lambda: truss_model(1),
        0.356,
        {"E": [0.8751, 0.9563], "q": [0.9275, 1.0136]},
        {
            "E": {0.8: [0.059, 0.219], 0.9: [0.309, 0.624], 1.0: [0.678, 0.901]},
            "q": {0.9: [0.023, 0.351], 0.97: [0.233, 0.774], 1.05: [0.528, 0.941]},
        },
        0.0003,
    ),
    "truss": Reference(
        truss_model,
        8.3e-8,
        {"E": [0.8757, 0.9362], "q": [0.9486, 0.9978]},
        {
            "E": {0.8: [0.052, 0.178], 0.9: [0.352, 0.630], 1.0: [0.773, 0.930]},
            "q": {0.9: [0.057, 0.242], 0.97: [0.290, 0.674], 1.05: [0.698, 0.935]},
        },
        0.0003,
    ),
}

#: Lower ends of rows of unit width, their mean bounds, an end's deviation, and log10(1 - K).
MANY_ROWS = {
    100: (np.repeat(np.arange(-2, 4), [2, 14, 33, 35, 13, 3]), [1.01508, 1.02506], 0.1040, -62.07),
    1000: (
        np.repeat(np.arange(-3, 5), [1, 22, 135, 340, 345, 133, 22, 2]),
        [1.00253, 1.00353],
        0.0329,
        -632.24,
    ),
}


def hundred_rows(prior=None):
    lower, x = MANY_ROWS[100][0], rs.RandomSetPrior("x", prior or rs.Interval(-10, 10))
    rs.IntervalCensored("y", normal(x, 1), lower=lower, upper=lower + 1)


def normal_boxes(**boxes):
    """Add priors: an interval, or the p-box of a normal's mean and sd."""
    for name, box in boxes.items():
        is_set = isinstance(box, rs.RandomSet)
        box = box if is_set else rs.PBox.from_family(pm.Normal, mu=box[0], sigma=box[1])
        rs.RandomSetPrior(name, box)


def successes(count, trials):
    chance = rs.RandomSetPrior("p", rs.Interval(0, 1))
    pm.Bernoulli("y", chance, observed=np.arange(trials) < count)


@dataclass
class Rare:
    write: object
    event: object
    #: The belief and the plausibility, in closed form or by quadrature.
    answer: list
    has_data: bool = False

    def model(self):
        with pm.Model() as model:
            self.write()
        return model


RARE = {
    "one p-box": Rare(
        lambda: normal_boxes(X=rs.Interval(-1, 1), Y=(0, (1, 2))),
        lambda X, Y: -9 - X - Y,
        [7.620e-24, 3.167e-5],
    ),
    "two p-boxes": Rare(
        lambda: normal_boxes(X=((-1, 1), (1, 2)), Y=((-1, 1), (1, 2))),
        lambda X, Y: -9 - X - Y,
        [3.679e-15, 6.699e-3],
    ),
    "a square": Rare(
        lambda: normal_boxes(X=((-1, 2), 1), Y=((-2, 1), 2)),
        lambda X, Y: X**2 + Y - 7,
        [1.018e-4, 0.4428],
    ),
    "0 in 100": Rare(lambda: successes(0, 100), lambda p: p - 0.15, [0, 8.748e-8], True),
    "3 in 50": Rare(lambda: successes(3, 50), lambda p: p - 0.4, [4.678e-9, 5.162e-8], True),
    "100 rows": Rare(hundred_rows, lambda x: x - 1.5, [1.572e-6, 2.495e-6], True),
    "100 rows and a load": Rare(
        lambda: (hundred_rows(), pm.Normal("Z")), lambda x, Z: x + Z - 6, [3.558e-7, 3.745e-7], True
    ),
}
