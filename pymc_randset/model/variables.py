"""The variables to report, sorted by what they depend on."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from pytensor.graph.basic import Variable

from pymc_randset.arrays import chunks
from pymc_randset.common import Array
from pymc_randset.geometry.ranges import FEW, Outputs
from pymc_randset.graph.affine import AFFINE, degrees
from pymc_randset.graph.batch import depends_on
from pymc_randset.model.function import PointFunction
from pymc_randset.model.structure import Coordinates, Structure, flatten, unflatten


def select(candidates: Sequence[Variable], var_names: str | Iterable[str] | None) -> list[Variable]:
    by_name = {variable.name: variable for variable in candidates}
    names = list(
        by_name if var_names is None else [var_names] if isinstance(var_names, str) else var_names
    )
    if unknown := [name for name in names if name not in by_name] or ([] if names else [names]):
        raise ValueError(f"`var_names` holds {unknown[0]!r}. Choose from {list(by_name)}.")
    return [by_name[name] for name in dict.fromkeys(names)]


@dataclass
class _Joined:
    """Several outputs as one table; the noise is split between the function's extra inputs."""

    function: PointFunction
    noise_shapes: list[tuple[int, ...]]

    def __call__(self, z: Array, noise: Array) -> Array:
        return flatten(self.function(z, *unflatten(noise, self.noise_shapes)), len(z))


class Variables:
    """Named graphs to bound. `noise` gives inputs of theirs that are standard normal draws."""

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
        #: What varies over a set, smallest first; the leading few are stored with the members.
        self.varying = sorted(
            (
                n
                for n in derived
                if depends_on([self.graphs[n]], [*structure.set_valued, *noise], held)
            ),
            key=self.size,
        )
        self.pointwise = [name for name in derived if name not in self.varying]
        sizes = [self.size(name) for name in self.varying]
        self.with_members = self.varying[: np.searchsorted(np.cumsum(sizes), FEW, side="right")]
        self.outputs, self.opaque = None, False
        if sum(sizes):
            function = self.function(self.varying, list(noise))
            # A discrete parameter has one value on each piece of a set.
            whole = [rv for rv in structure.set_valued if not rv.dtype.startswith("float")]
            real = [rv for rv in structure.set_valued if rv not in whole]
            straight = (
                np.array(degrees([self.graphs[n] for n in self.varying], real, held + whole))
                <= AFFINE
            )
            stored = sum(map(self.size, self.with_members))
            self.outputs = Outputs(
                _Joined(function, list(noise.values())),
                np.repeat(straight, sizes),
                stored,
                sum(int(np.prod(s)) for s in noise.values()),
            )
            self.opaque = function.function.opaque

    def size(self, name: str) -> int:
        return int(np.prod(self.shapes[name]))

    def function(self, names: Sequence[str], inputs: Sequence[Variable] = ()) -> PointFunction:
        batch = self.structure.function([self.graphs[name] for name in names], inputs)
        return PointFunction(
            batch, self.coordinates, [f"'{name}'" for name in names], self.negligible
        )

    def at(
        self, names: Sequence[str], z: Array, stored: Mapping[Variable, Array] | None = None
    ) -> dict[str, Array]:
        """Evaluate variables at points, where those in `stored` are known already."""
        function, width = self.function(names, list(stored or {})), sum(map(self.size, names))
        table = np.empty((len(z), width))
        for part in chunks(len(z), width):
            table[part] = flatten(
                function(z[part], *[values[part] for values in (stored or {}).values()]),
                len(z[part]),
            )
        return self.split(names, table)

    def split(self, names: Sequence[str], table: Array) -> dict[str, Array]:
        return dict(
            zip(names, unflatten(table, [self.shapes[name] for name in names]), strict=True)
        )
