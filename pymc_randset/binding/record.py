"""What a result remembers of its model, so that a model can later be compared with it.

A graph cannot be stored, or compared across versions of PyMC. So the record holds the free
variables' names, shapes and labels, a few points, and checksums of what the model gave there. The
priors are also described by their `signatures`. docs/reference/format.md gives the stored form.

A result that was saved without a record gets an *inferred* one, pieced together from its other
groups. That has no densities and no signatures, so it detects fewer changes.
"""

import json
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_randset.binding.signatures import Signature, is_same, signature
from pymc_randset.common import Array
from pymc_randset.execution.traits import Traits
from pymc_randset.graph.batch import depends_on
from pymc_randset.inputs.labels import as_texts
from pymc_randset.model.draws import draws_of
from pymc_randset.model.fit import Fit
from pymc_randset.model.forward import traits_of
from pymc_randset.model.likelihood import log_densities
from pymc_randset.model.rewriting import Rewriting
from pymc_randset.model.structure import Structure, users_name
from pymc_randset.numerics.arrays import agree
from pymc_randset.results.storage import StoredSets

#: Models are compared at this many points. Each costs a black box one call.
POINTS = 3
#: A limit or a loss may change in a tail alone. So the record of a fit also has the pilot draws at
#: which each of the first few coordinates, this many, is least and greatest.
_COORDINATES = 4
#: An iterative solver may give other values by this share from one call to the next.
_SOLVER_ERROR = 1e-3
#: What a graph raises if it cannot be evaluated, as when its shapes do not go together.
_UNDEFINED = (ValueError, IndexError, TypeError, AssertionError, NotImplementedError)


@dataclass(frozen=True)
class Layout:
    """The axes of a free variable: their lengths, and their names and labels if they have any."""

    shape: list[int]
    dims: list[str | None]
    labels: list[list[str] | None]

    @classmethod
    def of(cls, model: pm.Model, name: str, shape: Sequence[int]) -> Self:
        """Return the layout of the variable `name`, which has this `shape` in the model."""
        dims = list(model.named_vars_to_dims.get(name, ()))
        dims = dims if len(dims) == len(shape) else [None] * len(shape)
        labels = [
            None if (coords := model.coords.get(dim)) is None else as_texts(coords) for dim in dims
        ]
        return cls(list(shape), dims, labels)

    def is_like(self, other: Self) -> bool:
        """Whether `other` has the same elements in the same places."""
        if self.shape != other.shape or not self.has_elements_of(other):
            return False
        return bool((np.diff(self.places(other, "").ravel()) == 1).all())

    def has_elements_of(self, other: Self) -> bool:
        """Whether `other` has just the same elements, in any order."""
        try:
            return len(np.unique(self.places(other, ""))) == math.prod(self.shape)
        except ValueError:
            return False

    def places(self, other: Self, name: str) -> Array:
        """Return, for each element of `other`, the flat index here of the one with its labels.

        The result has the shape of `other`. Axes are matched by name if both layouts have the same
        names, and otherwise by position. If the elements cannot be matched, a ValueError names the
        variable `name`.
        """
        places = np.arange(math.prod(self.shape)).reshape(self.shape)
        axes = list(range(len(self.shape)))
        if None not in self.dims and sorted(self.dims, key=str) == sorted(other.dims, key=str):
            axes = axes if self.dims == other.dims else [*map(self.dims.index, other.dims)]
        places = places.transpose(axes)
        for axis, (fitted, wanted) in enumerate(
            zip([self.labels[k] for k in axes], other.labels, strict=False)
        ):
            if fitted is not None and wanted is not None and fitted != wanted:
                places = places.take(_index(fitted, wanted, name, other.dims[axis]), axis)
        if list(places.shape) != other.shape and self.shape == other.shape:
            raise ValueError(
                f"'{name}' has a fixed length, which does not follow its fewer labels. Keep all "
                "the labels of the fit, and select from the result."
            )
        if list(places.shape) != other.shape:
            raise ValueError(
                f"The model or its new data change the shape of '{name}' from {tuple(self.shape)} "
                f"to {tuple(other.shape)}. Ask only about the groups that were fitted, by their "
                "labels."
            )
        return places


def _index(fitted: list[str], wanted: list[str], name: str, dim: str | None) -> list[int]:
    """Return the position of each `wanted` label among the `fitted` ones."""
    place = {label: k for k, label in enumerate(fitted)}
    if new := [label for label in wanted if label not in place]:
        raise ValueError(
            f"'{name}' was not fitted for the label {new[0]!r} of '{dim}'. Keep to the labels of "
            "the fit and choose among them, or give the new one a variable of its own."
        )
    if len(place) < len(fitted):
        raise ValueError(
            f"The labels of '{dim}' repeat and have changed, so the elements of '{name}' cannot be "
            "matched with those of the fit. Restore the labels."
        )
    return [place[label] for label in wanted]


