"""Prior sets: boxes drawn directly, and the range of every Deterministic over each."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_randset.methods.assemble import assemble
from pymc_randset.methods.job import require_room
from pymc_randset.model.structure import Structure, flatten
from pymc_randset.model.variables import Variables
from pymc_randset.samplers import pieces, vertex
from pymc_randset.samplers.problem import Problem
from pymc_randset.samplers.runner import Runner
from pymc_randset.storage import Drawn


def draw_prior_sets(
    structure: Structure, graphs: Mapping[str, Variable], draws: int, entropy: int, runner: Runner
) -> tuple[Drawn, Variables]:
    rng, coordinates = np.random.default_rng(entropy), structure.coordinates()
    variables = Variables(structure, coordinates, graphs)
    require_room(variables, draws)
    priors, d = structure.priors(), structure.d
    # Points within some drawn sets stand in for a cloud, to give the searches their scales.
    x = np.empty((500, d))
    for law, places in priors:
        least, greatest, _ = law.sample((500, len(places)), rng)
        x[:, places] = least + rng.random((500, len(places))) * (greatest - least)
    precise = flatten(
        [np.reshape(v, (draws, -1)) for v in pm.draw(structure.precise, draws, random_seed=rng)]
        if structure.precise
        else [],
        draws,
    )
    z = np.hstack([np.zeros((draws, d)), precise])
    if not d:
        drawn = assemble(vertex.of_points(z, variables.outputs, rng), variables, 1)
    else:
        problem = Problem(
            priors, [], list, coordinates.log_precise, x, affine=True, constant=True, exact=False
        )
        if (count := pieces.most_pieces(problem)) > pieces.MAX_PIECES:
            raise ValueError(
                f"The unions and discrete sets among {variables.set_valued} split a set into "
                f"{count:,.0f} pieces, over the limit of {pieces.MAX_PIECES:,}. Replace some by "
                "intervals."
            )
        runner.threaded = not variables.opaque
        drawn = assemble(
            vertex.from_prior(
                problem, variables.outputs, z, np.random.SeedSequence([entropy, 1]), runner
            ),
            variables,
            1,
        )
    drawn.attrs |= {
        "method": "vertex",
        "log_one_minus_conflict": 0.0,
        "log_one_minus_conflict_is": "estimate",
    }
    return drawn, variables
