"""Models to fit both as a graph and through a simulator, and the comparison of the two.

Each response takes the module to compute with, so that one formula serves NumPy and PyTensor.
"""

from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from unittest import mock

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import truss_model
from pytensor.graph.basic import Apply
from support import error_of_mean, fit, pilot_draws

import pymc_randset as rs
from pymc_randset import calibration
from pymc_randset.graph.operations import BatchedOp

I = rs.Interval  # noqa: E741


@dataclass(frozen=True)
class Case:
    response: Callable
    priors: list
    #: The lower ends of the readings, their width, and the deviation of their noise.
    lower: np.ndarray
    width: float
    noise: float
    #: The most runs that a fit should take.
    runs: int = 500

    def function(self, x):
        return self.response(np, x)

    def simulator(self, function=None, **options):
        options = {"name": "solver", "max_calls": self.runs, **options}
        return rs.Simulator(function or self.function, np.shape(self.lower)[-1], **options)

    def model(self, solver=None):
        with pm.Model() as model:
            x = rs.RandomSetPrior("x", self.priors)
            mean = solver(x) if solver else self.response(pt, x)
            rs.IntervalCensored(
                "y",
                pm.Normal.dist(mean, self.noise),
                lower=self.lower,
                upper=self.lower + self.width,
            )
        return model


def read(response, priors, truth, noise, runs=500, repeats=1, seed=0):
    """Return the case whose readings are noisy values at `truth`, rounded down to the noise."""
    values = np.tile(response(np, np.array(truth, float)), (repeats, 1)).squeeze()
    noisy = np.random.default_rng(seed).normal(values, noise)
    return Case(response, priors, np.floor(noisy / noise) * noise, noise, noise, runs)


def truss(xp, x):
    bars = truss_model.HORIZONTALS, 23.0
    matrix = x[0] * truss_model.stiffness(*bars) + truss_model.stiffness(truss_model.DIAGONALS, 8.3)
    return xp.linalg.solve(matrix, x[1] * truss_model.LOADS)[1::2]


def decay(xp, x):
    return x[0] * xp.exp(-x[1] * np.arange(1.0, 4))


def decades(xp, x):
    return np.arange(1.0, 4) / x[0] + x[1]


def yielding_bar(xp, x):
    elastic = x[0] * np.linspace(0.2, 2, 10)
    return xp.minimum(elastic, x[1] + x[2] * (elastic - x[1]))


def beam(segments, gauges=12):
    """Return the sag of a clamped unit beam under an even load, by the rigidity of each segment."""
    edges, places = np.linspace(0, 1, segments + 1), np.linspace(0, 1, gauges + 2)[1:]

    def integrals(power):
        """Return the integral of s**power over each segment, up to each place."""
        ends = np.minimum(edges, places[:, None]) ** (power + 1) / (power + 1)
        return np.diff(ends, axis=1)

    # The bending moment is a + b s - 192 s². Each term gives a rotation, and a sag.
    turns = np.array([integrals(k)[-1] for k in range(3)])
    sags = np.array([places[:, None] * integrals(k) - integrals(k + 1) for k in range(3)])

    def response(xp, x):
        turn, sag = (turns / x).sum(-1), (sags / x).sum(-1)
        end = sag[:, -1]
        determinant = turn[0] * end[1] - turn[1] * end[0]
        a = 192 * (turn[2] * end[1] - turn[1] * end[2]) / determinant
        b = 192 * (turn[0] * end[2] - turn[2] * end[0]) / determinant
        return -(a * sag[0] + b * sag[1] - 192 * sag[2])[:-1]

    return response


class Eigenvalues(BatchedOp):
    """PyTensor's own operation would be run on one matrix at a time."""

    def make_node(self, matrix):
        return Apply(self, [matrix], [pt.tensor(dtype="float64", shape=matrix.type.shape[:1])])

    def batched(self, matrices):
        return np.linalg.eigvalsh(matrices)


def shear_building(xp, x, storeys=4):
    drifts = np.eye(storeys) - np.eye(storeys, k=-1)
    eigenvalues = np.linalg.eigvalsh if xp is np else Eigenvalues()
    return xp.sqrt(eigenvalues(drifts.T @ (x[:, None] * drifts)))


