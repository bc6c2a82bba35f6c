"""Plots of two variables together."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from pymc_randset.common import Array
from pymc_randset.inputs.arguments import as_count
from pymc_randset.plots import style
from pymc_randset.plots.bounds import Names
from pymc_randset.results import storage
from pymc_randset.stats.joint import (
    asked_components,
    default_directions,
    polygon,
    selection_expectation,
    support,
)
from pymc_randset.stats.marginal import in_component_order
from pymc_randset.stats.members import Members


def _pair(
    stored: storage.StoredSets,
    var_names: Names,
    coords: Mapping[str, Any] | None,
    model: pm.Model | None,
) -> tuple[storage.StoredSets, dict[str, Any]]:
    """Return the sets and bounds from `asked_components`; raise unless two, and both finite."""
    names = stored.set_valued if var_names is None else var_names
    asked, found = asked_components(stored, names, coords, model)
    if len(found) != 2:
        raise ValueError(
            f"This plot needs exactly two components, not {list(found)[:6]}. Choose with "
            "`var_names` and `coords`."
        )
    for name, bounds in found.items():
        if np.isinf(bounds.values).any():
            raise ValueError(
                f"'{name}' is infinite in some sets, so they cannot be drawn. Use "
                "rs.plot_cdf_bounds."
            )
    return asked, found


def _label(ax: Any, pair: dict[str, Any], reference: Any) -> None:
    """Name the axes after the two components, and mark the `reference` point if there is one."""
    if reference is not None:
        if isinstance(reference, Mapping) and set(pair) <= set(reference):
            reference = [reference[name] for name in pair]
        point = in_component_order(reference, "reference", pair)
        ax.plot(*point, "k*", markersize=11, label="reference")
    ax.set(**dict(zip(("xlabel", "ylabel"), map(style.plain, pair), strict=True)))
    ax.margins(0.12)


def _polygon(ax: Any, corners: Array, label: str | None, look: dict[str, Any]) -> None:
    """Draw a filled polygon from its corners (corners, 2); a single point gets a marker."""
    closed = np.vstack([corners, corners[:1]]).T
    ax.fill(*closed, color=look["color"], alpha=0.13, linewidth=0)
    ax.plot(
        *closed,
        label=label,
        linewidth=1.6,
        marker="o" if not np.ptp(corners, axis=0).any() else None,
        **look,
    )


def plot_selection_expectation(
    idata: Any,
    var_names: Names = None,
    *,
    coords: Mapping[str, Any] | None = None,
    group: Names = None,
    reference: Any = None,
    ax: Any = None,
    model: pm.Model | None = None,
) -> Any:
    """Draw the hull of all the means that the sets allow for two variables.

    Parameters
    ----------
    idata, var_names, coords, group, ax
        As for `plot_cdf_bounds`; they must leave two components.
    reference : pair or dict, optional
        A point to mark, such as the true values.
    model : pymc.Model, optional
        As for `event_probability`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model():
    ...     x = rs.RandomSetPrior("x", rs.MassFunction([(0, 2), (1, 4)], [0.25, 0.75]))
    ...     z = rs.RandomSetPrior("z", rs.Interval(0, 1))
    ...     idata = rs.sample_prior_sets(progressbar=False)
    >>> ax = rs.plot_selection_expectation(idata, reference=(1.0, 0.5))
    """
    axes = style.panels(ax, 1)
    for label, look, fit, name in style.layers(idata, group):
        pair = _pair(storage.load(fit, name), var_names, coords, model)[1]
        names = list(dict.fromkeys(bounds.name for bounds in pair.values()))
        hull = selection_expectation(fit, names, coords=coords, group=name, model=model)
        _polygon(axes[0], hull["vertices"].values, label, look)
    _label(axes[0], pair, reference)
    style.note_points(axes, style.stores(idata, group))
    return style.finish(axes, aside=True)


def plot_sets(
    idata: Any,
    var_names: Names = None,
    *,
    coords: Mapping[str, Any] | None = None,
    group: str = "posterior",
    draws: int = 12,
    reference: Any = None,
    ax: Any = None,
    model: pm.Model | None = None,
) -> Any:
    """Draw a few sets in two variables: each convex piece's boundary, or a discrete set's points.

    Parameters
    ----------
    idata, var_names, coords, group, reference, ax, model
        As for `plot_selection_expectation`, for one fit and one group.
    draws : int
        How many sets, evenly spaced among those stored.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model():
    ...     x = rs.RandomSetPrior("x", rs.MassFunction([(0, 2), (1, 4)], [0.25, 0.75]))
    ...     z = rs.RandomSetPrior("z", rs.Interval(0, 1))
    ...     idata = rs.sample_prior_sets(progressbar=False)
    >>> ax = rs.plot_sets(idata, group="prior", draws=5)
    """
    stored = storage.load(idata, group)
    asked, pair = _pair(stored, var_names, coords, model)
    axes = style.panels(ax, 1)
    names = list(dict.fromkeys(bounds.name for bounds in pair.values()))
    members = Members(stored, [name for name in names if name in stored.points], coords)
    chosen = np.unique(
        np.linspace(0, np.prod(members.shape) - 1, as_count(draws, "draws")).astype(int)
    )
    # Each piece of a set is one run of its stored members.
    runs = np.flatnonzero(np.isin(members.owner, chosen))
    fan = default_directions(pair)
    # The stored members of a discrete set show only the variables as they were stored.
    has_outline = members.are_pieces or asked is not stored
    reach = support(stored, asked, pair, coords, fan, model, runs)[0] if has_outline else fan[:0]
    for place, run in enumerate(runs):
        number = int(np.searchsorted(chosen, members.owner[run]))
        if has_outline:
            _polygon(axes[0], polygon(fan, reach[place]), None, style.look(number))
        else:
            points = members.table[members.start[run] : members.stop[run]]
            axes[0].plot(
                *points.T, "ox+^sv"[number % 6], markersize=3, color=style.look(number)["color"]
            )
    axes[0].set_title(
        f"{len(chosen)} of {np.prod(members.shape):,} {group} sets", fontsize="medium"
    )
    _label(axes[0], pair, reference)
    style.note_points(axes, style.stores(idata, group))
    return style.finish(axes, aside=True)
