"""Bounds on a cdf from its range, moments and quantiles, with no family assumed.

Only the greatest cdf is worked out. The least is the greatest cdf of the mirrored variable. The
greatest is the least of three bounds, each of which uses some of the statistics: the quantiles with
the mean, the quantiles with the variance, and the range with both moments.

Each bound holds for every distribution with those statistics, so the result can only be too wide.
It is the best possible unless both a standard deviation and quantiles are given. See Ferson,
Kreinovich, Ginzburg, Myers and Sentz (2003), and ``docs/how-to/random-sets.md``.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from pymc_randset.common import Array
from pymc_randset.inputs.alignment import axes_of, ends_last
from pymc_randset.inputs.arguments import as_probabilities
from pymc_randset.sets.arguments import Range, as_range, as_single, range_text
from pymc_randset.sources.curve import Probit, invert


@dataclass(frozen=True)
class Statistics:
    """What is known of a distribution."""

    #: The quantiles cut the probability into slices with these masses. The values in each slice lie
    #: between its entries of `lows` and `highs`. With no quantiles, the one slice is the range.
    masses: Array
    lows: Array
    highs: Array
    mean: Range = (-np.inf, np.inf)
    variance: Range = (0.0, np.inf)

    def ends(self) -> list[Probit]:
        """Return the greatest and the least cdf."""
        mirror = Statistics(
            self.masses[::-1],
            -self.highs[::-1],
            -self.lows[::-1],
            (-self.mean[1], -self.mean[0]),
            self.variance,
        )
        return [self._probit, lambda x: -mirror._probit(np.nextafter(-x, -np.inf))]

    def _probit(self, x: Array) -> Array:
        x = np.asarray(x)
        with np.errstate(all="ignore"):
            cdf = np.min([self._by_quantiles(x), self._by_moments(x), self._by_spread(x)], axis=0)
        # Rounded outward, where too few digits are left to tabulate.
        return np.where(cdf > 1 - 1e-9, np.inf, special.ndtri(np.clip(cdf, 0, 1)))

    def _by_quantiles(self, x: Array) -> Array:
        """Return the greatest cdf for these quantiles and the least mean.

        Start with every slice at its upper end, and pull mass down to `x`, nearest first, for as
        long as the mean can spare it. Only slices that reach down to `x` can give any.
        """
        allowed = (self.lows <= x[..., None]) @ self.masses
        spare = self.masses @ self.highs - self.mean[0]
        if np.isinf(spare):
            return allowed
        distance = np.maximum(self.highs - x[..., None], 0)
        cost = np.cumsum(self.masses * distance, axis=-1)
        spent = np.concatenate([np.zeros_like(cost[..., :1]), cost[..., :-1]], axis=-1)
        moved = np.where(distance > 0, np.maximum(spare - spent, 0) / distance, np.inf)
        return np.minimum(allowed, np.minimum(moved, self.masses).sum(-1))

    def _by_spread(self, x: Array) -> Array:
        """Return a bound on the cdf from the quantiles and the greatest variance.

        Masses p and r that lie d apart make the variance at least ``d² p r / (p + r)``. Here p is
        the mass up to `x`, and r that of a slice above `x` and all later ones; we solve for p.
        """
        beyond = np.cumsum(self.masses[::-1])[::-1]
        room = np.maximum(self.lows - x[..., None], 0) ** 2 / self.variance[1] - 1 / beyond
        return np.where(room > 0, 1 / room, 1.0).min(-1)

    def _by_moments(self, x: Array) -> Array:
        """Return the greatest cdf for this range, mean and variance.

        That is Cantelli's inequality, as long as the two-point distribution which attains it fits
        in the range. Otherwise it is all the mass that need not lie at the maximum.
        """
        least, greatest = self.lows[0], self.highs[-1]
        # The bound rises towards this mean from both sides.
        mean = np.clip((least + x) / 2, *self.mean)
        gap = mean - x
        if np.isinf(self.variance[1]):
            return np.ones_like(x)
        if np.isinf(greatest):
            return np.where(gap > 0, self.variance[1] / (self.variance[1] + gap**2), 1.0)
        # At this variance all the mass is at `x` and at the maximum, and the bound is highest.
        turn = gap * (greatest - mean)
        variance = np.clip(turn, *self.variance)
        cantelli = variance / (variance + gap**2)
        if np.isinf(least):
            below_maximum = (greatest - mean) / (greatest - x)
        else:
            slack = np.maximum((mean - least) * (greatest - mean) - variance, 0)
            below_maximum = (greatest - mean + slack / (greatest - x)) / (greatest - least)
        cdf = np.where((variance <= turn) & (gap > 0), cantelli, below_maximum)
        return np.where(x >= greatest, 1.0, cdf)


def read_statistics(support: Range, mean: Any, sd: Any, median: Any, quantiles: Any) -> Statistics:
    """Return the statistics, with the mean narrowed to what the rest allows."""
    known = _read_quantiles(support, median, quantiles)
    if mean is None and sd is None:
        return _bounded(known)
    possible = float(known.masses @ known.lows), float(known.masses @ known.highs)
    means = possible if mean is None else as_range(mean, "mean")
    means = _overlap(means, possible, "mean")
    if sd is None:
        return _bounded(replace(known, mean=means))
    sds = as_range(sd, "sd")
    if sds[0] < 0:
        raise ValueError(f"`sd` = {range_text(sds)} is negative. Give a standard deviation.")
    known = replace(known, mean=means)
    sds = _overlap(sds, (_least_variance(known) ** 0.5, _greatest_variance(known) ** 0.5), "sd")
    # Cantelli's inequality keeps the mean near each quantile.
    levels = np.cumsum(known.masses)[:-1]
    odds = np.sqrt(levels / (1 - levels))
    low = np.max(known.lows[1:] - sds[1] * odds, initial=means[0])
    high = np.min(known.highs[:-1] + sds[1] / odds, initial=means[1])
    if np.isfinite(support).all():
        # A mean near either end leaves no room for the least spread.
        half = (support[1] - support[0]) / 2
        margin = sds[0] ** 2 / (half + np.sqrt(max(half**2 - sds[0] ** 2, 0))) if half else 0.0
        low, high = max(low, support[0] + margin), min(high, support[1] - margin)
    means = min(low, high), max(low, high)
    return _bounded(replace(known, mean=means, variance=(sds[0] ** 2, sds[1] ** 2)))


def _overlap(given: Range, possible: Range, argument: str) -> Range:
    """Return the part of a given statistic that the others allow, or raise if there is none."""
    low, high = max(given[0], possible[0]), min(given[1], possible[1])
    if low - high > 1e-9 * max(abs(low), abs(high)) or low == np.inf:
        raise ValueError(
            f"No distribution has `{argument}` = {range_text(given)}: the other statistics allow "
            f"only {range_text(possible)}. Check them, or give intervals."
        )
    return min(low, high), max(low, high)


def _bounded(known: Statistics) -> Statistics:
    """Return the statistics, or raise if they let mass lie infinitely far away."""
    spread = np.isfinite(known.variance[1])
    below = np.isfinite(known.lows[0]) or (
        np.isfinite(known.mean[0]) and (spread or np.isfinite(known.highs[-1]))
    )
    above = np.isfinite(known.highs[-1]) or (
        np.isfinite(known.mean[1]) and (spread or np.isfinite(known.lows[0]))
    )
    if not (below and above):
        raise ValueError(
            f"These statistics let mass lie infinitely far {'up' if below else 'down'}. Give "
            "`minimum` and `maximum`, or `mean` with one of them, or `sd` with a mean or quantile."
        )
    return known


def as_quantiles(quantiles: Any) -> Mapping[Any, Any]:
    """Return each probability's value or interval, from a dict or a table that they label."""
    if quantiles is None or isinstance(quantiles, Mapping):
        return quantiles or {}
    table = ends_last(quantiles, "quantiles", 2)
    axes = axes_of(table, "quantiles")
    if not axes or axes[0].labels is None or axes[0].holds_row_numbers:
        raise TypeError("`quantiles` must map probabilities to values, as in {0.05: 1, 0.95: 7}.")
    if not axes[0].labels.is_unique:
        raise ValueError(
            "`quantiles` has a probability twice. Give one value or interval for each."
        )
    return dict(zip(axes[0].labels, np.asarray(table).tolist(), strict=True))


