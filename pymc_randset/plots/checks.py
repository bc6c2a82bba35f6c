"""Plots that check a fit: against the readings, and against the size of the cloud."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker

from pymc_randset import storage
from pymc_randset.common import as_probabilities
from pymc_randset.plots import style
from pymc_randset.stats.marginal import central_interval, components


def plot_predictive(
    idata: Any,
    var_name: str,
    *,
    x: Any = None,
    lower: Any = None,
    upper: Any = None,
    coords: Mapping[str, Any] | None = None,
    group: str = "predictive",
    prob: float = 0.9,
    ax: Any = None,
) -> Any:
    """Draw predictive bands, and against them the observed intervals.

    Parameters
    ----------
    idata, coords, group, ax
        As for `plot_cdf_bounds`, for one fit and one group.
    var_name : str
        A predicted observed variable or Deterministic.
    x : array_like, optional
        Each row's input, to draw continuous bands along. By default the rows stand side by side.
    lower, upper : array_like, optional
        The readings' ends, one for each row. An open end is drawn as an arrow.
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
    >>> ax = rs.plot_predictive(idata, "y", lower=[0, 1], upper=[1, 2])
    """
    rows, prob = (
        components(storage.load(idata, group), [var_name], coords),
        float(as_probabilities(prob, "prob")),
    )
    ends = np.stack([bounds.values.reshape(-1, 2) for bounds in rows.values()], axis=1)
    given = {
        name: np.asarray(v, float).ravel()
        for name, v in (("x", x), ("lower", lower), ("upper", upper))
        if v is not None
    }
    for name, values in given.items():
        if len(values) != len(rows):
            raise ValueError(
                f"`{name}` has {len(values)} values, but '{var_name}' has {len(rows)} rows. Give "
                "one for each."
            )
    axes, colour = style.panels(ax, 1), style.look(0)["color"]
    ax, at = axes[0], given.get("x", np.arange(len(rows)))
    order = np.argsort(at)
    bands = {
        f"belief of at least {prob:.0%}": (central_interval(ends, prob), 0.17),
        "bounds of the mean": (ends.mean(0).T, 0.6),
    }
    for label, ((low, high), shade) in bands.items():
        look = {
            "facecolor": (colour, shade),
            "edgecolor": (colour, min(1.0, 2 * shade)),
            "label": label,
        }
        if x is None:
            ax.bar(at, high - low, 0.7, low, **look)
        else:
            ax.fill_between(at[order], low[order], high[order], **look)
    if "lower" in given or "upper" in given:
        low, high = (given.get(end, np.full(len(rows), np.nan)) for end in storage.BOUND)
        closed = np.isfinite(low) & np.isfinite(high)
        ax.errorbar(
            at[closed],
            (low + high)[closed] / 2,
            (high - low)[closed] / 2,
            fmt="none",
            color="k",
            capsize=3,
            label="readings",
        )
        for end, marker, label in ((low, "^", "at least"), (high, "v", "at most")):
            if (one_sided := ~closed & np.isfinite(end)).any():
                ax.plot(
                    at[one_sided], end[one_sided], marker, color="k", fillstyle="none", label=label
                )
    ax.set(
        ylabel=style.plain(var_name),
        xlabel="row" if x is None else style.plain(getattr(x, "name", None) or "x"),
    )
    if x is None and len(rows) <= 30:
        ax.set_xticks(at, [style.plain(label.removeprefix(var_name)[1:-1]) for label in rows])
    ax.use_sticky_edges = False
    ax.margins(y=0.15)
    return style.finish(axes)


def plot_convergence(study: xr.Dataset, *, ax: Any = None) -> Any:
    """Draw the errors of the support function and of the width against the cloud's size.

    Parameters
    ----------
    study : xarray.Dataset
        From `convergence_study`.
    ax : two matplotlib axes, optional
        Where to draw.

    Returns
    -------
    array of matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model() as model:
    ...     x = rs.RandomSetPrior("x", rs.Interval(-5, 5))
    ...     y = rs.IntervalCensored("y", pm.Normal.dist(x, 1), lower=[0, 1], upper=[1, 2])
    ...     idata = rs.sample_posterior_sets(pm.sample(progressbar=False), progressbar=False)
    ...     study = rs.convergence_study(idata, sizes=[20, 80], repeats=2)
    >>> axes = rs.plot_convergence(study)
    """
    if not isinstance(study, xr.Dataset) or "width_error" not in study:
        raise TypeError("`study` must be the result of rs.convergence_study(idata).")
    axes = style.panels(ax, 2)
    limits = np.array([study["support_error"].min() / 4, 1.5 * study["width_error"].max()])
    for panel, name, title in zip(
        axes,
        ("support_error", "width_error"),
        ("support function", "width of the bounds"),
        strict=True,
    ):
        for k, direction in enumerate(study["directions"].values):
            label = f"({', '.join(f'{v:.2g}' for v in direction)})"
            panel.loglog(
                study["size"],
                study[name][:, k],
                marker="osD^vx"[k % 6],
                markersize=4,
                label=label,
                **style.look(k),
            )
        panel.set(
            xlabel="cloud points",
            ylabel="relative root mean square error",
            title=title,
            ylim=np.sort(limits),
        )
        panel.set_xticks(study["size"].values, [f"{size:,}" for size in study["size"].values])
        panel.xaxis.set_minor_locator(ticker.NullLocator())
        panel.yaxis.set_major_formatter(lambda value, _: f"{100 * value:g}%")
        panel.grid(axis="y", color="0.9")
    style.finish(axes, legend=False)
    axes[0].legend(
        title=style.plain(f"direction in ({', '.join(study['variable'].values)})"),
        frameon=False,
        fontsize="small",
        ncols=2,
    )
    return axes
