"""Find the variables that a question names, in the model or among the stored values.

`space_of` returns them as a `Space`, by these rules:

- With ``model=``, every variable is as that model has it at present, also after ``pm.set_data`` or
  ``pm.do``. A model that does not belong to the sets raises an error.
- Inside a ``with`` block, a stored variable keeps the meaning that it was stored with. The block's
  model is used only where the stored values do not suffice. If it is some other model, the stored
  values answer alone where they can.
- With no model, or for a predicted reading, the stored values answer, and err outward.

A `Binding` matches the model with the stored result. As a further guard, each variable that should
be unchanged is evaluated at some members and compared with its stored values.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_randset.binding.binding import Binding
from pymc_randset.binding.record import Layout
from pymc_randset.common import Array, warn
from pymc_randset.graph.batch import depends_on
from pymc_randset.graph.operations import without_dims
from pymc_randset.graph.precision import double_precision
from pymc_randset.inputs.labels import as_texts
from pymc_randset.model.draws import another_model
from pymc_randset.model.structure import Structure, flatten, unflatten
from pymc_randset.model.targets import Targets
from pymc_randset.numerics.arrays import agree
from pymc_randset.results.storage import StoredSets
from pymc_randset.stats.members import Members
from pymc_randset.stats.readings import as_boxes, is_reading, require_as_predicted
from pymc_randset.stats.space import (
    UNSPANNED,
    Space,
    as_argument,
    is_cut_by_facets,
    stored_labels,
    without_model,
)

#: The model is compared with the stored values at about this many members.
_COMPARED = 16
#: It must agree at over this share of them. A few may differ, since a member may lie on a pole or a
#: jump.
_MOST_AGREE = 0.75
#: The model may be undefined on a prior's edge, so it is run this share of the sets' mean width
#: inside.
_INSET = 1e-13
#: The sampler also kept inside the edge when it stored the values, by a share between these two.
_STORED_INSETS = (1e-20, 1e-6)


def _at_hand(model: pm.Model | None) -> pm.Model | None:
    """Return the given model, or else that of the enclosing ``with`` block, or None."""
    if model is not None and not isinstance(model, pm.Model):
        raise TypeError(f"`model` must be a pymc.Model, not {type(model).__name__}.")
    return pm.Model.get_context(error_if_none=False) if model is None else model


def known_names(stored: StoredSets, model: pm.Model | None) -> list[str]:
    """Return the variables that a question may name."""
    model = _at_hand(model)
    names = [*stored.points.data_vars, *stored.sets.data_vars]
    names += [variable.name for variable in model.free_RVs + model.deterministics] if model else []
    return list(dict.fromkeys(map(str, names)))


def space_of(stored: StoredSets, names: Sequence[str], model: pm.Model | None) -> Space:
    """Return the variables as `model` gives them, or that of the ``with`` block, or none."""
    space = _space_of(stored, names, model)
    if space.is_unspanned:
        warn(UNSPANNED)
    return space


def _space_of(stored: StoredSets, names: Sequence[str], model: pm.Model | None) -> Space:
    """Choose between the model and the stored values, by the rules at the top of this module."""
    at_hand = _at_hand(model)
    if readings := [name for name in names if is_reading(stored, name, at_hand)]:
        if model is not None:
            require_as_predicted(Binding(stored, model), names, readings[0])
        return replace(without_model(Members(as_boxes(stored, names), names)), apart=[])
    has_all = all(name in stored.points for name in names)
    stored_suffice = has_all and _needs_no_model(Members(stored, names))
    if at_hand is not None and (model is not None or not stored_suffice):
        try:
            space = _with_model(Binding(stored, at_hand), names, keeps_meaning=model is None)
        except ValueError:
            # A block may belong to another model, and the stored values then answer by themselves.
            if model is not None or not has_all:
                raise
        else:
            # If the model shows the variables to be unchanged, the stored values still answer.
            if not stored_suffice or space.members.names != list(names):
                return space
    return without_model(Members(stored, names))


def as_asked(stored: StoredSets, names: Sequence[str], model: pm.Model | None) -> StoredSets:
    """Return the sets with the shapes and labels that the named variables have in this question.

    They differ from the stored ones if a variable was added to the model or has changed. Such a
    variable gets the range of its values at the members, which may be narrower than its range over
    the whole set.
    """
    at_hand = _at_hand(model)
    unstored = [name for name in names if name not in stored.sets]
    if at_hand is None or (model is None and not unstored):
        return stored
    if any(is_reading(stored, name, at_hand) for name in names):
        return stored
    binding = Binding(stored, at_hand)
    space = _with_model(binding, names, keeps_meaning=model is None, quiet=True)
    changed = [n for n in names if n in unstored or (model and not binding.is_as_stored(n))]
    if not changed:
        return stored
    members, table = space.members, space.table()
    ends = [members.per_set(end, members.per_run(end, table)) for end in (np.minimum, np.maximum)]
    shapes = [graph.type.shape for graph in space.graphs.values()]
    parts = unflatten(np.stack(ends, axis=-1).reshape(-1, table.shape[1], 2), shapes)
    sets = {name: stored.sets[name] for name in names if name not in changed}
    for name, part in zip(names, parts, strict=True):
        if name in changed:
            dims = Layout.of(at_hand, name, part.shape[1:-1]).dims
            named_dims = [dim or f"{name}_dim_{k}" for k, dim in enumerate(dims)]
            sets[name] = xr.DataArray(
                part.reshape(*members.shape, *part.shape[1:]),
                {
                    dim: list(labels)
                    for dim in dims
                    if (labels := at_hand.coords.get(dim)) is not None
                },
                ["chain", "draw", *named_dims, "bound"],
            )
    try:
        return replace(stored, sets=xr.merge([sets], join="exact").assign_attrs(stored.sets.attrs))
    except ValueError:
        raise ValueError(
            f"The labels of '{changed[0]}' are no longer those of the stored variables. Pass "
            "`model=` to ask about all of them as they are now."
        ) from None


def _needs_no_model(members: Members) -> bool:
    """Whether only parameters vary over a piece, or just one number, whose range is stored."""
    if not members.are_pieces:
        return True
    ends = members.run_ranges()
    varies = (ends[..., 0] < ends[..., 1]).any(0)
    is_parameter = np.isin(members.column_names, members.stored.set_valued)
    is_known = is_parameter[varies].all() and not members.needs_fit
    return bool(is_known or (varies.sum() <= 1 and np.isfinite(ends).all()))


@double_precision()
def _with_model(
    binding: Binding, names: Sequence[str], keeps_meaning: bool, quiet: bool = False
) -> Space:
    """Return the space in which the variables are graphs of the model as it is at present.

    With `keeps_meaning`, stored variables get the data that they had when they were stored. Unless
    `quiet`, it warns of variables that do not follow the model's new inputs.
    """
    stored = binding.stored
    is_stored = {name: name in stored.points or name in stored.sets for name in names}
    for name in names:
        if name not in binding.rewriting.model.named_vars:
            # This raises a more fitting error if the name is not stored either.
            Members(stored, [name])
            raise another_model(f"the model has no variable '{name}'")
    # Build the graphs: those in `kept` with their stored data, and the rest with the present data.
    kept = [name for name in names if keeps_meaning and is_stored[name]]
    present = [name for name in names if name not in kept]
    now = binding.now(present)
    if any(now.model[name].type.ndim for name in present):
        _require_same_places(stored, kept, now.model)
    graphs = {name: now.model[name] for name in present} | binding.as_stored(kept, now)
    now.require_exact(list(graphs.values()))
    space = space_over(stored, now, list(graphs.values()))
    space.labels = {name: stored_labels(stored, name) for name in names}
    space.graphs = {
        name: as_argument(
            without_dims(graphs[name]),
            now.shape(graphs[name]),
            not graphs[name].dtype.startswith("float"),
        )
        for name in names
    }
    # A variable that should be unchanged must give its stored values, or this is another model.
    same = kept + [name for name in present if is_stored[name] and binding.is_as_stored(name)]
    if differing := _with_other_values(space, same, _hull(stored, now)):
        raise another_model(f"its '{differing}' has other values than those stored")
    # A formula may differ from the stored one in a tail alone, so a given model evaluates them all.
    reused = [name for name in same if name in kept or name in binding.record.layouts]
    space.members = Members(stored, [n for n in names if n in reused and n in stored.points])
    # Rebuilding the fit is left until a curved piece needs it.
    if binding.gives_stored_sets:
        rng = np.random.default_rng(int(stored.sets.attrs.get("seed", 0)))
        space.fit = cache(partial(binding.fit, rng))
    for fault in () if quiet else binding.faults(present).values():
        warn(fault)
    if not (quiet or keeps_meaning) and (unseen := binding.changes.added_evidence):
        warn(
            f"The sets were drawn without the evidence of '{unseen[0]}', which `model` now has. So "
            "the bounds are those from before it, and may be misplaced. Fit that model again."
        )
    return space


def _require_same_places(stored: StoredSets, names: Sequence[str], model: pm.Model) -> None:
    """Raise if some stored variables have a label at another place than the model has it."""
    for name in names:
        values = stored.sets[name] if name in stored.sets else stored.points[name]
        for dim, labels in values.indexes.items():
            then, now = as_texts(labels), as_texts(model.coords.get(dim) or ())
            places = {label: k for k, label in enumerate(then)}
            if then != now and any(places.get(label, k) != k for k, label in enumerate(now)):
                raise ValueError(
                    f"The stored '{name}' has the labels of '{dim}' in another order than the "
                    "model's newer variables, so their elements would not go together. Pass "
                    "`model=` to ask about all of them as the model has them now."
                )


def space_over(stored: StoredSets, structure: Structure, graphs: Sequence[Variable]) -> Space:
    """Return the stored sets as a space over the coordinates of `structure`, with no variables yet.

    `structure` comes from `Binding.now`. Only the precise parameters that `graphs` read are looked
    up, so the others need not have been stored; they are given as 0.
    """
    members = Members(stored, [])
    x = members.coordinates()
    if x.shape[1] != structure.d:
        raise another_model(f"the sets have {x.shape[1]} coordinates, and it has {structure.d}")
    read = depends_on(graphs, structure.precise, structure.free)
    held = [
        _precise(members, rv, shape) if rv in read else np.zeros((1, *shape))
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


def _hull(stored: StoredSets, structure: Structure) -> Array:
    """Return the least and greatest values that the priors allow: (2, coordinates)."""
    limits = [
        stored.points[name].attrs.get("limits", [-np.inf, np.inf]) for name in stored.set_valued
    ]
    sizes = list(map(math.prod, structure.shapes[: len(limits)]))
    return np.reshape(limits, (-1, 2)).repeat(sizes, axis=0).T


def _within(hull: Array, box: Array, share: float) -> Array:
    """Return the priors' ends, (2, coordinates), moved inward by a share of the sets' width."""
    inset = np.outer([share, -share], np.diff(box).mean(0))
    return np.where(inset == 0, hull, np.nextafter(hull + inset, hull[::-1]))


def _precise(members: Members, rv: Variable, shape: tuple[int, ...]) -> Array:
    """Return a precise variable's value on each run, from whichever stored group has it."""
    stored, name = members.stored, getattr(rv.tag, "fitted_name", rv.name)
    name = stored.stand_ins.get(name, name)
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
        raise another_model(f"'{name}' has shape {values.shape[1:]} in the sets")
    return values


