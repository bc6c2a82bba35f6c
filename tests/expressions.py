"""Targets and regions for the geometry's tests, made without a model."""

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from pymc_randset.geometry.regions import Regions
from pymc_randset.geometry.target import Target
from pymc_randset.model.structure import Coordinates
from pymc_randset.model.targets import Targets


def target(function, d):
    """Return a function of a PyTensor vector, with all that its graph proves."""
    x = pt.tensor(dtype="float64", shape=(d,))
    maker = Targets([x], Coordinates(["x"], [(d,)], [False], 1), {})
    return maker.analysed({"f": pt.as_tensor(function(x))})


def black_box(function, d):
    """Return a function of (points, d), of which nothing is known."""
    return Target(lambda rows: function(rows).reshape(len(rows), -1), np.ones(d, bool))


def box(lower, upper, d=None):
    zeros = np.zeros((1, d or 1))
    return Regions.boxes(zeros + lower, zeros + upper)


def cut(regions, normals, offsets, points):
    """Return one box, cut by ``normals @ x >= offsets``, with some of its members."""
    return replace(
        regions,
        points=points[None],
        origin=0 * regions.origin,
        normals=normals[None],
        offsets=offsets[None],
    )