@dataclass(frozen=True)
class Record:
    """The model of a result, as far as it is known."""

    #: The free variables, in the order of the sets' coordinates.
    layouts: dict[str, Layout]
    #: The names of those that are set-valued.
    set_valued: list[str]
    #: Whether the sets have seen the observed variables and Potentials; prior sets have not.
    has_evidence: bool
    #: The names of those that they have seen.
    evidence: list[str]
    #: The free and observed variables under the names that the user gave them, in their order.
    names: list[str]
    #: Each free variable's value at the points; empty if there are none.
    points: dict[str, Array]
    #: The `checksums` of Deterministics, and of the densities of precise priors and evidence.
    sums: dict[str, list]
    #: The signatures of the free and observed variables; empty in an inferred record.
    signatures: dict[str, Signature]

    @classmethod
    def of(
        cls,
        written: Structure,
        structure: Structure,
        values: Sequence[Array],
        posterior: Mapping[str, Array] | None = None,
    ) -> Self:
        """Record a model at a few points.

        `written` is the structure of the user's model, and `structure` that of its rewriting.
        `values` has each free variable of the latter as (points, *shape). `posterior` has
        Deterministics at those points, so that a black box need not run again. Without it the sets
        are those of the priors, and have seen no evidence.
        """
        model = structure.model
        terms = [] if posterior is None else structure.observed + model.potentials
        graphs = [*model.deterministics, *structure.precise, *terms]
        known = {name: _checksum(own) for name, own in (posterior or {}).items()}
        variables = [*written.free, *written.observed, *structure.observed]
        layouts = {
            rv.name: Layout.of(model, rv.name, shape)
            for rv, shape in zip(structure.free, structure.shapes, strict=True)
        }
        drawn = [rv for rv in structure.free + terms if rv in model.basic_RVs]
        return cls(
            layouts,
            [rv.name for rv in structure.set_valued],
            posterior is not None,
            [term.name for term in terms],
            list(dict.fromkeys(rv.name for rv in variables)),
            {rv.name: own for rv, own in zip(structure.free, values, strict=True)},
            known | checksums(structure, graphs, values),
            {rv.name: _signature(rv, structure, layouts) for rv in drawn},
        )

    @classmethod
    def of_fit(cls, written: Structure, fit: Fit) -> Self:
        """Record a fitted model at its first few pilot draws, and at some extreme ones."""
        leading = fit.pilot[:, :_COORDINATES]
        chosen = fit.usable[
            np.unique([*range(min(POINTS, len(leading))), *leading.argmin(0), *leading.argmax(0)])
        ]
        names = [v.name for v in fit.structure.model.deterministics if v.name in fit.posterior]
        stored = {name: draws_of(fit.posterior, name)[chosen] for name in names}
        return cls.of(written, fit.structure, [values[chosen] for values in fit.values], stored)

    def to_dataset(self) -> xr.Dataset:
        """Return the record as a group: the points are its variables, and the rest is JSON."""
        metadata = vars(self) | {"layouts": {name: vars(own) for name, own in self.layouts.items()}}
        # The axes have no labels, so that selecting labels in the result leaves the record alone.
        variables = {
            name: ([f"{name}_axis_{k}" for k in range(values.ndim)], values)
            for name, values in self.points.items()
        }
        del metadata["points"]
        return xr.Dataset(variables, attrs={key: json.dumps(own) for key, own in metadata.items()})

    @classmethod
    def read(cls, stored: StoredSets, model: pm.Model) -> Self:
        """Return a result's record; where it has none, what its other groups say."""
        if "layouts" not in stored.model.attrs:
            return cls._inferred(stored, model)
        keys = [field.name for field in fields(cls) if field.name != "points"]
        metadata = {key: json.loads(stored.model.attrs[key]) for key in keys}
        metadata["layouts"] = {
            name: Layout(**layout) for name, layout in metadata["layouts"].items()
        }
        return cls(**metadata, points={str(name): v.values for name, v in stored.model.items()})

    @classmethod
    def _inferred(cls, stored: StoredSets, model: pm.Model) -> Self:
        """Piece a record together from the sets, the posterior draws and the `model` at hand."""
        is_fit = stored.group != "prior"
        posterior = stored.groups.get("posterior", xr.Dataset()) if is_fit else xr.Dataset()
        # One value of each stored variable, which shows its axes and labels.
        arrays: dict[Any, xr.DataArray] = {
            **{name: v.isel(chain=0, draw=0, bound=0) for name, v in stored.sets.items()},
            **{name: v.isel(chain=0, draw=0) for name, v in posterior.items()},
            **{name: v[0] for name, v in stored.points.items()},
        }
        layouts = {name: _layout_of(arrays[name]) for name in stored.set_valued}
        # Which variables were precise and free is known only from the model.
        rewriting = Rewriting(model, stored.fit_data)
        for rv in rewriting.structure().precise:
            if users_name(rv) in arrays:
                layouts[rv.name] = _layout_of(arrays[users_name(rv)])
        # A variable that the fit made non-centred was a coordinate only by way of its score.
        for name in json.loads(stored.sets.attrs.get("non_centred", "[]")):
            if name in arrays:
                layouts.pop(name, None)
                layouts[f"{name}_score"] = _layout_of(arrays[name])
        written = rewriting.written
        precise = [rv.name for rv in written.precise if rv.name in arrays]
        draws = {str(name): draws_of(posterior, str(name))[:POINTS] for name in posterior}
        free = stored.set_valued + precise
        return cls(
            layouts,
            stored.set_valued,
            is_fit,
            [*map(str, stored.groups.get("observed_data", ()))] if is_fit else [],
            free + [rv.name for rv in written.observed],
            {name: draws[name] for name in free if name in draws},
            {name: _checksum(own) for name, own in draws.items() if name not in free},
            {},
        )

    @property
    def is_inferred(self) -> bool:
        """Whether it lacks the densities, because the result was saved without a record."""
        return not self.signatures

    def has_other_law(
        self, structure: Structure, rv: Variable, layouts: Mapping[str, Layout]
    ) -> bool:
        """Whether a variable's signature, in a model with these `layouts`, is not as recorded."""
        recorded = self.signatures.get(rv.name)
        return recorded is not None and not is_same(recorded, _signature(rv, structure, layouts))

    def differs(self, structure: Structure, variable: Variable, values: Sequence[Array]) -> bool:
        """Whether a variable's checksum at the points is not as recorded."""
        if variable.name not in self.sums:
            return False
        recorded = np.array(self.sums[variable.name])
        try:
            sums, traits = _evaluated(structure, variable, values, at_any_cost=True)
        except _UNDEFINED:
            # The data of the fit no longer go with the rest of its graph.
            return True
        is_near = np.abs(recorded - sums) <= _SOLVER_ERROR * traits.noisy * recorded.max()
        return not (agree(recorded, np.array(sums)) | is_near).all()


