"""Find the variables that a question names, in the model or among the stored values."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_randset.arrays import agree
from pymc_randset.common import Array, warn
from pymc_randset.graph.batch import depends_on
from pymc_randset.graph.operations import without_dims
from pymc_randset.model.rewriting import Rewriting
from pymc_randset.model.scope import read_model
from pymc_randset.model.structure import Structure, flatten
from pymc_randset.model.targets import Targets
from pymc_randset.stats.members import Members
from pymc_randset.stats.space import (
    Space,
    as_argument,
    is_cut_by_facets,
    stored_labels,
    without_model,
)
from pymc_randset.storage import Stored

#: The model is compared with the stored values at about this many members, and must agree at
#: over this share: a member may lie on a pole or a jump.
_COMPARED = 16
_MOST_AGREE = 0.75
#: The model is run this share of a prior's sets inside its edge, where it may be undefined.
_INSET = 1e-13
#: The sampler kept inside too, by a share between these.
_STORED_INSETS = (1e-20, 1e-6)


class _Mismatch(ValueError):
    def __init__(self, reason: str) -> None:
        super().__init__(
            f"`model` is not the one that these sets were drawn from: {reason}. Pass that model "
            "and the whole `idata`, or no model."
        )


def _at_hand(model: pm.Model | None) -> pm.Model | None:
    if model is not None and not isinstance(model, pm.Model):
        raise TypeError(f"`model` must be a pymc.Model, not {type(model).__name__}.")
    return pm.Model.get_context(error_if_none=False) if model is None else model


def known_names(stored: Stored, model: pm.Model | None) -> list[str]:
    """Return the variables that a question may name."""
    model = _at_hand(model)
    names = [*stored.points.data_vars, *stored.sets.data_vars]
    names += [variable.name for variable in model.deterministics] if model else []
    return list(dict.fromkeys(map(str, names)))


def space_of(stored: Stored, names: Sequence[str], model: pm.Model | None) -> Space:
    """Return the variables as `model` gives them, or that of the ``with`` block, or none."""
    space = _space_of(stored, names, model)
    if space.is_unspanned:
        warn(
            f"The sets are curved, and in {space.cut} dimensions their stored members do not span "
            f"them, so this answer about {list(space.graphs)} may be too narrow. Define the "
            "quantity you need as a Deterministic, and sample its bounds."
        )
    return space


def _space_of(stored: Stored, names: Sequence[str], model: pm.Model | None) -> Space:
    at_hand = _at_hand(model)
    has_all = all(name in stored.points for name in names)
    if at_hand is not None and not (has_all and _needs_no_model(Members(stored, names))):
        try:
            return _with_model(stored, names, at_hand)
        except ValueError:
            # A block may belong to another model, or have other data by now.
            if model is not None or not has_all:
                raise
    return without_model(Members(stored, names))


def _needs_no_model(members: Members) -> bool:
    """Whether only parameters vary over a piece, or just one number, whose range is stored."""
    if not members.convex:
        return True
    ends = members.run_ranges()
    varies = (ends[..., 0] < ends[..., 1]).any(0)
    is_parameter = np.isin(members.column_names, members.stored.set_valued)
    return bool(is_parameter[varies].all() or (varies.sum() == 1 and np.isfinite(ends).all()))


def _with_model(stored: Stored, names: Sequence[str], model: pm.Model) -> Space:
    rewriting = Rewriting(model, stored.fit_data)
    model = rewriting.model
    structure = read_model(model, stored.fit_data)
    variables = {v.name: v for v in model.free_RVs + model.deterministics}
    for name in set(names) - set(variables):
        Members(stored, [name])
        raise _Mismatch(f"it has no variable '{name}'")
    if [rv.name for rv in structure.set_valued] != stored.set_valued:
        raise _Mismatch(f"the sets are of {stored.set_valued}")
    structure.require_exact([variables[name] for name in names])
    space = space_over(stored, structure, [variables[name] for name in names])
    space.members = Members(stored, [name for name in names if name in stored.points])
    space.labels = {name: stored_labels(stored, name) for name in names}
    space.graphs = {
        name: as_argument(
            without_dims(variables[name]),
            structure.shape(variables[name]),
            not variables[name].dtype.startswith("float"),
        )
        for name in names
    }
    if stored.group != "prior":
        rng = np.random.default_rng(int(stored.sets.attrs["seed"]))
        space.fit = cache(lambda: rewriting.fit(stored.groups, rng, stored.evidence))
    _compare(space, _hull(stored, structure))
    return space


def space_over(stored: Stored, structure: Structure, graphs: Sequence[Variable]) -> Space:
    """Return the stored sets in a model's coordinates, with the precise values that are read."""
    members = Members(stored, [])
    for dim, labels in stored.points.indexes.items():
        own = structure.model.coords.get(str(dim))
        is_same = own is None or len(own) != len(labels) or [*map(str, own)] == [*map(str, labels)]
        if not is_same and set(map(str, own)) == set(map(str, labels)):
            raise _Mismatch(f"the labels of '{dim}' are in another order")
    x = members.coordinates()
    if x.shape[1] != structure.d:
        raise _Mismatch(f"the sets have {x.shape[1]} coordinates, and it has {structure.d}")
    read = depends_on(graphs, structure.precise, structure.free)
    held = [
        _precise(members, rv.name, shape) if rv in read else np.zeros((1, *shape))
        for rv, shape in zip(structure.free, structure.shapes, strict=True)
        if rv in structure.precise
    ]
    box = np.stack([members.per_run(extreme, x) for extreme in (np.minimum, np.maximum)], axis=-1)
    return Space(
        members,
        Targets(structure.free, structure.coordinates(), structure.givens),
        {},
        {},
        x,
        flatten(held, len(members.start)),
        cut=structure.d * is_cut_by_facets(members, structure.d),
        box=box,
        inside=_within(_hull(stored, structure), box, _INSET),
        apart=[],
    )


