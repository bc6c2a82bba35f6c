"""The plot of a failure probability along a curve, such as over the years of service."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from pymc_randset.common import Array
from pymc_randset.inputs.arguments import as_probabilities
from pymc_randset.plots import style
from pymc_randset.results import storage
from pymc_randset.stats import tails
from pymc_randset.stats.marginal import central_interval, components, selected

#: The axis goes no lower than this, unless the target or all the upper ends do.
_LOWEST = 1e-13
#: It leaves this factor of room above and below what it shows.
_ROOM = 3.0


def plot_failure_probability(
    result: Any,
    *,
    target: float | None = None,
    prob: float = 0.9,
    coords: Mapping[str, Any] | None = None,
    ax: Any = None,
) -> Any:
    """Draw the range of a failure probability on a logarithmic axis, against a target.

    The darker band lies between the medians of the two ends. If the sets differ, a lighter band
    holds the failure probability with a belief of at least `prob`. An axis on the right gives the
    reliability index.

    Parameters
    ----------
    result : InferenceData or DataTree, or a dict of them
        From `failure_probability`. The results of a dict are drawn over each other, by their keys.
    target : float, optional
        The failure probability that is allowed.
    prob : float
        The belief of the lighter band.
    coords : dict, optional
        Which labels to keep. At most one dimension may be left with several.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_randset as rs
    >>> years = np.array([20, 30])
    >>> with pm.Model(coords={"year": years}):
    ...     rate = pm.Normal("rate", rs.RandomSetPrior("mean", rs.Interval(0.08, 0.12)), 0.03)
    ...     depth = pm.Deterministic("depth", rate * years, dims="year")
    ...     result = rs.failure_probability(
    ...         None, lambda depth: depth - 6, over="rate", progressbar=False
    ...     )
    >>> ax = rs.plot_failure_probability(result, target=1e-4)
    """
    prob = float(as_probabilities(prob, "prob"))
    if target is not None and not 0 < (target := float(as_probabilities(target, "target"))) < 1:
        raise ValueError("`target` must be a failure probability between 0 and 1, such as 1e-4.")
    curves = {label: _curve(fit, coords, prob) for label, fit in storage.fits(result).items()}
    axes, shown = style.panels(ax, 1), []
    ax = axes[0]
    for number, (label, curve) in enumerate(curves.items()):
        ends = curve.values.reshape(-1, *curve.shape[2:])
        middle, outer = np.median(ends, axis=0).T, central_interval(ends, prob)
        _draw(ax, curve, middle, outer, style.plain(label), prob, number)
        shown.append(outer)
    if target:
        ax.axhline(target, color="black", linewidth=1, linestyle=":", label=f"target, {target:g}")
    lower, upper = np.hstack(shown)
    least = min(max(lower.min(), _LOWEST), upper.max(), target or 1)
    ax.set(yscale="log", ylabel="failure probability")
    ax.set_ylim(least / _ROOM, min(max(upper.max(), target or 0) * _ROOM, 1))
    _add_index(ax)
    return style.finish(axes)


def _curve(result: Any, coords: Mapping[str, Any] | None, prob: float) -> xr.DataArray:
    """Return the bounds of `pf`, (chain, draw, one dimension, bound)."""
    stored = storage.load(result, "posterior")
    if not stored.is_of_failure:
        raise ValueError("`result` must be what rs.failure_probability returns.")
    tails.check_interval(list(components(stored, "pf", coords).values()), prob)
    bounds = selected(stored, "pf", coords)
    dims = sorted(bounds.dims[2:-1], key=bounds.sizes.__getitem__)
    if any(bounds.sizes[dim] > 1 for dim in dims[:-1]):
        raise ValueError(f"'pf' has the dimensions {dims}. Choose one curve with `coords`.")
    return bounds.squeeze(dims[:-1]) if dims else bounds.expand_dims({"": ["pf"]}, axis=2)


def _draw(
    ax: Any, curve: xr.DataArray, middle: Array, outer: Array, label: str, prob: float, number: int
) -> None:
    """Draw bands along numbers or dates, and bars at any other labels."""
    dim, look = curve.dims[2], style.look(number)
    x, colour, has_spread = curve[dim].values, look["color"], (middle != outer).any()
    # A logarithmic axis has no place for 0, so such an end runs off the bottom.
    middle, outer = (np.maximum(band, np.finfo(float).tiny) for band in (middle, outer))
    names = [label or ("median bounds" if has_spread else "bounds")]
    names.append(f"{label}, " * bool(label) + f"belief {prob:.0%}")
    bands = [(middle, 0.3, names[0]), (outer, 0.12, names[1])][: 1 + has_spread]
    if x.dtype.kind in "iufM" and len(x) > 1:
        order = np.argsort(x)
        for band, alpha, name in bands:
            ax.fill_between(x[order], *band[:, order], color=colour, alpha=alpha, lw=0, label=name)
        ax.plot(x[order], middle.T[order], linewidth=1.4, **look)
    else:
        ax.xaxis.update_units(texts := [style.plain(own) for own in x])
        places = ax.xaxis.convert_units(texts) + 0.15 * number
        for band, alpha, name in bands:
            style_of_bar = {"color": colour, "alpha": 2 * alpha, "lw": 8, "label": name}
            ax.vlines(places, *band, **style_of_bar)
            ax.plot(np.tile(places, 2), band.ravel(), "_", color=colour, markersize=12)
        ax.margins(x=0.2)
    ax.set_xlabel(style.plain(dim))


def _add_index(ax: Any) -> None:
    """Mark the whole reliability indices along the right side."""
    indices = np.arange(0, 9)
    right = ax.secondary_yaxis("right")
    right.set_yticks(special.ndtr(-indices), [str(index) for index in indices])
    right.set_yticks([], minor=True)
    right.set_ylabel("reliability index")
