"""Maximise a function that has walls, steps and gaps, by Powell's method on batches of points."""

from collections.abc import Callable

import numpy as np

from pymc_randset.common import Array

#: The lengths tried along a direction, shortest first. Doubling gets nine tenths of a parabola's
#: gain; the long ones cross gaps, and leave a prior that is tiny beside the readings' error.
_LENGTHS = np.outer(
    2.0 ** np.array([-5, -3, -2, -1, 0, 1, 2, 3, 5, 8, 12, 16, 20]), [1, -1]
).ravel()
#: Gains are in log-likelihood. A round that gains less than this is the last.
_SETTLED = 0.03
#: Of lengths that gain the same to within this, the shortest is taken.
_TIE = 1e-3
_MOST_ROUNDS = 12


def ascend(
    function: Callable[[Array], tuple[Array, Array]], x: Array, directions: Array
) -> tuple[Array, Array]:
    """Climb from each row of `x`; return where each climb ends, and its height.

    `function` may move a point to the nearest that is allowed; it returns points and heights.
    """
    x, height = function(x)
    every = np.arange(len(x))
    steps = [np.tile(direction, (len(x), 1)) for direction in directions]

    def search(step: Array) -> None:
        line = x[:, None] + _LENGTHS[:, None] * step[:, None]
        points, heights = function(line.reshape(-1, x.shape[1]))
        heights = heights.reshape(len(x), -1)
        gain = heights.max(1) - height
        tie = np.minimum(_TIE, np.nan_to_num(gain, posinf=1.0) / 2)
        best = (heights >= (heights.max(1) - np.maximum(tie, 0))[:, None]).argmax(1)
        better = gain > _TIE / 10
        x[better] = points.reshape(line.shape)[every, best][better]
        height[better] = heights[every, best][better]
        step[better] *= np.abs(_LENGTHS[best][better, None])

    for _ in range(_MOST_ROUNDS):
        start, before = x.copy(), height.copy()
        for step in steps:
            search(step)
        if not (height - before > _SETTLED).any():
            break
        # The round's net move runs along a ridge, and replaces the one of the round before.
        steps[len(directions) :] = [x - start]
        search(steps[-1])
    return x, height
