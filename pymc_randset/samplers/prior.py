"""Draw prior sets, and bound every Deterministic over each.

With no readings, a set is just the priors' focal sets: a box, or several if a prior has unions. So
the sets are drawn directly and independently, each with its own draw of the precise variables.

The only conflict comes from an order among the parameters, which may leave nothing of a box. Such a
set is rejected and drawn again, which is Dempster's rule as it stands.
"""

import math
from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace

from pymc_randset.common import Array
from pymc_randset.execution.runner import Runner
from pymc_randset.geometry import pieces
from pymc_randset.geometry.target import Outputs
from pymc_randset.graph.batch import depends_on
from pymc_randset.graph.families import is_a
from pymc_randset.graph.support import has_default_transform, reaches
from pymc_randset.model.structure import Coordinates, Structure, flatten
from pymc_randset.model.variables import Variables
from pymc_randset.results.findings import Algorithm
from pymc_randset.results.storage import DrawnSets
from pymc_randset.samplers.job import require_room
from pymc_randset.samplers.reporting.assemble import assemble
from pymc_randset.samplers.reporting.report import Report, describe, of_points
from pymc_randset.sources.problem import Problem, Sets, with_x
from pymc_randset.sources.rows import Rows

#: Give up on a constraint that fewer than one draw in this many meets. That still allows an order
#: among five exchangeable values, which holds once in 120.
_MOST_TRIES = 200
#: This many points give each coordinate's scale to a few percent.
_SCALE_POINTS = 500
#: The pieces in one task.
_TASK = 1000
#: The same if the focal sets are finitely many. Many boxes are then equal, and equal boxes in a
#: task share their work.
_FINITE_TASK = 4000