def _hull(stored: Stored, structure: Structure) -> Array:
    limits = [
        stored.points[name].attrs.get("limits", [-np.inf, np.inf]) for name in stored.set_valued
    ]
    sizes = list(map(math.prod, structure.shapes[: len(limits)]))
    return np.reshape(limits, (-1, 2)).repeat(sizes, axis=0).T


def _within(hull: Array, box: Array, share: float) -> Array:
    """Return the priors' ends, (2, coordinates), moved inward by a share of the sets' width."""
    inset = np.outer([share, -share], np.diff(box).mean(0))
    return np.nextafter(hull + inset, hull[::-1])


def _precise(members: Members, name: str, shape: tuple[int, ...]) -> Array:
    """Return a precise variable's value on each run."""
    stored = members.stored
    if name in stored.points:
        values = stored.points[name].values[members.start]
    elif name in stored.runs:
        values = stored.runs[name].values
    elif name in stored.sets:
        values = stored.sets[name].values[..., 0]
        values = values.reshape(-1, *values.shape[2:])[members.owner]
    else:
        raise ValueError(f"'{name}' was not stored. Name it in `var_names` when sampling.")
    if values.shape[1:] != shape:
        raise _Mismatch(f"'{name}' has shape {values.shape[1:]} in the sets")
    return values


def _compare(space: Space, hull: Array) -> None:
    """Raise unless the model gives the stored values, or at least values within their bounds."""
    members, stored = space.members, space.members.stored
    runs = np.arange(len(members.start))[:: max(1, len(members.start) // _COMPARED)]
    # Different places of the runs, since all may be the same box.
    point = members.start[runs] + np.arange(len(runs)) % (members.stop - members.start)[runs]
    # A function such as a logarithm may be steep at a prior's edge, so it is run at two depths.
    points = [np.clip(space.x[point], *_within(hull, space.box, v)) for v in _STORED_INSETS]
    rows = [np.hstack([x, space.held[runs]]) for x in points]
    for name, graph in space.graphs.items():
        if name in stored.points:
            ends = stored.points[name].values[point][..., None] * np.ones(2)
        elif name in stored.sets:
            ends = stored.sets[name].values
            ends = ends.reshape(-1, *ends.shape[2:])[members.owner[runs]]
        else:
            continue
        if ends.shape[1:-1] != graph.type.shape:
            raise _Mismatch(f"'{name}' has shape {ends.shape[1:-1]} in the sets")
        found = space.targets.plain({f"'{name}'": graph}).function(np.vstack(rows))
        least, greatest = np.sort(found.reshape(2, *ends.shape[:-1]), axis=0)
        nearest = np.clip(least, ends[..., 0], ends[..., 1])
        if (
            agree(np.clip(nearest, least, greatest), nearest).reshape(len(runs), -1).all(1).mean()
            <= _MOST_AGREE
        ):
            raise _Mismatch(f"its '{name}' has other values than those stored")