def _with_other_values(space: Space, names: Sequence[str], hull: Array) -> str | None:
    """Return the first variable whose graph contradicts what is stored, or None.

    At a sample of the members, a graph must give the stored value, or a value within the set's
    bounds if only those were stored. `hull` holds the priors' ends.
    """
    members, stored = space.members, space.members.stored
    runs = np.arange(len(members.start))[:: max(1, len(members.start) // _COMPARED)]
    # Take a different member from each run, since all the runs may be the same box.
    point = members.start[runs] + np.arange(len(runs)) % (members.stop - members.start)[runs]
    # A function such as a logarithm may be steep at a prior's edge. So it is run at two distances
    # from the edge, and any value between the two results counts as agreeing.
    points = [np.clip(space.x[point], *_within(hull, space.box, inset)) for inset in _STORED_INSETS]
    rows = [np.hstack([x, space.held[runs]]) for x in points]
    for name in names:
        graph = space.graphs[name]
        if name in stored.points:
            ends = stored.points[name].values[point][..., None] * np.ones(2)
        else:
            ends = stored.sets[name].values
            ends = ends.reshape(-1, *ends.shape[2:])[members.owner[runs]]
        if ends.shape[1:-1] != graph.type.shape:
            return name
        values = space.targets.plain({f"'{name}'": graph}).function(np.vstack(rows))
        least, greatest = np.sort(values.reshape(2, *ends.shape[:-1]), axis=0)
        nearest = np.clip(least, ends[..., 0], ends[..., 1])
        overlaps = agree(np.clip(nearest, least, greatest), nearest)
        if overlaps.reshape(len(runs), -1).all(1).mean() <= _MOST_AGREE:
            return name
    return None
