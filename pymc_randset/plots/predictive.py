"""Predictive bands against the readings."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colors, dates
from matplotlib.lines import Line2D

from pymc_randset.common import Array
from pymc_randset.inputs.arguments import as_probabilities
from pymc_randset.plots import style
from pymc_randset.plots.pooled import plot_pooled
from pymc_randset.plots.rows import Readings, one_for_each, rows_of
from pymc_randset.results import storage
from pymc_randset.stats import tails
from pymc_randset.stats.marginal import axes_of_variable, central_interval, components, selected
from pymc_randset.stats.members import chosen

#: Up to this many rows get a bar and a label each.
_BARS = 40
#: A band has at most this many steps, about one for every three pixels.
_STEPS = 200
#: Beyond this many rows, a line for each reading would hide the bands.
_LINES = 500
#: A character of a tick label is about this share of the font's size wide.
_CHARACTER = 0.65
#: The most characters of a row's label.
_LONGEST = 24
#: The size in points of a reading's marker, when there are few.
_MARK = 5
#: Neighbouring predictions differ if they are this many Monte Carlo errors apart.
_APART = 4
#: A group of them is alike if it spans at most this many, as noise alone does among 100,000 rows.
_ALIKE = 9
#: The colours of the markers for readings that are open above and below.
_ARROWS = {"^": style.look(1)["color"], "v": style.look(2)["color"]}


def plot_predictive(
    idata: Any,
    var_name: str,
    *,
    kind: str = "rows",
    x: Any = None,
    lower: Any = None,
    upper: Any = None,
    counts: Any = None,
    observed: bool = True,
    coords: Mapping[str, Any] | None = None,
    group: str = "predictive",
    prob: float = 0.9,
    ax: Any = None,
) -> Any:
    """Draw predictive bands, and against them the readings.

    Parameters
    ----------
    idata, coords, ax
        As for `plot_cdf_bounds`. Several fits can be overlaid only with ``kind="cdf"``.
    var_name : str
        A predicted observed variable or Deterministic.
    kind : {"rows", "cdf"}
        A band for each row; or the cdf bounds of all the rows together, with the readings' own
        empirical bounds. For a logarithmic axis, call ``set_xscale("log")`` on the result.
    x : str or array_like, optional
        Each row's input, a number or a date, to draw continuous bands along; or the name of a
        dimension or a ``pm.Data``. By default the rows stand side by side. Over 40 of them are
        drawn along their coordinate if that rises, and otherwise in the order of their predictions.
    lower, upper : array_like, optional
        The readings' ends, one for each row. An open end is drawn as an arrow. By default they
        are the fitted rows, if the prediction was made at the fitted inputs.
    counts : array_like, optional
        For ``kind="cdf"``, how many readings each row stands for; by default as in the model.
    observed : bool
        Whether to draw those default readings.
    group : {"predictive", "prior"}
        The predictions after a fit, or those of `sample_prior_sets`.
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
    >>> ax = rs.plot_predictive(idata, "y", kind="cdf")
    """
    prob = float(as_probabilities(prob, "prob"))
    if kind not in ("rows", "cdf"):
        raise ValueError(f"`kind` must be 'rows' or 'cdf', not {kind!r}.")
    if kind == "cdf" and x is not None:
        raise ValueError("`x` places the rows, which kind='cdf' pools. Leave it out.")
    if kind == "cdf":
        given = Readings(lower, upper, counts)
        return plot_pooled(idata, var_name, given, observed, coords, group, prob, ax)
    if isinstance(idata, dict | list | tuple) or counts is not None:
        raise ValueError(
            "Several fits, and `counts`, can be drawn only with kind='cdf'. Pass that."
        )
    stored = storage.load(idata, group)
    bounds = selected(stored, var_name, coords)
    tails.check_interval([bounds], prob)
    ends = bounds.values.reshape(bounds.sizes["chain"] * bounds.sizes["draw"], -1, 2)
    if np.isinf(ends).any():
        raise ValueError(
            f"'{var_name}' is infinite in some sets, so it has no band. Use kind='cdf', or "
            "leave those rows out with `coords`."
        )
    rows = components(stored, [var_name], coords)
    tails.check_means({label: own.values for label, own in rows.items()})
    count, means = ends.shape[1], ends.mean(0).T
    low, high, _ = rows_of(stored, bounds, Readings(lower, upper, None), observed, coords)
    # Place the rows along the horizontal axis.
    bars = x is None and count <= _BARS
    if x is None and not bars:
        x = _rising_dimension(bounds)
    if x is not None:
        along = x if isinstance(x, str) else getattr(x, "name", None) or "x"
        positions = one_for_each(_named(x, stored, var_name, coords), "x", stored, bounds)
    else:
        positions = np.arange(count) if bars else _places_by_prediction(ends.mean(-1))
        dims = [
            str(dim) for dim in bounds.dims[2:-1] if not str(dim).startswith(f"{var_name}_dim_")
        ]
        along = ", ".join(dims) if bars and dims else "row"
        if (np.diff(positions) < 0).any():
            along = "rows, in the order of their predictions"

    axes, colour = style.panels(ax, 1), style.look(0)["color"]
    ax = axes[0]
    ax.use_sticky_edges = False
    if positions.dtype.kind == "M":
        positions = dates.date2num(positions)
        ax.xaxis_date()
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    # The colours are opaque, so that no overlap can look like the other band. Both lie under the
    # readings, or they would hide those that fit best.
    for label, band, shade, layer in (
        (f"belief of at least {prob:.0%}", central_interval(ends, prob), 0.2, 1),
        ("bounds of the mean", means, 0.7, 1.5),
    ):
        tint = 1 - shade * (1 - np.array(colors.to_rgb(colour)))
        look = {"facecolor": tint, "edgecolor": tint, "label": label, "zorder": layer}
        if bars:
            ax.bar(positions, band[1] - band[0], 0.7, band[0], linewidth=1.5, **look)
        else:
            ax.fill_between(*_outline(positions, band), linewidth=1.5, **look)
    _draw_readings(ax, positions, low, high)
    if count > _BARS:
        # A crowd of readings covers the mean's band, so its edges are drawn over them.
        steps, *edges = _outline(positions, means)
        ax.plot(steps, np.transpose(edges), color=colour, linewidth=0.9, zorder=3)
    ax.set(ylabel=style.plain(var_name), xlabel=style.plain(along))
    if bars:
        _label_rows(ax, [label[len(var_name) + 1 : label.rfind("]")] for label in rows])
    style.note_points(axes, [stored])
    style.finish(axes, aside=True)
    for handle in ax.get_legend().legend_handles:
        if isinstance(handle, Line2D):
            handle.set(markersize=_MARK, alpha=1)
    return ax


def _rising_dimension(bounds: xr.DataArray) -> str | None:
    """Return the rows' one dimension, if its labels are rising numbers or dates, such as years."""
    axis, *others = axes_of_variable(bounds)
    if others or axis.labels is None or axis.counts_from_zero:
        return None
    is_line = axis.labels.dtype.kind in "iufM" and axis.labels.is_monotonic_increasing
    return axis.name if is_line else None


