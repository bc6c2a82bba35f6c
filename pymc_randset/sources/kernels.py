"""The laws' inner loops over rows and focal sets, compiled by Numba."""

import math

import numpy as np

from pymc_randset.common import Array
from pymc_randset.jit import compiled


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
        elif width * (1 + high) < 1e-4:
            out[k] = math.log(width) - (low + high) ** 2 / 8 - 0.9189385332046727
        elif low < 30:
            out[k] = math.log(
                (math.erfc(low * 0.7071067811865476) - math.erfc(high * 0.7071067811865476)) / 2
            )
        else:
            # Mills' ratio, where erfc would underflow.
            near, far = (
                low + 1 / (low + 2 / (low + 3 / low)),
                high + 1 / (high + 2 / (high + 3 / high)),
            )
            rest = near / far * math.exp(-width * (low + high) / 2)
            out[k] = math.log1p(-rest) - low * low / 2 - math.log(near) - 0.9189385332046727


@compiled
def normal_between(lows: Array, highs: Array, rng: np.random.Generator, out: Array) -> None:
    """Write draws of a truncated standard normal, by rejection."""
    for k in range(len(out)):
        low, high, sign = lows[k], highs[k], 1.0
        if low < -high:
            low, high, sign = -high, -low, -1.0
        t = low if math.isfinite(low) else 0.0
        peak = low if low > 0 else 0.0
        while high > low and low < 1e100:
            if high * high - peak * peak < 3.2:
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
