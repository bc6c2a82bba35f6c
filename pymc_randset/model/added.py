"""Draw the free variables that were added to a model after its fit, such as next year's load.

The pilot draws have no values for such a variable. No data bear on it, so drawing it from its
prior, given each pilot draw, yields what ``pm.sample`` would have yielded for the whole model.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from pymc.pytensorf import compile as compile_draws
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace

from pymc_randset.common import Array
from pymc_randset.graph.batch import depends_on
from pymc_randset.graph.native import without_compiler
from pymc_randset.model.draws import draws_of
from pymc_randset.model.structure import Structure


def with_added(
    structure: Structure, added: list[Variable], posterior: xr.Dataset, rng: np.random.Generator
) -> xr.Dataset:
    """Return the posterior with draws of the `added` variables, as if they had been sampled too."""
    if not added:
        return posterior
    known = {rv: draws_of(posterior, rv.name) for rv in structure.free if rv not in added}
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    variables = {}
    for rv, values in zip(
        added, _drawn(structure, added, known, shape[0] * shape[1], rng), strict=True
    ):
        axes = [f"{rv.name}_added_{k}" for k in range(values.ndim - 1)]
        variables[rv.name] = ("chain", "draw", *axes), values.reshape(*shape, *values.shape[1:])
    return posterior.assign(variables)


def _drawn(
    structure: Structure,
    added: list[Variable],
    known: Mapping[Variable, Array],
    count: int,
    rng: np.random.Generator,
) -> list[Array]:
    """Return `count` draws of each added variable from its prior, as (count, *shape).

    Draw k is conditional on row k of the `known` variables' values, and on the model's data.
    """
    structure.require_exact([parent for rv in added for parent in rv.owner.inputs])
    parents = depends_on(added, [*known, *structure.givens], [*known, *structure.givens])
    inputs = {parent: parent.type() for parent in parents}
    # Compiling would take longer than a few thousand calls of the plain graph.
    with without_compiler():
        draw = compile_draws(
            list(inputs.values()),
            graph_replace(added, inputs, strict=False),
            random_seed=int(rng.integers(2**62)),
            mode=Mode("py", "fast_compile"),
            on_unused_input="ignore",
            allow_input_downcast=True,
        )
    samples = [
        draw(*[known[v][k] if v in known else structure.givens[v] for v in parents])
        for k in range(count)
    ]
    return [np.array(values) for values in zip(*samples, strict=True)]
