"""Plots of one variable at a time."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_randset.common import Array
from pymc_randset.inputs.arguments import as_probabilities
from pymc_randset.numerics.arrays import counts_up_to
from pymc_randset.plots import style
from pymc_randset.results import storage
from pymc_randset.sets.base import RandomSet
from pymc_randset.sets.mass import MassFunction, focal_of
from pymc_randset.stats import robust, tails
from pymc_randset.stats.marginal import central_interval, components_of, finite_range

Names = str | Iterable[str] | None

#: An axis leaves out this much of each tail, which would squeeze all the rest.
_TAIL = 0.002


class Layer(NamedTuple):
    """One scalar component in one of the layers of `style`."""

    label: str
    look: dict[str, Any]
    stored: storage.StoredSets
    bounds: xr.DataArray

    @property
    def ends(self) -> Array:
        """The bounds as (sets, 2)."""
        return self.bounds.values.reshape(-1, 2)


def by_component(
    idata: Any,
    group: Names,
    var_names: Names,
    coords: Mapping[str, Any] | None,
    prob: float | None = None,
) -> dict[str, list[Layer]]:
    """Return, for each scalar component, every layer that has it.

    With `prob`, warn if the draws cannot resolve a central interval of that belief.
    """
    layers = style.layers(idata, group)
    stores = [storage.load(fit, name) for *_, fit, name in layers]
    found: dict[str, list[Layer]] = {}
    of_each = components_of(stores, var_names, coords)
    for (label, look, *_), stored, scalars in zip(layers, stores, of_each, strict=True):
        if prob is not None:
            tails.check_interval(list(scalars.values()), prob)
        for component, bounds in scalars.items():
            found.setdefault(component, []).append(Layer(label, look, stored, bounds))
    return found


def plot_random_set(random_set: RandomSet, *, kind: str = "cdf", ax: Any = None) -> Any:
    """Draw a random set by itself.

    Parameters
    ----------
    random_set : RandomSet
        A set of labels is drawn as bars, and one on boxes as its first two parameters' boxes.
    kind : {"cdf", "contour"}
        Its cdf bounds, or the plausibility of each single value.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc_randset as rs
    >>> ax = rs.plot_random_set(rs.MassFunction([(0, 2), (1, 4)], [0.25, 0.75]))
    """
    if not isinstance(random_set, RandomSet):
        raise ValueError(
            f"`random_set` must be one random set, not {type(random_set).__name__}. To overlay "
            "several, plot each with the same `ax`."
        )
    if kind not in ("cdf", "contour"):
        raise ValueError(f"`kind` must be 'cdf' or 'contour', not {kind!r}.")
    axes, given, look = style.panels(ax, 1), random_set, style.look(0)
    ax, ends = axes[0], random_set.quantile_bounds([_TAIL, 1 - _TAIL])
    if labels := getattr(given, "labels", None):
        places, events = np.arange(len(labels)), [{label} for label in labels]
        ax.bar(
            places,
            [given.plausibility(e) for e in events],
            color="white",
            edgecolor=look["color"],
            hatch="//",
            label="plausibility",
        )
        ax.bar(places, [given.belief(e) for e in events], color=look["color"], label="belief")
        ax.set_xticks(places, [style.plain(label) for label in labels])
        ax.set(ylim=(0, 1.2), yticks=np.linspace(0, 1, 6))
    elif ends.ndim == 3:
        boxes, masses = np.array(given.focal), given.masses  # type: ignore[attr-defined]
        first_two = boxes[:, [0, min(1, boxes.shape[1] - 1)]]
        for box, mass in list(zip(first_two, masses, strict=True))[:200]:
            ax.fill(
                box[0, [0, 1, 1, 0]],
                box[1, [0, 0, 1, 1]],
                facecolor=(look["color"], 0.08 + 0.3 * mass),
                edgecolor=look["color"],
            )
            if len(boxes) <= 12:
                ax.text(*box.mean(1), f"{mass:.2g}", ha="center", va="center")
        ax.set(xlabel="first parameter", ylabel="second parameter")
    else:
        focal = focal_of(given) if isinstance(given, MassFunction) else None
        x = np.union1d(
            style.grid(ends.min(), ends.max()), focal.parts.ravel()[:2000] if focal else []
        )
        if kind == "cdf":
            style.band(ax, x, given.cdf_bounds(x), None, look)
        else:
            ax.fill_between(
                x, given.plausibility(x, x), color=look["color"], alpha=0.13, linewidth=0
            )
            ax.plot(x, given.plausibility(x, x), **look)
            ax.set(ylim=(0, None), ylabel="plausibility of the value")
        ax.set_xlabel("value")
    return style.finish(axes)


def plot_cdf_bounds(
    idata: Any,
    var_names: Names = None,
    *,
    coords: Mapping[str, Any] | None = None,
    group: Names = None,
    rule: str = "dempster",
    ax: Any = None,
) -> Any:
    """Draw the lower and upper cdf of each variable.

    Parameters
    ----------
    idata : inference data, or a dict of them
        A dict overlays several fits under its keys.
    var_names : str or list of str, optional
        Which variables; all by default. A leading ``~`` leaves one out.
    coords : dict, optional
        Which labels of a dimension to keep.
    group : str or list of str, optional
        By default the posterior, and the prior if it has been drawn.
    rule : {"dempster", "robust"}
        As for `cdf_bounds`.
    ax : matplotlib axes or an array of them, optional
        One for each panel.

    Returns
    -------
    matplotlib.axes.Axes or an array of them

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model():
    ...     x = rs.RandomSetPrior("x", rs.MassFunction([(0, 2), (1, 4)], [0.25, 0.75]))
    ...     idata = rs.sample_prior_sets(progressbar=False)
    >>> ax = rs.plot_cdf_bounds(idata)
    """
    found = by_component(idata, group, var_names, coords)
    # A fit that the rule cannot serve is refused before any figure is made.
    for stored in style.stores(idata, group):
        robust.whole_sets(stored, rule)
    axes = style.panels(ax, len(found))
    for panel, (component, layers) in zip(axes, found.items(), strict=True):
        limits = np.array([finite_range(layer.ends, _TAIL) for layer in layers])
        if rule == "robust":
            # Some prior may put its mass where no drawn set reaches.
            ends = np.array([layer.bounds.attrs.get("limits", [np.inf] * 2) for layer in layers])
            limits = np.vstack([limits, ends[np.isfinite(ends).all(1)]])
        x = np.unique([style.grid(*pair) for pair in [*limits, (limits.min(), limits.max())]])
        for layer in layers:
            whole = robust.whole_sets(layer.stored, rule)
            cdfs = (
                np.column_stack([counts_up_to(end, x) / len(end) for end in layer.ends.T[::-1]])
                if whole is None
                else robust.cdfs(layer.bounds, whole, x)
            )
            label = layer.label if whole is None else f"{layer.label}, robust Bayes"
            look = layer.look if whole is None else layer.look | {"linestyle": "-."}
            style.band(panel, x, cdfs, label, look)
        panel.set_xlabel(style.plain(component))
    style.note_points(axes, style.stores(idata, group))
    return style.finish(axes)


def plot_capacity(
    idata: Any,
    var_names: Names = None,
    *,
    coords: Mapping[str, Any] | None = None,
    group: Names = None,
    ax: Any = None,
) -> Any:
    """Draw each variable's capacity density: how often the sets' bounds cover a value, normalised.

    Parameters
    ----------
    idata, var_names, coords, group, ax
        As for `plot_cdf_bounds`.

    Returns
    -------
    matplotlib.axes.Axes or an array of them

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model():
    ...     x = rs.RandomSetPrior("x", rs.MassFunction([(0, 2), (1, 4)], [0.25, 0.75]))
    ...     idata = rs.sample_prior_sets(progressbar=False)
    >>> ax = rs.plot_capacity(idata)
    """
    found = by_component(idata, group, var_names, coords)
    axes = style.panels(ax, len(found))
    for panel, (component, layers) in zip(axes, found.items(), strict=True):
        for layer in layers:
            label, look, ends = layer.label, layer.look, layer.ends
            low, high = finite_range(ends, _TAIL)
            # Sets much narrower than their spread cover few grid points, so each is spread over a
            # bin.
            blur = max((high - low) / 14 - np.diff(ends).mean(), 0) / 2
            x = style.grid(low, high)
            started = np.searchsorted(np.sort(ends[:, 0] - blur), x, side="right")
            ended = np.searchsorted(np.sort(ends[:, 1] + blur), x)
            covered = started - ended
            panel.plot(
                x,
                covered / max(covered.sum() * (x[1] - x[0]), 1e-300),
                label=label,
                linewidth=1.6,
                **look,
            )
        panel.set(xlabel=style.plain(component), ylabel="capacity density", ylim=(0, None))
    style.note_points(axes, style.stores(idata, group))
    return style.finish(axes)


def plot_forest(
    idata: Any,
    var_names: Names = None,
    *,
    coords: Mapping[str, Any] | None = None,
    group: Names = None,
    prob: float = 0.9,
    ax: Any = None,
) -> Any:
    """Draw, for each variable, the bounds of its mean as a bar and an interval as a line.

    Parameters
    ----------
    idata, var_names, coords, group, ax
        As for `plot_cdf_bounds`.
    prob : float
        The belief that the interval has at least.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model():
    ...     x = rs.RandomSetPrior("x", rs.MassFunction([(0, 2), (1, 4)], [0.25, 0.75]))
    ...     idata = rs.sample_prior_sets(progressbar=False)
    >>> ax = rs.plot_forest(idata)
    """
    prob = float(as_probabilities(prob, "prob"))
    found = by_component(idata, group, var_names, coords, prob)
    axes = style.panels(ax, 1)
    if ax is None:
        axes[0].figure.set_size_inches(7, min(1.4 + 0.3 * sum(map(len, found.values())), 30))
    # An infinite end is drawn out to the edge, with an arrow.
    every = np.concatenate([layer.ends for layers in found.values() for layer in layers])
    edges = style.grid(*finite_range(every))[[0, -1]]
    for row, layers in enumerate(found.values()):
        for k, layer in enumerate(layers):
            label, look, ends = layer.label, layer.look, layer.ends
            y = [row + 0.7 * (k - (len(layers) - 1) / 2) / len(layers)] * 2
            line = np.clip(central_interval(ends, prob), *edges)
            axes[0].plot(line, y, label=label, linewidth=1.4, **look)
            for side in np.flatnonzero(np.isinf(ends).any(0)):
                axes[0].plot(edges[side], y[0], "<>"[side], color=look["color"], markersize=11)
            axes[0].plot(
                np.clip(ends.mean(0), *edges),
                y,
                color=look["color"],
                linewidth=6,
                solid_capstyle="butt",
                marker="|",
                markersize=9,
            )
    axes[0].set_yticks(range(len(found)), [style.plain(component) for component in found])
    axes[0].set(
        ylim=(len(found) - 0.5, -0.5),
        xlabel=f"bar: bounds of the mean; line: belief of at least {prob:.0%}",
    )
    style.note_points(axes, style.stores(idata, group))
    return style.finish(axes, aside=True)
