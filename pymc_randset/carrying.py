"""Bound variables over the sets that were stored, without drawing those again."""

from dataclasses import replace

import numpy as np
from pytensor.graph.basic import Variable

from pymc_randset.common import Array
from pymc_randset.geometry.ranges import ranges
from pymc_randset.geometry.regions import Regions
from pymc_randset.geometry.target import Outputs
from pymc_randset.model.structure import Structure
from pymc_randset.model.variables import Variables
from pymc_randset.samplers.assemble import assemble
from pymc_randset.samplers.job import require_room
from pymc_randset.samplers.report import Report, of_regions
from pymc_randset.samplers.runner import Runner
from pymc_randset.stats.lookup import space_over
from pymc_randset.stats.members import spans
from pymc_randset.stats.space import Space
from pymc_randset.storage import Drawn, Stored

#: The pieces are split into at least this many tasks, for the workers to share.
_TASKS = 2
#: Round sets are drawn again if their stored shells are wider than them by this share.
_LOOSE = 0.02


def can_carry(
    stored: Stored, now: Structure, graphs: list[Variable], draws: int, is_affine: bool
) -> bool:
    """Whether the stored sets serve as well as new ones: enough of them, and known in full.

    The facets of a curved piece are only those of its linearisation, so that needs a plane.
    """
    attrs = stored.sets.attrs
    if not now.d or attrs["method"] == "discrete" or attrs.get("audit_slack", 0) > _LOOSE:
        return False
    try:
        space = space_over(stored, now, graphs)
    except ValueError:
        # The sets were sliced, or lack a precise variable.
        return False
    is_known = is_affine or space.cut <= 2 or space.is_round or not space.has_size
    return bool(is_known and draws <= np.prod(space.members.shape))


def carry(
    stored: Stored,
    variables: Variables,
    draws: int,
    is_affine: bool,
    rng: np.random.Generator,
    runner: Runner,
) -> Drawn:
    """Return the variables' bounds over the stored sets, or the first `draws` of their chains.

    With `is_affine` the rows were, so that the stored pieces are exactly the sets.
    """
    outputs = variables.outputs
    space = space_over(stored, variables.structure, list(variables.graphs.values()))
    members, (chains, whole) = space.members, space.members.shape
    if (length := -(-draws // chains)) > whole:
        raise ValueError(
            f"`draws` is {draws:,}, but under an intervention only the {chains * whole:,} stored "
            "sets can be used. Draw more in rs.sample_posterior_sets."
        )
    chain, draw = np.divmod(members.owner, whole)
    runs, owner = np.flatnonzero(draw < length), chain * length + draw
    noise = rng.standard_normal((chains * whole, outputs.noise))
    space.held = np.hstack([space.held, noise[members.owner]])
    if members.convex:
        require_room(variables, len(runs))
        runner.has_black_box = variables.opaque
        report = _over_pieces(space, outputs, runs, owner, is_affine, runner)
    else:
        # Each member of a discrete set is a piece of its own.
        point, own = spans(members.start[runs], members.stop[runs])
        require_room(variables, len(point))
        regions = Regions.boxes(space.x[point], space.x[point], space.held[runs[own]])
        task = replace(regions, inside=space.inside), owner[runs[own]], False
        report = _report(outputs, task)
    drawn = assemble(report, variables, chains)
    attrs = stored.sets.attrs
    drawn.attrs = {key: value for key, value in attrs.items() if not key.startswith("warning_")}
    if "min_ess" in attrs:
        drawn.attrs["min_ess"] *= length / whole
    # A doubtful range is that of some variable of the fit.
    drawn.faults |= {check: text for check, text in stored.faults.items() if check != "range"}
    if space.is_unspanned:
        drawn.faults["range"] = (
            f"The sets are curved, and in {space.cut} dimensions their stored members do not span "
            "them, so a prediction under an intervention may be too narrow. Write the outcome "
            "under it as a Deterministic of the model that was sampled."
        )
    return drawn


def _over_pieces(
    space: Space, outputs: Outputs, runs: Array, owner: Array, is_affine: bool, runner: Runner
) -> Report:
    parts = np.array_split(runs, min(_TASKS, len(runs)))
    batches = [regions for part in parts for regions in space.regions(part, outputs.size)]
    owners = np.split(owner[runs], np.cumsum([len(regions) for regions in batches])[:-1])
    tasks = [
        (regions.as_polytopes() if space.x.shape[1] == 1 else regions, own, is_affine)
        for regions, own in zip(batches, owners, strict=True)
    ]
    runner.begin("Predicting", len(tasks))
    report = Report.join(runner.map(_report, runner.share(outputs), tasks))
    return replace(report, complete=space.members.complete[runs])


def _report(outputs: Outputs, task: tuple[Regions, Array, bool]) -> Report:
    regions, owner, are_exact = task
    found = [ranges(target, regions) for target in outputs.targets]
    return of_regions(outputs, regions, found, owner, are_exact)