def _signature(rv: Variable, structure: Structure, layouts: Mapping[str, Layout]) -> Signature:
    labels = layouts[rv.name].labels if rv.name in layouts else []
    return signature(rv, structure, labels[-1] if labels else None)


def _layout_of(values: xr.DataArray) -> Layout:
    """Return the layout of one stored value of a variable."""
    # An axis that the user did not name is numbered, and those numbers are no labels.
    dims = [None if str(dim).startswith(f"{values.name}_dim_") else str(dim) for dim in values.dims]
    labels = [as_texts(values.indexes[dim]) if dim in values.indexes else None for dim in dims]
    return Layout(list(values.shape), dims, labels)


def checksums(
    structure: Structure, variables: Sequence[Variable], values: Sequence[Array]
) -> dict[str, list]:
    """Return the variables' checksums by name, at these `values` of the free variables.

    A variable is left out if it needs a black box, if it is computed from a reading that is an
    interval, or if it cannot be evaluated.
    """
    unknown = [rv for rv in structure.observed if rv not in structure.givens]
    by_name = {}
    for variable in variables:
        is_computed = variable in structure.model.deterministics
        if is_computed and depends_on([variable], unknown, structure.model.basic_RVs):
            continue
        # A Deterministic that nobody asks for must not stop a fit.
        with suppress(*_UNDEFINED):
            if sums := _evaluated(structure, variable, values, at_any_cost=False)[0]:
                by_name[variable.name] = sums
    return by_name


def _evaluated(
    structure: Structure, variable: Variable, values: Sequence[Array], at_any_cost: bool
) -> tuple[list, Traits]:
    """Return a variable's checksum, and the traits of what computes it.

    For a random variable the checksum is that of its log-density. It is empty for an expensive
    graph, unless it is wanted `at_any_cost`.
    """
    is_density = variable in structure.model.basic_RVs
    function = structure.function(
        log_densities(structure, [variable]) if is_density else [variable]
    )
    traits = traits_of(function)
    if traits.expensive and not at_any_cost:
        return [], traits
    (output,) = function(*values)
    return _checksum(np.broadcast_to(output, (len(values[0]), *output.shape[1:]))), traits


def _checksum(values: Array) -> list:
    """Return the sum of each point's positive values, and of its negative ones: (2, points).

    Sums do not depend on the order of the elements, so they survive a reordering of labels. The
    signs are kept apart so that nothing cancels. Values that are not finite count as zero.
    """
    table = np.nan_to_num(values.reshape(len(values), -1).astype(float), posinf=0, neginf=0)
    with np.errstate(over="ignore"):
        sums = [np.maximum(sign * table, 0).sum(1) for sign in (1, -1)]
    return np.nan_to_num(sums).tolist()
