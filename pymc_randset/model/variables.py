"""The variables to report, sorted by what it takes to bound them over a set.

The bounds of a set-valued variable are those of the set's own coordinates. A variable that reads
only precise ones has a single value in each set. Any other varies over a set, and becomes part of a
`Target` whose range the samplers find.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_randset.common import Array
from pymc_randset.execution.traits import PLAIN
from pymc_randset.geometry.target import FEW, Outputs
from pymc_randset.graph.batch import depends_on
from pymc_randset.inputs.arguments import as_names
from pymc_randset.inputs.labels import element_name, locate
from pymc_randset.model.forward import ForwardModel
from pymc_randset.model.structure import Coordinates, Structure, flatten, unflatten
from pymc_randset.model.targets import Targets
from pymc_randset.numerics.arrays import chunks


def select(candidates: Sequence[Variable], var_names: str | Iterable[str] | None) -> list[Variable]:
    """Return the candidates that a user's `var_names` asks for; with None, all of them."""
    by_name = {variable.name: variable for variable in candidates}
    names = as_names(by_name if var_names is None else var_names)
    if (unknown := [name for name in names if name not in by_name]) or not names:
        held = repr(unknown[0]) if names else "[]"
        raise ValueError(f"`var_names` holds {held}. Choose from {list(by_name)}.")
    return [by_name[name] for name in dict.fromkeys(names)]


class Variables:
    """Named graphs to bound, together with the free variables.

    Each name is in one of three lists: `set_valued`, `pointwise` (constant over a set) and
    `varying`. `outputs` is what a sampler needs in order to bound the last kind.

    `noise` gives the shapes of further inputs of the graphs, which are standard normal and drawn
    once for each set. `shapes` gives those of the graphs' shapes that are known already, and
    `negligible` is as for `ForwardModel`.
    """

    def __init__(
        self,
        structure: Structure,
        coordinates: Coordinates,
        graphs: Mapping[str, Variable],
        negligible: Callable[[Array], Array] | None = None,
        noise: Mapping[Variable, tuple[int, ...]] | None = None,
        shapes: Mapping[str, tuple[int, ...]] | None = None,
    ) -> None:
        self.structure, self.coordinates, self.negligible = structure, coordinates, negligible
        self.requested, noise = list(graphs), noise or {}
        self.graphs = {rv.name: rv for rv in structure.free} | dict(graphs)
        self.shapes = {
            rv.name: shape for rv, shape in zip(structure.free, structure.shapes, strict=True)
        } | dict(shapes or {})
        self.shapes |= {
            name: structure.shape(graph)
            for name, graph in graphs.items()
            if name not in self.shapes
        }
        self.set_valued = [rv.name for rv in structure.set_valued]
        held = structure.observed + structure.precise
        derived = [name for name in self.graphs if name not in self.set_valued]
        varying = [*structure.set_valued, *noise]
        varying = [n for n in derived if depends_on([self.graphs[n]], varying, held)]
        varying.sort(key=self.size)
        self.pointwise = [name for name in derived if name not in varying]
        sizes = np.cumsum([self.size(name) for name in varying])
        #: The smallest of the varying variables, up to `FEW` values in all. Their values are stored
        #: at each stored member of a set.
        self.with_members = varying[: np.searchsorted(sizes, FEW, side="right")]
        structure.require_exact([self.graphs[name] for name in varying], list(noise))
        maker = Targets(
            [*structure.free, *noise], coordinates, structure.givens, [*noise.values()], negligible
        )
        # Costly variables share a target if they can, so that one solve serves them all.
        groups: dict[Any, list[str]] = {}
        for name in filter(self.size, varying):
            costly, *kind = maker.kind(self.graphs[name])
            groups.setdefault((name in self.with_members, *kind) if costly else name, []).append(
                name
            )
        make = maker.analysed if structure.d else maker.plain
        targets = [make(self._quoted(names)) for names in groups.values()]
        #: What varies over a set, in the order of the targets' values.
        self.varying = [name for names in groups.values() for name in names]
        self.varying += [name for name in varying if not self.size(name)]
        #: The variables that are affine in the set-valued ones as they stand, with no outer part.
        self.affine = [
            name
            for names, target in zip(groups.values(), targets, strict=True)
            for name in names
            if target.affine and not target.outer
        ]
        #: Those whose values over a piece are sure to fill an interval.
        self.continuous = [n for n in self.varying if maker.is_continuous(self.graphs[n])]
        self.traits = reduce(or_, [target.traits for target in targets], PLAIN)
        self.outputs = Outputs(
            targets,
            sizes=[sum(map(self.size, names)) for names in groups.values()],
            leading=sum(names[0] in self.with_members for names in groups.values()),
            stored=maker.plain(self._quoted(self.with_members)) if self.with_members else None,
            noise=sum(map(math.prod, noise.values())),
        )

    def _quoted(self, names: Sequence[str]) -> dict[str, Variable]:
        return {f"'{name}'": self.graphs[name] for name in names}

    def size(self, name: str) -> int:
        return int(np.prod(self.shapes[name]))

    def element_name(self, name: str, place: int) -> str:
        """Return what a message calls one element of a variable, like ``y[north]``."""
        model = self.structure.model
        return (
            element_name(model, name, self.shapes[name], place)
            if name in model.named_vars
            else name
        )

    def column_name(self, names: Sequence[str], column: int) -> str:
        """Return what a message calls one column of a table of the named variables."""
        number, place = locate([self.size(name) for name in names], column)
        return self.element_name(names[number], place)

    def coordinate_name(self, coordinate: int) -> str:
        """Return what a message calls one coordinate of the samplers' points."""
        number, place = locate(self.coordinates.sizes, coordinate)
        rv, model = self.structure.free[number], self.structure.model
        name, shape = getattr(rv.tag, "stands_for", rv.name), self.structure.shapes[number]
        # Under a transform that changes the shape, a coordinate is no single element.
        if shape != self.coordinates.shapes[number] or name not in model.named_vars:
            return name
        return element_name(model, name, shape, place)

    def function(self, names: Sequence[str], inputs: Sequence[Variable] = ()) -> ForwardModel:
        """Return some variables as a function of points, and then of further `inputs`."""
        batch = self.structure.function([self.graphs[name] for name in names], inputs)
        return ForwardModel(
            batch, self.coordinates, [f"'{name}'" for name in names], self.negligible
        )

    def at(
        self, names: Sequence[str], z: Array, stored: Mapping[Variable, Array] | None = None
    ) -> dict[str, Array]:
        """Return some variables' values at the points `z`, each as (points, *shape).

        `stored` gives values of Deterministics at those points, which then need not be computed.
        """
        function, width = self.function(names, list(stored or {})), sum(map(self.size, names))
        table = np.empty((len(z), width))
        for part in chunks(len(z), width):
            table[part] = flatten(
                function(z[part], *[values[part] for values in (stored or {}).values()]),
                len(z[part]),
            )
        return self.split(names, table)

    def split(self, names: Sequence[str], table: Array) -> dict[str, Array]:
        """Split the second axis of a table into the named variables, each in its own shape."""
        return dict(
            zip(names, unflatten(table, [self.shapes[name] for name in names]), strict=True)
        )