def _read_quantiles(support: Range, median: Any, quantiles: Any) -> Statistics:
    """Return the slices that the range and the quantiles give, with no moments yet."""
    rows = [] if median is None else [(0.5, as_range(median, "median"), "median")]
    for level, value in quantiles.items():
        name = f"quantiles[{level}]"
        level = as_single(as_probabilities(level, "quantiles"), "quantiles")
        if level in (0, 1):
            raise ValueError(f"`{name}` is an end of the range. Give it as `minimum` or `maximum`.")
        if level == 0.5 and median is not None:
            raise ValueError(f"`median` and `{name}` are the same thing. Give one of them.")
        rows.append((level, as_range(value, name), name))
    rows.sort()
    lows = np.maximum.accumulate([support[0], *[ends[0] for _, ends, _ in rows]])
    highs = np.minimum.accumulate([support[1], *[ends[1] for _, ends, _ in rows[::-1]]])[::-1]
    for (_, ends, name), low, high in zip(rows, lows[1:], highs, strict=False):
        if low > high:
            raise ValueError(
                f"`{name}` = {range_text(ends)} is out of order with the other quantiles, or "
                "outside `minimum` and `maximum`. Quantiles must rise with their probability."
            )
    return Statistics(np.diff([0, *[level for level, _, _ in rows], 1]), lows, highs)


