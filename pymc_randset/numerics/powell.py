"""Maximise a function that has jumps, gaps and forbidden regions, from many starts at once.

This is a variant of Powell's (1964) method, and needs no derivatives. Each round searches along
every given direction, and then along the round's net move. A line search tries a fixed grid of
lengths in one call, so it does not need the function to be smooth or unimodal.

Only improvements are accepted, so the result is a lower bound on the maximum. The tolerances are
absolute, and suit a log-density.
"""

from collections.abc import Callable

import numpy as np

from pymc_randset.common import Array

#: The lengths tried along a direction, both ways and shortest first. A grid that doubles gets nine
#: tenths of a parabola's gain. The long ones cross gaps, and make up for a direction that is tiny
#: beside the function's own scale.
_LENGTHS = np.outer(
    2.0 ** np.array([-5, -3, -2, -1, 0, 1, 2, 3, 5, 8, 12, 16, 20]), [1, -1]
).ravel()
#: A round in which no search gains more than this is the last.
_SETTLED = 0.03
#: Of lengths that gain the same to within this, the shortest is taken.
_TIE = 1e-3
#: The searches end after this many rounds, settled or not.
_MOST_ROUNDS = 12


def powell_maximum(
    function: Callable[[Array], tuple[Array, Array]], x: Array, directions: Array
) -> tuple[Array, Array]:
    """Maximise from each row of `x`; return the points reached, and their values.

    `function` takes (points, d), and may move each point to the nearest that is allowed. It returns
    the points and their values. `directions`, (directions, d), are the first steps of every search.
    """
    x, value = function(x)
    every = np.arange(len(x))
    steps = [np.tile(direction, (len(x), 1)) for direction in directions]

    def search(step: Array) -> None:
        """Move each point to the best on its line, and rescale `step` to that move, in place."""
        line = x[:, None] + _LENGTHS[:, None] * step[:, None]
        points, line_values = function(line.reshape(-1, x.shape[1]))
        line_values = line_values.reshape(len(x), -1)
        gain = line_values.max(1) - value
        tie = np.minimum(_TIE, np.nan_to_num(gain, posinf=1.0) / 2)
        best = (line_values >= (line_values.max(1) - np.maximum(tie, 0))[:, None]).argmax(1)
        better = gain > _TIE / 10
        x[better] = points.reshape(line.shape)[every, best][better]
        value[better] = line_values[every, best][better]
        step[better] *= np.abs(_LENGTHS[best][better, None])

    for _ in range(_MOST_ROUNDS):
        start, before = x.copy(), value.copy()
        for step in steps:
            search(step)
        if not (value - before > _SETTLED).any():
            break
        # The round's net move runs along a ridge, and replaces the one of the round before.
        steps[len(directions) :] = [x - start]
        search(steps[-1])
    return x, value
