"""The inner loops of `laws`, over rows and focal sets, compiled by Numba.

Each takes flat arrays, and writes its results into arrays that the caller provides. Those for the
normal distribution stay accurate in far tails and on very narrow intervals, where outliers and
exact readings put them.
"""

import math

import numpy as np

from pymc_randset.common import Array
from pymc_randset.numerics.jit import compiled

_LOG_ROOT_2PI = math.log(2 * math.pi) / 2
_ROOT_HALF = math.sqrt(0.5)
#: Across an interval this narrow the midpoint rule errs by under 1e-9; a difference would cancel.
_NARROW = 1e-4
#: erfc underflows near 38 standard deviations. From this many on, a short continued fraction is
#: exact enough.
_FAR = 30
#: A uniform proposal serves where twice the log-density falls by less than this across the
#: interval. It is then kept at least one time in five.
_FLAT = 3.2
#: From this lower end on, squares would overflow, and all the mass is at that end anyway.
_HUGE = 1e100


@compiled
def normal_log_between(lows: Array, highs: Array, out: Array) -> None:
    """Write ``log P(low < Z < high)`` for a standard normal Z into `out`."""
    for k in range(len(out)):
        low, high = lows[k], highs[k]
        # Reflect into the upper half, where erfc keeps its relative accuracy.
        if low < -high:
            low, high = -high, -low
        width = high - low
        if not width > 0:
            out[k] = -np.inf
        elif width * (1 + high) < _NARROW:
            out[k] = math.log(width) - (low + high) ** 2 / 8 - _LOG_ROOT_2PI
        elif low < _FAR:
            out[k] = math.log((math.erfc(low * _ROOT_HALF) - math.erfc(high * _ROOT_HALF)) / 2)
        else:
            # Laplace's continued fraction for Mills' ratio.
            near, far = (
                low + 1 / (low + 2 / (low + 3 / low)),
                high + 1 / (high + 2 / (high + 3 / high)),
            )
            rest = near / far * math.exp(-width * (low + high) / 2)
            out[k] = math.log1p(-rest) - low * low / 2 - math.log(near) - _LOG_ROOT_2PI


@compiled
def normal_between(lows: Array, highs: Array, rng: np.random.Generator, out: Array) -> None:
    """Write draws of a truncated standard normal into `out`, by rejection (Robert 1995).

    The proposal is uniform where the density is nearly flat, the normal itself for a wide interval
    around 0, and a shifted exponential in a tail.
    """
    for k in range(len(out)):
        low, high, sign = lows[k], highs[k], 1.0
        if low < -high:
            low, high, sign = -high, -low, -1.0
        t = low if math.isfinite(low) else 0.0
        mode = low if low > 0 else 0.0
        while high > low and low < _HUGE:
            if high * high - mode * mode < _FLAT:
                t = low + (high - low) * rng.random()
                cost = (t * t - mode * mode) / 2
            elif low < 0:
                t = rng.standard_normal()
                cost = 0.0
            else:
                rate = (low + math.sqrt(low * low + 4)) / 2
                t = low - math.log(1 - rng.random()) / rate
                cost = (t - rate) ** 2 / 2
            u = rng.random()
            # Accept with the chance exp(-cost). The bound 1 - cost often spares the exponential.
            if low <= t <= high and (u < 1 - cost or u < math.exp(-cost)):
                break
        out[k] = sign * t


@compiled
def focal_meeting(
    parts: Array,
    masses: Array,
    owner: Array,
    lows: Array,
    highs: Array,
    shares: Array,
    totals: Array,
    picks: Array,
) -> None:
    """For each box, write the mass of the focal sets that meet it, and pick a part that does.

    `parts`, `masses` and `owner` are those of a `FocalLaw`, and the boxes `lows` and `highs` are
    (boxes, parameters). Parts with one owner count once. The masses go into `totals`. Unless
    `picks` is empty, it gets the parts, chosen by the uniform draws `shares`. Where no part meets a
    box, the nearest is picked.
    """
    for k in range(len(totals)):
        target = np.inf
        # The first sweep adds up the mass. The second stops at the drawn share of that total.
        for sweep in range(2 if len(picks) else 1):
            total, counted, nearest, pick = 0.0, -1, np.inf, 0
            for part in range(len(parts)):
                gap = 0.0
                for axis in range(parts.shape[1]):
                    if not parts[part, axis, 0] <= highs[k, axis]:
                        gap += parts[part, axis, 0] - highs[k, axis]
                    elif parts[part, axis, 1] < lows[k, axis]:
                        gap += lows[k, axis] - parts[part, axis, 1]
                if gap <= nearest:
                    nearest, pick = gap, part
                if gap == 0 and owner[part] != counted:
                    total, counted = total + masses[part], owner[part]
                    if total > target:
                        break
            if sweep:
                picks[k] = pick
            else:
                totals[k], target = total, total * shares[k]
