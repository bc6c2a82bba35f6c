"""Bound variables over the sets that were stored, without drawing those again.

We call this *carrying* the sets through the model. It spares a run of the sampler, and after an
intervention that undoes the fit it is the only way. Each stored piece becomes a region, and
`geometry.ranges` bounds the variables over it. `stats.members` defines members, runs and pieces.

With affine rows the stored pieces are exactly the sets. A curved piece is rebuilt from the fit if
there is one. Otherwise the facets around it stand in, and the bounds err outward. A set of the
discrete method is a list of points, so its bounds err inward, and that is checked for the new
variables. The method is the package's own: see "Curved sets" in ``docs/explanation/method.md``.
"""

from dataclasses import replace
from functools import partial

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
from pymc_randset.stats.resolution import hidden, quarters_of, too_coarse
from pymc_randset.stats.space import UNSPANNED, Space

#: The pieces are split into at least this many tasks, for the workers to share.
_TASKS = 2
#: Level sets are drawn again if their stored outer approximations are too wide by over this share.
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

    `graphs` are the variables to bound, in the model as it is `now`, and `is_affine` says that the
    fit's rows are affine. Curved sets are known in full if their facets are tight, or if the `fit`
    rebuilds them.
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
    """Return the stored sets as regions for the graphs, with any `fit` to rebuild curved ones."""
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
    """Return the variables' bounds over `draws` of the stored sets, the first of each chain.

    `is_affine` says that the fit's rows are affine, so that the stored pieces are exactly the sets.
    Curved pieces are searched with the help of the `fit`. Without it, the bounds are those over the
    facets around them.
    """
    outputs = variables.outputs
    space = _space(stored, variables.structure, list(variables.graphs.values()), fit)
    members, (chains, stored_length) = space.members, space.members.shape
    if (length := -(-draws // chains)) > stored_length:
        raise ValueError(
            f"`draws` is {draws:,}, but under an intervention only the {chains * stored_length:,} "
            "stored sets can be used. Draw more in rs.sample_posterior_sets."
        )

    # Keep the runs of the first sets in each chain, and number those sets afresh.
    chain, draw = np.divmod(members.owner, stored_length)
    runs, owner = np.flatnonzero(draw < length), chain * length + draw
    # The noise of a new reading is drawn once for each set, and held fixed over all its pieces.
    noise = rng.standard_normal((chains * stored_length, outputs.noise))
    space.held = np.hstack([space.held, noise[members.owner]])
    if members.are_pieces:
        require_room(variables, len(runs))
        traits = variables.traits | (fit.traits if fit and space.true_sets else PLAIN)
        report = _over_pieces(space, outputs, runs, owner, is_affine, runner, traits)
    else:
        # Each member of a discrete set is a piece of its own.
        point, run_of_point = spans(members.start[runs], members.stop[runs])
        require_room(variables, len(point))
        regions = Regions.boxes(space.x[point], space.x[point], space.held[runs[run_of_point]])
        task = replace(regions, inside=space.inside), owner[runs[run_of_point]], False
        report = _report(outputs, task)

    # These are the fit's sets, so they inherit its diagnostics and its faults.
    drawn = assemble(report, variables, chains)
    attrs = stored.sets.attrs
    drawn.attrs = {key: value for key, value in attrs.items() if not key.startswith("warning_")}
    if "set_whole" in stored.runs:
        drawn.whole = stored.runs["set_whole"].values.reshape(chains, -1)[:, :length].ravel()
    if "min_ess" in attrs:
        drawn.attrs["min_ess"] *= length / stored_length
    # But a fault of a range concerns a variable of the fit, and not the new ones.
    drawn.faults |= {check: text for check, text in stored.faults.items() if check != "range"}
    if not members.are_pieces:
        _check_resolution(drawn, variables, report, space, quarters_of(members)[point])
    if space.is_unspanned and not is_affine:
        drawn.faults["range"] = UNSPANNED
    return drawn


def _check_resolution(
    drawn: DrawnSets, variables: Variables, report: Report, space: Space, quarters: Array
) -> None:
    """Add a fault to `drawn` if discrete sets have too few pilot draws to bound the new variables.

    Each piece of `report` is one point of one set, and `quarters` says which quarter of the pilot
    draws that point is in (see `stats.resolution`).
    """
    owner, start, count = np.unique(report.owner, return_index=True, return_counts=True)
    runs, d = Runs(owner, start, start + count), report.facets.shape[1] - 1
    drawn.runs["point_quarter"] = ("run_point", quarters)
    name_of = partial(variables.column_name, variables.varying)
    fault = hidden(space.members, variables.outputs.targets, space.x, space.held)
    if fault := fault or too_coarse(
        space.members, report.bounds[:, d:, 0], runs, quarters, name_of
    ):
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
    """Bound the outputs over the pieces `runs`, in blocks. `owner` gives every run's set."""
    parts = np.array_split(runs, min(_TASKS, len(runs)))
    batches = [regions for part in parts for regions in space.regions(part, outputs.size)]
    owners = np.split(owner[runs], np.cumsum([len(regions) for regions in batches])[:-1])
    tasks = [
        (regions.as_polytopes() if space.x.shape[1] == 1 else regions, of_batch, is_affine)
        for regions, of_batch in zip(batches, owners, strict=True)
    ]
    # The regions may hold the model's functions, which plain pickling cannot send to a worker. So
    # they go in the shared object, and each task is only a number.
    blocks = runner.block_map((outputs, tasks), traits)
    report = Report.join(blocks.map("Predicting", _report_task, range(len(tasks)), 1))
    return _with_definitions(report, space.members, runs)


def _with_definitions(report: Report, members: Members, runs: Array) -> Report:
    """Copy the stored constraints of curved pieces into the report.

    A joint question about the predictions needs them to rebuild those pieces.
    """
    if not members.has_constraints:
        return report
    stored = members.stored.runs
    start, stop = (stored[f"constraint_{end}"].values[runs] for end in ("start", "stop"))
    table = np.column_stack([stored[f"constraint_{key}"] for key in ("number", "level", "slack")])
    return replace(
        report,
        excess=members.excess[runs],
        precise=members.precise[runs],
        slack_scale=stored["run_margin"].values[runs],
        constraint_count=stop - start,
        constraints=table[spans(start, stop)[0]],
    )


def _report_task(shared: tuple[Outputs, list], numbers: range) -> Report:
    outputs, tasks = shared
    return _report(outputs, tasks[numbers.start])


def _report(outputs: Outputs, task: tuple[Regions, Array, bool]) -> Report:
    """Bound the outputs over one task: its regions, their sets, and whether they are exact."""
    regions, owner, are_exact = task
    of_targets = [ranges(target, regions) for target in outputs.targets]
    return of_regions(outputs, regions, of_targets, owner, are_exact)
