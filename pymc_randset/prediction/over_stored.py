"""Bound variables over the sets that were stored, without drawing those again."""

from dataclasses import replace

import numpy as np
from pytensor.graph.basic import Variable

from pymc_randset.common import Array
from pymc_randset.execution.runner import Runner
from pymc_randset.execution.traits import PLAIN, Traits
from pymc_randset.geometry.ranges import ranges
from pymc_randset.geometry.regions import Regions
from pymc_randset.geometry.target import Outputs
from pymc_randset.model.fit import Fit
from pymc_randset.model.structure import Structure
from pymc_randset.model.variables import Variables
from pymc_randset.results.findings import Algorithm
from pymc_randset.results.storage import DrawnSets, StoredSets
from pymc_randset.samplers.discrete.widths import Runs
from pymc_randset.samplers.job import require_room
from pymc_randset.samplers.reporting.assemble import assemble
from pymc_randset.samplers.reporting.report import Report, of_regions
from pymc_randset.stats.lookup import space_over
from pymc_randset.stats.members import Members, spans
from pymc_randset.stats.resolution import quarters_of, too_coarse
from pymc_randset.stats.space import UNSPANNED, Space

#: The pieces are split into at least this many tasks, for the workers to share.
_TASKS = 2
#: Round sets are drawn again if their stored shells are wider than them by this share.
_LOOSE = 0.02


def can_carry(
    stored: StoredSets,
    now: Structure,
    graphs: list[Variable],
    draws: int,
    is_affine: bool,
    fit: Fit | None,
) -> bool:
    """Whether the stored sets serve as well as new ones: enough of them, and known in full.

    Curved sets are known in full if their facets are tight, or the `fit` rebuilds them.
    """
    attrs = stored.sets.attrs
    if not now.d or stored.algorithm is Algorithm.DISCRETE:
        return False
    try:
        space = _space(stored, now, graphs, fit)
    except ValueError:
        # The sets were sliced, or lack a precise variable.
        return False
    members = space.members
    is_loose = attrs.get("audit_slack", 0) > _LOOSE if space.are_level_sets else members.is_loose
    is_known = is_affine or not (space.is_unspanned or (is_loose and not space.true_sets))
    return bool(is_known and draws <= np.prod(members.shape))


def _space(stored: StoredSets, now: Structure, graphs: list[Variable], fit: Fit | None) -> Space:
    space = space_over(stored, now, graphs)
    space.fit = (lambda: fit) if fit else None
    return space


def carry(
    stored: StoredSets,
    variables: Variables,
    draws: int,
    is_affine: bool,
    rng: np.random.Generator,
    runner: Runner,
    fit: Fit | None,
) -> DrawnSets:
    """Return the variables' bounds over the stored sets, or the first `draws` of their chains.

    With `is_affine` the rows were, so that the stored pieces are exactly the sets. Curved ones
    are searched with the `fit`, and without it the bounds are those of the facets around them.
    """
    outputs = variables.outputs
    space = _space(stored, variables.structure, list(variables.graphs.values()), fit)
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
    if members.are_pieces:
        require_room(variables, len(runs))
        traits = variables.traits | (fit.traits if fit and space.true_sets else PLAIN)
        report = _over_pieces(space, outputs, runs, owner, is_affine, runner, traits)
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
    if not members.are_pieces:
        _check_resolution(drawn, report, members, quarters_of(members)[point])
    if space.is_unspanned and not is_affine:
        drawn.faults["range"] = UNSPANNED
    return drawn


def _check_resolution(drawn: DrawnSets, report: Report, members: Members, quarters: Array) -> None:
    """Judge the cloud for the new values. Each piece of `report` is one point of one set."""
    owner, start, count = np.unique(report.owner, return_index=True, return_counts=True)
    runs, d = Runs(owner, start, start + count), report.facets.shape[1] - 1
    drawn.runs["point_quarter"] = ("run_point", quarters)
    if fault := too_coarse(members, report.bounds[:, d:, 0], runs, quarters):
        drawn.faults["resolution"] = f"{drawn.faults.get('resolution', '')} {fault}".strip()


def _over_pieces(
    space: Space,
    outputs: Outputs,
    runs: Array,
    owner: Array,
    is_affine: bool,
    runner: Runner,
    traits: Traits,
) -> Report:
    parts = np.array_split(runs, min(_TASKS, len(runs)))
    batches = [regions for part in parts for regions in space.regions(part, outputs.size)]
    owners = np.split(owner[runs], np.cumsum([len(regions) for regions in batches])[:-1])
    tasks = [
        (regions.as_polytopes() if space.x.shape[1] == 1 else regions, own, is_affine)
        for regions, own in zip(batches, owners, strict=True)
    ]
    # The regions may hold the model's functions, which only what is shared can carry.
    blocks = runner.block_map((outputs, tasks), traits)
    report = Report.join(blocks.map("Predicting", _report_task, range(len(tasks)), 1))
    return _with_definitions(report, space.members, runs)


def _with_definitions(report: Report, members: Members, runs: Array) -> Report:
    """Pass on what defines curved pieces, for joint questions about the predictions."""
    if not members.has_constraints:
        return report
    stored = members.stored.runs
    start, stop = (stored[f"constraint_{end}"].values[runs] for end in ("start", "stop"))
    table = np.column_stack([stored[f"constraint_{key}"] for key in ("number", "level", "slack")])
    return replace(
        report,
        excess=members.excess[runs],
        precise=members.precise[runs],
        margin=stored["run_margin"].values[runs],
        constraint_count=stop - start,
        constraints=table[spans(start, stop)[0]],
    )


def _report_task(shared: tuple[Outputs, list], numbers: range) -> Report:
    outputs, tasks = shared
    return _report(outputs, tasks[numbers.start])


def _report(outputs: Outputs, task: tuple[Regions, Array, bool]) -> Report:
    regions, owner, are_exact = task
    found = [ranges(target, regions) for target in outputs.targets]
    return of_regions(outputs, regions, found, owner, are_exact)