RIGIDITIES = [1.1, 0.8, 1.0, 0.9, 1.2, 0.7, 1.0, 1.1]
DECAY_READINGS = np.array([6.0, 3, 2]), 1, 0.5
CASES = {
    "truss": Case(truss, [truss_model.STIFFNESS, truss_model.LOAD], truss_model.LOWER, 1, 1, 60),
    "decay": Case(decay, [I(5, 15), I(0, 2)], *DECAY_READINGS, 60),
    "wide decay": Case(decay, [I(0, 100), I(0, 50)], *DECAY_READINGS, 100),
    "decades": read(decades, [I(0.01, 100), I(-1, 1)], [0.5, 0], 0.1, 100),
    "beam, 4": read(beam(4), [I(0.5, 1.5)] * 4, RIGIDITIES[:4], 0.01, 100),
    "shear building": read(shear_building, [I(0.6, 1.3)] * 4, [1.05, 0.9, 0.8, 0.7], 0.02, 250, 3),
    "yielding bar": read(
        yielding_bar, [I(0.5, 1.5), I(0.5, 1.5), I(0.05, 0.35)], [1, 0.95, 0.17], 0.02, 250
    ),
    "beam, 8": read(beam(8), [I(0.5, 1.5)] * 8, RIGIDITIES, 0.01, 700),
    "beam, 4, with 500 gauges": read(beam(4, 500), [I(0.5, 1.5)] * 4, RIGIDITIES[:4], 0.06, 100),
}


KINDS = ("smooth", "kinked", "stepped", "several modes", "wide priors")


def seeded(kind, seed):
    """Return a random problem of one of the `KINDS`, with two or three parameters and six rows."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    d = 2 + (seed % 4 > 1)
    slopes, bends = rng.normal(size=(2, 6, d)) * [[[1.0]], [[1.2]]]
    truth, phases, signs = rng.uniform(-0.6, 0.6, d), rng.uniform(0, 6, 6), rng.choice([-1, 1], 6)
    # A kink or a step passes near the truth, where it matters.
    normal, gap, height = rng.normal(size=d), rng.normal(0, 0.02), 10 ** rng.uniform(-1.7, -0.5)

    def response(xp, x):
        if kind == "wide priors":
            x = xp.log(x)
        if kind == "several modes":
            # Only a faint slope tells the first parameter from its mirror image.
            x = x + np.eye(d)[0] * (2 * x[0] ** 2 - 0.99 * x[0])
        values = slopes @ x + 0.4 * xp.sin(bends @ x / (1 + 2 * (kind == "wide priors")) + phases)
        across = (normal * (x - truth)).sum() - gap
        if kind == "kinked":
            return values + 0.5 * signs * xp.abs(across)
        return values + height * signs * (across > 0) if kind == "stepped" else values

    if kind == "wide priors":
        return read(response, [I(1e-3, 1e3)] * d, np.exp(4 * truth), 0.05, 200, seed=seed)
    return read(response, [I(-1, 1)] * d, truth, 0.05, 200, seed=seed)


@contextmanager
def quick_pilot():
    """Let `calibrate` take its pilot draws from `pilot_draws`, which compiles nothing."""

    def sample(model, starts, entropy, *_):
        return pilot_draws(model, seed=entropy)

    with mock.patch.object(calibration, "_sample", sample):
        yield


def exact_sets(case, **options):
    model = case.model()
    return fit(model, pilot_draws(model), **options)


def four_branches(xp, a, b, c):
    along = xp.abs(a + b) / np.sqrt(2) - 3 - 0.1 * (a - b) ** 2
    return xp.maximum(along, xp.abs(a - b) - c / np.sqrt(2))


#: The belief and the plausibility that `four_branches` is at least 0.
FOUR_BRANCHES = (2.223e-3, 4.457e-3)


def four_branch_model(solver=None):
    with pm.Model() as model:
        inputs = pm.Normal("a"), pm.Normal("b"), rs.RandomSetPrior("c", I(6, 7))
        pm.Deterministic("margin", (solver or partial(four_branches, pt))(*inputs))
    return model


def shortfalls(bounds, exact):
    """Compare two arrays of sets, (chain, draw, ..., bound).

    It returns the differences of the mean ends in units of their deviation, and of the mean widths
    as a share, each with its Monte Carlo error.
    """
    both = [np.concatenate([b, np.diff(b)], axis=-1) for b in (bounds, exact)]
    # An end at the edge of a prior has no deviation, and is judged by the width.
    width = both[1][..., 2:].mean((0, 1))
    units = np.concatenate([np.maximum(exact.std((0, 1)), width / 10), width], axis=-1)
    differences = (both[0].mean((0, 1)) - both[1].mean((0, 1))) / units
    errors = np.hypot(*map(error_of_mean, both)) / units
    return (differences[..., :2], errors[..., :2]), (differences[..., 2], errors[..., 2])
