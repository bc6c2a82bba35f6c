"""Stored sets as the prior of the next study."""

import json
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from pymc_randset import storage
from pymc_randset.sets.mass import MassFunction
from pymc_randset.stats.marginal import components
from pymc_randset.stats.members import Members, spans


def to_random_set(
    idata: Any, var_names: str | Iterable[str], *, group: str = "posterior"
) -> MassFunction:
    """Return stored sets as a mass function, to be the prior of the next study.

    Each drawn set becomes a focal set of equal mass: its interval, its values if it is discrete,
    or its box for several components. That loses any gaps and the shape within the box, and one
    variable alone loses its dependence on the others. The draws also end where the sample does,
    so the result rules out the far tails.

    Parameters
    ----------
    idata, group
        As for `cdf_bounds`.
    var_names : str or list of str
        One scalar variable gives intervals; more components give boxes, in this order.

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model():
    ...     x = rs.RandomSetPrior("x", rs.MassFunction([(0, 2), (1, 4)], [0.25, 0.75]))
    ...     idata = rs.sample_prior_sets(progressbar=False)
    >>> rs.to_random_set(idata, "x", group="prior").focal
    [(0.0, 2.0), (1.0, 4.0)]
    """
    stored = storage.load(idata, group)
    scalars = list(components(stored, var_names).values())
    name = str(scalars[0].name)
    if (
        len(scalars) == 1
        and name in stored.points
        and stored.points[name].dtype.kind == "i"
        and name in stored.set_valued
    ):
        found = Members(stored, [name])
        values = found.table.ravel().astype(int)
        if labels := stored.points[name].attrs.get("labels"):
            values = np.array(json.loads(labels), dtype=object)[values]
        index, run = spans(found.start, found.stop)
        sets = Counter(
            frozenset(part.tolist())
            for part in np.split(values[index], np.searchsorted(run, found.first_run[1:-1]))
        )
        return MassFunction(list(sets), np.array(list(sets.values())) / sets.total())
    boxes, counts = np.unique(
        np.stack([bounds.values.reshape(-1, 2) for bounds in scalars], axis=1),
        axis=0,
        return_counts=True,
    )
    masses = counts / counts.sum()
    return (
        MassFunction(boxes[:, 0], masses)
        if len(scalars) == 1
        else MassFunction.from_boxes(boxes, masses)
    )
