"""The laws' inner loops over rows and focal sets, compiled by Numba."""

import math

import numpy as np

from pymc_randset.common import Array
from pymc_randset.numerics.jit import compiled

_LOG_ROOT_2PI = math.log(2 * math.pi) / 2
_ROOT_HALF = math.sqrt(0.5)
#: Across an interval this narrow the midpoint rule errs by under 1e-9; a difference would cancel.
_NARROW = 1e-4
#: erfc underflows near 38 deviations, and from here a short continued fraction is exact enough.
_FAR = 30
#: A uniform proposal serves where twice the log-density falls by less than this: it is kept at
#: least one time in five. From the last number on, squares would overflow and all mass is at `low`.
_FLAT = 3.2
_HUGE = 1e100


@compiled
def normal_log_between(lows: Array, highs: Array, out: Array) -> None:
    """Write ``log P(low < Z < high)`` for a standard normal Z."""
    for k in range(len(out)):
        low, high = lows[k], highs[k]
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
    """Write draws of a truncated standard normal, by rejection (Robert 1995)."""
    for k in range(len(out)):
        low, high, sign = lows[k], highs[k], 1.0
        if low < -high:
            low, high, sign = -high, -low, -1.0
        t = low if math.isfinite(low) else 0.0
        peak = low if low > 0 else 0.0
        while high > low and low < _HUGE:
            if high * high - peak * peak < _FLAT:
                t = low + (high - low) * rng.random()
                cost = (t * t - peak * peak) / 2
            elif low < 0:
                t = rng.standard_normal()
                cost = 0.0
            else:
                rate = (low + math.sqrt(low * low + 4)) / 2
                t = low - math.log(1 - rng.random()) / rate
                cost = (t - rate) ** 2 / 2
            u = rng.random()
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
    """For each box, write the mass of the parts that meet it, and pick one of them by `shares`.

    Parts with one owner count once. Where none meets the box, the nearest is picked.
    """
    for k in range(len(totals)):
        target = np.inf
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