def _least_variance(known: Statistics) -> float:
    """Return the least variance that the quantiles and the mean allow.

    Every slice then lies as near as it can to one centre. The best centre is the mean that it
    produces; if that mean is not allowed, it is the centre that gives the nearest allowed one.
    """

    def mean(centre: Array) -> Array:
        return np.clip(centre[..., None], known.lows, known.highs) @ known.masses

    ends = np.concatenate([known.lows, known.highs, known.mean])
    ends = ends[np.isfinite(ends)]
    if len(known.masses) == 1:
        return 0.0
    free = np.clip(invert(lambda c: c - mean(c), np.zeros(())), ends.min(), ends.max())
    target = np.clip(mean(free), *known.mean)
    centre = free if target == mean(free) else invert(mean, target)
    values = np.clip(centre, known.lows, known.highs)
    # Rounding can put the mean just out of reach; the variance then has no floor to check.
    if not np.isfinite(values).all():
        return 0.0
    variance = known.masses @ (values - known.masses @ values) ** 2
    return float(variance) if variance > 1e-24 * np.abs(values).max() ** 2 else 0.0


def _greatest_variance(known: Statistics) -> float:
    """Return the greatest variance that the quantiles and the mean allow.

    The mass below some level is then at the lower ends of its slices, and the rest at the upper
    ends. We try each slice as the one which that level splits.
    """
    masses, lows, highs = known.masses, known.lows, known.highs
    if np.isinf([lows[0], highs[-1]]).any():
        pinned = known.mean[1] <= masses @ lows or known.mean[0] >= masses @ highs
        return _least_variance(known) if pinned else np.inf
    best = 0.0
    for split, (low, high) in enumerate(zip(lows, highs, strict=True)):
        values = np.concatenate([lows[: split + 1], highs[split + 1 :]])
        start = masses @ values
        reach = max(start, known.mean[0]), min(start + masses[split] * (high - low), known.mean[1])
        if reach[0] <= reach[1] + 1e-12 * (abs(lows[0]) + abs(highs[-1])):
            mean = np.clip((low + high) / 2, *reach)
            raised = (mean - start) * (low + high - 2 * mean)
            best = max(best, masses @ (values - mean) ** 2 + raised)
    return best