def _named(
    x: Any, stored: storage.StoredSets, var_name: str, coords: Mapping[str, Any] | None
) -> Any:
    """Return each chosen row's value of the dimension or the data that `x` names; else `x`."""
    if not isinstance(x, str):
        return x
    rows = stored.bounds(var_name).isel(chain=0, draw=0, bound=0, drop=True)
    if x in rows.dims:
        values = rows[x].broadcast_like(rows).transpose(*rows.dims).values
    elif x in stored.data and stored.data[x].shape == rows.shape:
        values = stored.data[x].values
    else:
        fitting = [name for name, data in stored.data.items() if data.shape == rows.shape]
        raise ValueError(
            f"`x` is {x!r}, but the dimensions and data with one value for each row of "
            f"'{var_name}' are {[*rows.dims, *fitting]}. Name one of those, or give the values."
        )
    return chosen(rows.copy(data=values), coords).values


def _places_by_prediction(middles: Array) -> Array:
    """Return each row's place in the order of the predictions, from draws (sets, rows).

    Rows that differ only by Monte Carlo noise keep their own order. Sorting those would draw a
    slope where there is none.
    """
    means = middles.mean(0)
    errors = (middles - middles.mean(1, keepdims=True)).std(0) / np.sqrt(len(middles))
    order = np.argsort(means, kind="stable")
    is_apart = np.diff(means[order]) > _APART * np.maximum(errors[order[1:]], errors[order[:-1]])
    groups = [
        np.sort(rows) if np.ptp(means[rows]) <= _ALIKE * errors[rows].max() else rows
        for rows in np.split(order, np.flatnonzero(is_apart) + 1)
    ]
    return np.argsort(np.concatenate(groups))


def _outline(positions: Array, band: Array) -> tuple[Array, Array, Array]:
    """Return the positions and the two edges by which to draw a `band` of shape (2, rows).

    Rows too close to tell apart share a step that holds them all.
    """
    order = np.argsort(positions, kind="stable")
    positions, (low, high) = positions[order], band[:, order]
    step = np.rint((positions - positions[0]) / (np.ptp(positions) or 1) * _STEPS)
    first = np.flatnonzero(np.diff(step, prepend=-1))
    last = np.append(first[1:], len(positions)) - 1
    return (
        np.column_stack([positions[first], positions[last]]).ravel(),
        np.repeat(np.minimum.reduceat(low, first), 2),
        np.repeat(np.maximum.reduceat(high, first), 2),
    )


def _draw_readings(ax: Any, positions: Array, low: Array, high: Array) -> None:
    """Draw each reading at its position: a bar or a dot, or an arrow if one end is open."""
    crowd = max(len(positions) / _BARS, 1)
    # Marks shrink and fade as they multiply, so that about as much of the bands shows through.
    look = {"color": "k", "alpha": max(crowd**-0.2, 0.3), "rasterized": len(positions) > _LINES}
    size = max(_MARK * crowd**-0.3, 1.2)
    closed = np.isfinite(low) & np.isfinite(high)
    middle = np.where(closed, low, np.nan) / 2 + high / 2
    lines = closed & (low < high) & (len(positions) <= _LINES)
    if lines.any():
        ax.errorbar(
            positions[lines],
            middle[lines],
            (high - low)[lines] / 2,
            fmt="none",
            capsize=3 * (len(positions) <= _BARS),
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
            ax.plot(positions[rows], values[rows], marker, label=label, **look | mark)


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
