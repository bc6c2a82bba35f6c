"""The discrete approximation's error against the number of pilot draws."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker

from pymc_randset.plots import style


def plot_convergence(study: xr.Dataset, *, ax: Any = None) -> Any:
    """Draw the errors of the support function and the width against the number of pilot draws.

    The pilot draws are the draws of ``pm.sample``.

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
            xlabel="draws of pm.sample",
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