def draw_prior_sets(
    structure: Structure,
    graphs: Mapping[str, Variable],
    draws: int,
    entropy: int,
    runner: Runner,
    noise: Mapping[Variable, tuple[int, ...]] | None = None,
) -> tuple[DrawnSets, Variables]:
    """Return `draws` prior sets with the bounds of `graphs`, and the variables that they name.

    `noise` is as for `Variables`.
    """
    rng, coordinates = np.random.default_rng(entropy), structure.coordinates()
    variables = Variables(structure, coordinates, graphs, noise=noise)
    require_room(variables, draws)
    priors, d = structure.priors(), structure.d
    x = members_of_priors(structure, _SCALE_POINTS, rng)
    precise = draw_precise(structure, draws, rng)
    z = np.hstack([np.zeros((draws, d)), precise])
    agreement = 1.0
    if not d:
        drawn = assemble(of_points(z, 0, variables.outputs, rng), variables, 1)
    else:
        problem = prior_problem(structure, coordinates, x)
        most_pieces = pieces.most_pieces(problem)
        if len(problem.order):
            agreement = _share_in_order(problem, variables, rng)
        size = _FINITE_TASK if all(law.is_finite for law, _ in priors) else _TASK
        blocks = runner.block_map((problem, variables.outputs, z), variables.traits)
        size, seed = max(size // int(most_pieces), 1), np.random.SeedSequence([entropy, 1])
        reports = blocks.map("Drawing sets", _draw_boxes, range(draws), size, seed)
        drawn = assemble(Report.join(reports), variables, 1)
    drawn.attrs |= Algorithm.PRIOR_DRAWS.attrs | {
        "log_one_minus_conflict": math.log(agreement),
        "log_one_minus_conflict_is": "estimate",
    }
    return drawn, variables


def ignored_potentials(model: pm.Model) -> dict[str, str]:
    """Return the fault that prior sets ignore the model's Potentials, if it has any."""
    if not model.potentials:
        return {}
    return {
        "model": f"Prior sets ignore the Potential '{model.potentials[0].name}', so their bounds "
        "are those of the model without it, and may be too wide or misplaced. If it is part of the "
        "prior, write it as a distribution."
    }


def members_of_priors(structure: Structure, count: int, rng: np.random.Generator) -> Array:
    """Return a random point in the hull of each of `count` drawn focal sets: (count, d).

    They stand in for pilot draws, to give a `Problem` its scales.
    """
    x = np.empty((count, structure.d))
    for law, places in structure.priors():
        least, greatest, _ = law.draw(x[:, places].shape, rng)
        x[:, places] = least + rng.random(x[:, places].shape) * (greatest - least)
    return x


def prior_problem(structure: Structure, coordinates: Coordinates, pilot: Array) -> Problem:
    """Return the problem whose only sources are the priors and their order."""
    priors, order = structure.priors(), structure.order
    if reason := pieces.too_many(priors, [rv.name for rv in structure.set_valued]):
        raise ValueError(reason)
    return Problem(
        priors,
        [Rows.of_gaps(len(order), 0)] * bool(len(order)),
        lambda z: [order.gaps(z)],
        coordinates.log_precise,
        pilot,
        affine=True,
        has_constant_gradients=True,
        exact=False,
        order=order,
    )


def _draw_boxes(
    shared: tuple[Problem, Outputs, Array], numbers: range, rng: np.random.Generator
) -> Report:
    """Draw and report the prior sets with these `numbers`, each at its own precise coordinates."""
    problem, outputs, points = shared
    z = points[numbers]
    boxes, owner = _in_order(problem, z, rng)
    # Dempster's rule draws again where the order leaves nothing.
    while len(empty := np.setdiff1d(np.arange(len(z)), owner)):
        more, more_owner = _in_order(problem, z[empty], rng)
        boxes, owner = Sets.join([boxes, more]), np.append(owner, empty[more_owner])
    boxes.constraints = problem.constraints(boxes.z)
    return describe(problem, outputs, boxes, owner + numbers.start, rng)


def _in_order(problem: Problem, z: Array, rng: np.random.Generator) -> tuple[Sets, Array]:
    """Draw focal sets for the points `z`, and return their `boxes_in_order`."""
    return boxes_in_order(problem, problem.draw(z, rng))


def boxes_in_order(problem: Problem, sets: Sets) -> tuple[Sets, Array]:
    """Return those boxes of prior sets that hold a point in order, and the set of each.

    Each box is anchored at such a point. A set that the order rules out has no box in the result.
    """
    boxes, owner = pieces.all_parts(problem, sets)
    lower, upper = problem.order.tightened(*problem.box(boxes.thresholds))
    boxes.z = with_x(boxes.z, lower)
    kept = (lower <= upper).all(1)
    return boxes[kept], owner[kept]


def _share_in_order(problem: Problem, variables: Variables, rng: np.random.Generator) -> float:
    """Estimate the chance that a prior set holds a point in order; raise if it is too small."""
    owner = _in_order(problem, np.zeros((_MOST_TRIES**2, problem.d)), rng)[1]
    if (share := len(np.unique(owner)) / _MOST_TRIES**2) < 1 / _MOST_TRIES:
        raise ValueError(
            f"The order of {variables.set_valued} rules out nearly all draws of their random sets. "
            "Widen the sets, or give priors to the first value and to the gaps."
        )
    return share


def draw_precise(
    structure: Structure, draws: int, rng: np.random.Generator, mode: str | None = None
) -> Array:
    """Draw the precise variables from their priors: (draws, their values in all).

    A parent that is observed or given is fixed at its value. A transform that is not the default,
    such as an ordering, restricts its variable to the values that it can reach. `mode` is
    PyTensor's.
    """
    precise, transforms = structure.precise, structure.model.rvs_to_transforms
    if not precise:
        return np.empty((draws, 0))
    for rv in precise:
        if is_a(rv, pm.Flat) or is_a(rv, pm.HalfFlat):
            raise ValueError(f"'{rv.name}' has an improper prior. Give it one that can be drawn.")
    fixed = structure.observed + [rv for rv in structure.model.free_RVs if rv in structure.givens]
    parents = depends_on(precise, fixed, fixed)
    data = {
        rv: rv.type.filter_variable(pt.constant(structure.givens[rv], dtype=rv.dtype))
        for rv in parents
    }
    graphs = graph_replace(precise, data) if data else precise
    constrained = [rv for rv in precise if not has_default_transform(rv, transforms[rv])]
    kept, tries = np.empty((0, sum(map(math.prod, structure.shapes)) - structure.d)), 0
    # Rejection sampling: PyMC's density is the plain one, cut to what the transforms reach.
    while len(kept) < draws:
        if tries > _MOST_TRIES * (len(kept) + _MOST_TRIES):
            raise ValueError(
                f"The transforms of {[rv.name for rv in constrained]} rule out nearly all draws "
                "of the prior. Write the constraint into the distribution: for an ordered "
                "vector, as a first value and positive gaps."
            )
        count = max(draws, tries)
        batch = pm.draw(graphs, count, random_seed=rng, mode=mode)
        shapes = structure.shapes[len(structure.set_valued) :]
        values = {
            rv: np.reshape(v, (count, *shape))
            for rv, v, shape in zip(precise, batch, shapes, strict=True)
        }
        allowed = np.ones(count, bool)
        for rv in constrained:
            allowed &= reaches(rv, transforms[rv], values, structure.givens)
        kept = np.concatenate([kept, flatten(list(values.values()), count)[allowed]])
        tries += count
    return kept[:draws]
