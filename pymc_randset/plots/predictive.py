"""Predictive bands against the readings."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colors
from matplotlib.lines import Line2D

from pymc_randset import storage
from pymc_randset.common import Array, as_probabilities
from pymc_randset.plots import style
from pymc_randset.stats import tails
from pymc_randset.stats.marginal import central_interval, components, selected
from pymc_randset.stats.members import chosen

#: Up to this many rows get a bar and a label each.
_BARS = 40
#: A band has at most this many steps, about one for every three pixels.
_STEPS = 200
#: Beyond this many rows, a line for each reading would hide the bands.
_LINES = 500
#: A character of a tick label is about this share of the font's size wide.
_CHARACTER = 0.65
#: The most characters of a label, and the size in points of a mark among few.
_LONGEST = 24
_MARK = 5
_ARROWS = {"^": style.look(1)["color"], "v": style.look(2)["color"]}


def plot_predictive(
    idata: Any,
    var_name: str,
    *,
    x: Any = None,
    lower: Any = None,
    upper: Any = None,
    observed: bool = True,
    coords: Mapping[str, Any] | None = None,
    group: str = "predictive",
    prob: float = 0.9,
    ax: Any = None,
) -> Any:
    """Draw predictive bands, and against them the readings.

    Parameters
    ----------
    idata, coords, group, ax
        As for `plot_cdf_bounds`, for one fit and one group.
    var_name : str
        A predicted observed variable or Deterministic.
    x : array_like, optional
        Each row's input, to draw continuous bands along. By default the rows stand side by side,
        and over 40 of them in the order of their predictions.
    lower, upper : array_like, optional
        The readings' ends, one for each row. An open end is drawn as an arrow. By default they
        are the fitted rows, if the prediction was made at the fitted inputs.
    observed : bool
        Whether to draw those default readings.
    prob : float
        The belief that the outer band has at least.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model() as model:
    ...     x = rs.RandomSetPrior("x", rs.Interval(-5, 5))
    ...     y = rs.IntervalCensored("y", pm.Normal.dist(x, 1), lower=[0, 1], upper=[1, 2])
    ...     idata = rs.sample_posterior_sets(pm.sample(progressbar=False), progressbar=False)
    ...     idata = rs.sample_predictive_sets(idata, progressbar=False)
    >>> ax = rs.plot_predictive(idata, "y")
    """
    stored, prob = storage.load(idata, group), float(as_probabilities(prob, "prob"))
    bounds = selected(stored, var_name, coords)
    tails.check_interval([bounds], prob)
    ends = bounds.values.reshape(bounds.sizes["chain"] * bounds.sizes["draw"], -1, 2)
    if np.isinf(ends).any():
        raise ValueError(
            f"'{var_name}' is infinite in some sets, so it has no band. Use plot_forest, or "
            "leave those rows out with `coords`."
        )
    count, means = ends.shape[1], ends.mean(0).T
    at, low, high = (
        _one_for_each(values, argument, var_name, count)
        for argument, values in (("x", x), ("lower", lower), ("upper", upper))
    )
    if observed and lower is None and upper is None and var_name in stored.readings:
        low, high = chosen(stored.readings[var_name], coords).values.reshape(-1, 2).T
    bars = x is None and count <= _BARS
    if x is None:
        at = np.arange(count) if bars else means.mean(0).argsort(kind="stable").argsort()

    axes, colour = style.panels(ax, 1), style.look(0)["color"]
    ax = axes[0]
    ax.use_sticky_edges = False
    # The colours are opaque, so that no overlap can look like the other band. The mean's goes
    # over a crowd of readings, and under a few.
    for label, band, shade, layer in (
        (f"belief of at least {prob:.0%}", central_interval(ends, prob), 0.2, 1),
        ("bounds of the mean", means, 0.7, 1.5 if count <= _BARS else 3),
    ):
        tint = 1 - shade * (1 - np.array(colors.to_rgb(colour)))
        look = {"facecolor": tint, "edgecolor": tint, "label": label, "zorder": layer}
        if bars:
            ax.bar(at, band[1] - band[0], 0.7, band[0], linewidth=1.5, **look)
        else:
            ax.fill_between(*_outline(at, band), linewidth=1.5, **look)
    _draw_readings(ax, at, low, high)
    along = "row" if bars else "rows, in the order of their predictions"
    ax.set(
        ylabel=style.plain(var_name),
        xlabel=along if x is None else style.plain(getattr(x, "name", None) or "x"),
    )
    if bars:
        rows = components(stored, [var_name], coords)
        _label_rows(ax, [label[len(var_name) + 1 : label.rfind("]")] for label in rows])
    style.note_points(axes, [stored])
    style.finish(axes, aside=True)
    for handle in ax.get_legend().legend_handles:
        if isinstance(handle, Line2D):
            handle.set(markersize=_MARK, alpha=1)
    return ax


def _one_for_each(values: Any, argument: str, var_name: str, count: int) -> Array:
    if values is None:
        return np.full(count, np.nan)
    values = np.asarray(values, float).ravel()
    if len(values) != count:
        raise ValueError(
            f"`{argument}` has {len(values)} values, but '{var_name}' has {count} rows. Give one "
            "for each."
        )
    return values


def _outline(at: Array, band: Array) -> tuple[Array, Array, Array]:
    """Return a band in order; rows too close to tell apart share a step that holds them all."""
    order = np.argsort(at, kind="stable")
    at, (low, high) = at[order], band[:, order]
    step = np.rint((at - at[0]) / (np.ptp(at) or 1) * _STEPS)
    first = np.flatnonzero(np.diff(step, prepend=-1))
    last = np.append(first[1:], len(at)) - 1
    return (
        np.column_stack([at[first], at[last]]).ravel(),
        np.repeat(np.minimum.reduceat(low, first), 2),
        np.repeat(np.maximum.reduceat(high, first), 2),
    )


def _draw_readings(ax: Any, at: Array, low: Array, high: Array) -> None:
    crowd = max(len(at) / _BARS, 1)
    # Marks shrink and fade as they multiply, so that about as much of the bands shows through.
    look = {"color": "k", "alpha": max(crowd**-0.2, 0.3), "rasterized": len(at) > _LINES}
    size = max(_MARK * crowd**-0.3, 1.2)
    closed, middle = np.isfinite(low) & np.isfinite(high), low / 2 + high / 2
    lines = closed & (low < high) & (len(at) <= _LINES)
    if lines.any():
        ax.errorbar(
            at[lines],
            middle[lines],
            (high - low)[lines] / 2,
            fmt="none",
            capsize=3 * (len(at) <= _BARS),
            elinewidth=size / 4,
            label="readings",
            **look,
        )
    dots = "exact readings" if lines.any() else "readings"
    dots += "' middles" * bool((closed & ~lines & (low < high)).any())
    for rows, values, marker, label in (
        (closed & ~lines, middle, "o", dots),
        (~closed & np.isfinite(low), low, "^", "at least"),
        (~closed & np.isfinite(high), high, "v", "at most"),
    ):
        if rows.any():
            # Arrows stand out in a colour of their own, also when they are too small to read.
            mark = {"markersize": size, "markeredgewidth": 0}
            if marker != "o":
                mark = {"markersize": 1.4 * size, "markeredgewidth": 0, "color": _ARROWS[marker]}
            ax.plot(at[rows], values[rows], marker, label=label, **look | mark)


def _label_rows(ax: Any, labels: list[str]) -> None:
    """Label every row, upright if the labels would collide."""
    font = ax.xaxis.get_major_ticks()[0].label1.get_fontsize()
    # The legend takes about a third of the width.
    room = 2 / 3 * 72 * ax.get_position().width * ax.figure.get_figwidth() / len(labels)
    upright = _CHARACTER * font * (max(map(len, labels)) + 1) > room
    ax.set_xticks(
        range(len(labels)),
        [
            style.plain(label if len(label) <= _LONGEST else label[: _LONGEST - 1] + "…")
            for label in labels
        ],
        rotation=90 * upright,
        fontsize=min(font, 0.9 * room) if upright else font,
    )
