"""A simulator's runs beside the sets, and its emulator's error on each fresh one."""

import json
from typing import Any

import numpy as np
import xarray as xr

from pymc_randset.plots import style
from pymc_randset.results import storage
from pymc_randset.results.findings import Role

#: The label and the marker of each kind of run.
_LOOKS = {
    Role.FIRST: ("first or earlier runs", {"marker": "o", "color": "0.65"}),
    Role.SEARCH: ("search", {"marker": "o", "color": style.look(0)["color"]}),
    Role.CHECK: ("last check", {"marker": "D", "color": style.look(1)["color"]}),
    Role.FAILED: ("failed", {"marker": "x", "color": "black"}),
}
#: A positive input whose runs span this factor gets a logarithmic axis.
_DECADES = 100


def plot_simulator(
    idata: Any, *, inputs: list[str] | None = None, group: str = "posterior", ax: Any = None
) -> Any:
    """Draw where each simulator was run, and how its emulator's error fell.

    Each error is that of a run before the emulator was fitted to it, over the error that was
    allowed there. The runs of the last check should lie about 1 or below.

    Parameters
    ----------
    idata, group
        As for `cdf_bounds`.
    inputs : two str, optional
        The inputs to draw, named as in the simulator's `runs`; by default its first two that vary.
    ax : matplotlib axes, optional
        Two for each call of a simulator.

    Returns
    -------
    array of matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> solver = rs.Simulator(lambda k: k[0] / k[1])
    >>> with pm.Model():
    ...     k = rs.RandomSetPrior("k", rs.Interval(1, 4), shape=2)
    ...     sag = pm.Deterministic("sag", solver(k))
    ...     idata = rs.sample_prior_sets(100, random_seed=1, progressbar=False)
    >>> axes = rs.plot_simulator(idata, group="prior")
    """
    record = storage.load(idata, group, quiet=True).simulators
    keys = [str(name).removesuffix("_inputs") for name in record if str(name).endswith("_inputs")]
    if not keys:
        raise ValueError(
            f"No emulator was refined for the group {group!r} of `idata`. Pass the result of "
            "rs.calibrate, or choose another `group`."
        )
    names = {key: json.loads(record[f"{key}_inputs"].attrs["names"]) for key in keys}
    if inputs is not None and not any(
        {*inputs} <= {*own} and 0 < len(inputs) <= 2 for own in names.values()
    ):
        raise ValueError(f"`inputs` must be one or two of {names[keys[0]]}, not {inputs!r}.")
    axes = style.panels(ax, 2 * len(keys))
    for key, pair in zip(keys, axes.reshape(-1, 2), strict=True):
        shown = inputs if inputs and {*inputs} <= {*names[key]} else names[key][:2]
        _draw(record, key, {name: names[key].index(name) for name in shown}, *pair)
    return style.finish(axes, aside=True)


def _draw(record: xr.Dataset, key: str, columns: dict[str, int], places: Any, errors: Any) -> None:
    """Draw one call's runs on the axes `places`, and their errors on the axes `errors`."""
    inputs, roles = record[f"{key}_inputs"], record[f"{key}_role"].values
    numbers = np.arange(1, len(roles) + 1)
    along = [(name, inputs.values[:, k]) for name, k in columns.items()]
    (x_name, x), (y_name, y) = along if len(along) == 2 else [("run", numbers), *along]
    for role, (label, look) in _LOOKS.items():
        if (own := roles == role).any():
            places.scatter(x[own], y[own], s=16, label=label, **look)
            errors.scatter(numbers[own], record[f"{key}_error"].values[own], s=16, **look)
    for name, values, set_scale in ((x_name, x, places.set_xscale), (y_name, y, places.set_yscale)):
        if name in columns and 0 < _DECADES * values.min() < values.max():
            set_scale("log")
    title = style.plain(f"runs of {inputs.attrs['simulator']}")
    places.set(xlabel=style.plain(x_name), ylabel=style.plain(y_name), title=title)
    errors.axhline(1, color="0.3", linestyle="--", linewidth=1)
    errors.set(xlabel="run", ylabel="error over its limit", yscale="log", title="fresh runs")
