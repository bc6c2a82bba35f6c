"""The cdf bounds of all the rows of a prediction together, against those of the readings.

The readings' *empirical bounds* assume nothing about where in its interval each one lies. The upper
bound is the empirical cdf of their lower ends, and the lower bound that of their upper ends. Each
drawn set holds one new reading for every row, and so has empirical bounds of its own. Their mean is
the predictive cdf, and their scatter shows how far the data may stray from that by chance.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pymc_randset.common import Array, warn
from pymc_randset.numerics.arrays import counts_up_to
from pymc_randset.plots import style
from pymc_randset.plots.rows import Readings, rows_of
from pymc_randset.results import storage
from pymc_randset.stats import tails
from pymc_randset.stats.marginal import central_interval, selected

#: A band is drawn at these quantiles of its own ends, which suit a linear axis and a logarithmic
#: one alike. The far tails are left out, since they would squeeze all the rest.
_LEVELS = np.linspace(0.01, 0.99, 400)
#: These quantiles are added as far out as the readings reach, or a step would be held out to there.
_TAILS = np.concatenate([[0, 1], np.linspace(0.0002, 0.01, 50), np.linspace(0.99, 0.9998, 50)])
#: The readings add their own ends, or this many quantiles of those if they are more.
_MOST_STEPS = 1000
#: The quantiles are found among about this many ends.
_SAMPLED = 200_000


class _Fit(NamedTuple):
    """One fit's layer: its predicted `ends` as (sets, rows, 2), and its readings."""

    label: str
    ends: Array
    rows: Readings

    @property
    def has_readings(self) -> bool:
        return not np.isnan(self.rows[:2]).all()


def plot_pooled(
    idata: Any,
    var_name: str,
    given: Readings,
    observed: bool,
    coords: Mapping[str, Any] | None,
    group: str,
    prob: float,
    ax: Any,
) -> Any:
    """Draw ``plot_predictive(kind="cdf")``."""
    fits, stores = [], []
    for label, fit in storage.fits(idata).items():
        stores.append(stored := storage.load(fit, group))
        bounds = selected(stored, var_name, coords)
        tails.check_interval([bounds], prob)
        rows = _checked(rows_of(stored, bounds, given, observed, coords), var_name)
        ends = bounds.values.reshape(-1, len(rows.counts), 2)
        fits.append(_Fit(style.plain(label), ends, rows))
    if not fits:
        raise ValueError("`idata` holds no fit. Pass one, or a dict of them.")

    axes, x = style.panels(ax, 1), _grid(fits)
    for number, fit in enumerate(fits):
        look, cdfs = style.look(number), _of_each_set(fit.ends, fit.rows.counts, x)
        style.band(axes[0], x, cdfs.mean(0), fit.label or "bounds of the cdf", look)
        # A set has one new reading for a row, which would overstate the scatter of several.
        if (fit.rows.counts <= 1).all():
            text = f"new data, belief of at least {prob:.0%}" if len(fits) == 1 else None
            shade = {"color": look["color"], "alpha": 0.12, "linewidth": 0, "label": text}
            axes[0].fill_between(x, *central_interval(cdfs, prob), step="post", **shade)
    _draw_readings(axes[0], [fit for fit in fits if fit.has_readings], fits, x)
    axes[0].set_xlabel(style.plain(var_name))
    style.note_points(axes, stores)
    return style.finish(axes, aside=True)


def _checked(rows: Readings, name: str) -> Readings:
    """Return the rows with a count for each, or raise for the first that makes no sense."""
    if np.isnan(rows.counts).all():
        warn(
            f"The predictions of '{name}' were saved without the counts of its rows, so each is "
            "drawn as one reading. If it has counts, pass them as `counts`, or predict it again."
        )
        rows = rows._replace(counts=np.ones(len(rows.counts)))
    if (is_bad := ~(np.isfinite(rows.counts) & (rows.counts >= 0))).any() or not rows.counts.any():
        raise ValueError(
            f"`counts` is {rows.counts[is_bad.argmax()]} in row {is_bad.argmax()}. Give numbers "
            "that are at least 0, and not all 0."
        )
    if (is_reversed := rows.lower > rows.upper).any():
        raise ValueError(f"`lower` is above `upper` in row {is_reversed.argmax()}. Swap its ends.")
    return rows


def _grid(fits: list[_Fit]) -> Array:
    """Return the points at which to draw the steps. Each is a value that some end takes."""
    parts, far = [], [np.empty(0)]
    for fit in fits:
        predicted = fit.ends[:: max(fit.ends.size // _SAMPLED, 1), fit.rows.counts > 0]
        if (predicted := predicted[np.isfinite(predicted)]).size:
            parts.append(np.quantile(predicted, _LEVELS, method="nearest"))
            far.append(np.quantile(predicted, _TAILS, method="nearest"))
        read = np.array(fit.rows[:2])[:, fit.rows.counts > 0]
        read = np.unique(read[np.isfinite(read)])
        places = np.linspace(0, len(read) - 1, min(len(read), _MOST_STEPS))
        parts.append(read[places.round().astype(int)])
    x = np.unique(np.concatenate(parts))
    if not len(x):
        return np.array([-1.0, 1.0])
    x = np.union1d(x, np.concatenate(far).clip(x[0], x[-1]))
    # One more point at each side shows the first and the last step, also on a logarithmic axis.
    room = np.ptp(x) / 50 or 0.5
    return np.concatenate(
        [[max(x[0] - room, 0.8 * x[0] if x[0] > 0 else -np.inf)], x, [x[-1] + room]]
    )


def _of_each_set(ends: Array, counts: Array, x: Array) -> Array:
    """Return the empirical bounds of each set's rows, as (sets, points, 2)."""
    below = [[counts_up_to(end, x, counts) for end in own.T[::-1]] for own in ends]
    return np.swapaxes(below, 1, 2) / counts.sum()


def _draw_readings(ax: Any, shown: list[_Fit], fits: list[_Fit], x: Array) -> None:
    """Draw the readings' empirical bounds: once, unless the fits have different ones."""
    cdfs = []
    for fit in shown:
        # An end that is not given is open.
        ends = np.column_stack(fit.rows[:2])
        ends = np.where(np.isnan(ends), [-np.inf, np.inf], ends)
        cdfs.append(_of_each_set(ends[None], fit.rows.counts, x)[0])
    are_alike = all(np.allclose(own, cdfs[0]) for own in cdfs)
    for fit, own in list(zip(shown, cdfs, strict=True))[: 1 if are_alike else None]:
        colour = "k" if are_alike else style.look([f is fit for f in fits].index(True))["color"]
        label = "readings" if are_alike else f"readings of {fit.label}"
        ax.step(x, own, where="post", color=colour, linewidth=0.9, label=[label, None], zorder=3)
        hatch = {"facecolor": "none", "edgecolor": (colour, 0.25), "hatch": "///", "linewidth": 0}
        ax.fill_between(x, *own.T, step="post", **hatch)
