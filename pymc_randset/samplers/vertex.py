"""Run the vertex chains in blocks, and report and audit the sets they visit."""

import copy
from dataclasses import dataclass

import numpy as np

from pymc_randset.common import Array
from pymc_randset.samplers import chain, pieces
from pymc_randset.samplers.audit import Audit, audit
from pymc_randset.samplers.problem import Problem, Sets, chunks, with_x
from pymc_randset.samplers.ranges import Outputs
from pymc_randset.samplers.report import Report, describe
from pymc_randset.samplers.runner import Runner

#: This many steps try every kind of move, and as many use the tuned moves, before any is kept.
_WARM_UP = 10
#: About this many drawn sets are audited.
_AUDITED = 200


def layout(draws: int) -> tuple[int, int]:
    """Return the chains and their length: many, but long enough for R-hat to mean something."""
    most = max(4, min(draws // 100, 32), draws // 1000)
    chains = next((c for c in range(most, max(3, most // 2), -1) if draws % c == 0), min(4, draws))
    return chains, -(-draws // chains)


@dataclass(frozen=True)
class _Shared:
    problem: Problem
    outputs: Outputs | None
    cloud: Array
    #: Where to look for other pieces of every set, and of audited sets only.
    seeds: Array
    modes: Array


@dataclass(frozen=True)
class _Segment:
    sets: Sets
    rng: np.random.Generator
    tuning: chain.Tuning
    #: How many times to advance by `thin` steps.
    length: int
    thin: int = 1
    keep: bool = False
    audited: bool = False


def _advance(
    shared: _Shared, task: _Segment
) -> tuple[Sets, np.random.Generator, chain.Tally, Report | None, Audit | None]:
    problem, sets, rng, tally = (
        shared.problem,
        task.sets.copy(),
        copy.deepcopy(task.rng),
        chain.Tally(),
    )
    visited = []
    for _ in range(task.length):
        for _ in range(task.thin):
            chain.step(problem, sets, shared.seeds, task.tuning, tally, rng)
        if task.keep:
            visited.append(sets.copy())
    if not task.keep:
        return sets, rng, tally, None, None
    kept = Sets.join(visited)
    several = len(shared.seeds) or pieces.unions(problem)
    parts, owner = (
        pieces.find(problem, kept, shared.seeds) if several else (kept, np.arange(len(kept)))
    )
    # Outputs and audits have generators of their own, so asking for more leaves the sets the same.
    own = [np.random.default_rng(seed) for seed in rng.integers(2**63, size=2)]
    report = describe(problem, shared.outputs, parts, owner, own[0])
    checked = None
    if task.audited:
        last = owner >= len(kept) - len(sets)
        checked = audit(
            problem,
            sets,
            parts[last],
            owner[last] - owner[last][0],
            report.bounds[last],
            shared.cloud,
            shared.modes,
            own[1],
        )
    return sets, rng, tally, report, checked


class Chains:
    """Chains that start from `sets`, warm up, and can then be run again and again."""

    def __init__(
        self,
        problem: Problem,
        outputs: Outputs | None,
        sets: Sets,
        cloud: Array,
        seeds: Array,
        modes: Array,
        seed: np.random.SeedSequence,
        runner: Runner,
        slow: bool,
    ) -> None:
        self.runner, self.count = runner, len(sets)
        self.shared = runner.share(_Shared(problem, outputs, cloud, seeds, modes))
        # The blocks depend on the problem alone, so that the workers cannot change the result.
        # Small models need large blocks, to spread the interpreter's cost for a step.
        size = (
            4
            if slow
            else int(
                np.clip(2**16 // problem.size, 2, 32 if problem.size * problem.d < 400 else 16)
            )
        )
        self.parts = list(chunks(len(sets), 1, size))
        self.blocks = [
            (sets[part], np.random.default_rng(child))
            for part, child in zip(self.parts, seed.spawn(len(self.parts)), strict=True)
        ]
        #: Kept steps in one task: enough to report in bulk, few enough to answer Ctrl-C.
        self.stride = 5 if slow else int(np.clip(2**19 // (size * problem.size), 1, 25))
        self.audits = int(np.clip(2**21 // problem.size, 32, _AUDITED))
        self.tuning = chain.Tuning(redraws=any(group.law.has_atoms for group in problem.rows))
        rounds = [part.stop - part.start for part in chunks(_WARM_UP, 1, self.stride)]
        runner.begin("Warming up", 2 * len(rounds) * len(self.blocks))
        self.tuning = chain.Tuning.learn(
            problem, [r[2] for steps in rounds for r in self._round(steps)]
        )
        for steps in rounds:
            self._round(steps)

    def _round(
        self, length: int, thin: int = 1, keep: bool = False, audited: bool = False
    ) -> list[tuple]:
        tasks = [
            _Segment(sets, rng, self.tuning, length, thin, keep, audited)
            for sets, rng in self.blocks
        ]
        results = self.runner.map(_advance, self.shared, tasks)
        self.blocks = [result[:2] for result in results]
        return results

    def run(self, length: int, thin: int) -> tuple[Report, list[Audit]]:
        """Keep every `thin`-th of the next steps; set ``chain * length + draw`` owns each piece."""
        rounds = list(chunks(length, 1, max(1, self.stride // thin)))
        every = max(1, len(rounds) * self.count // self.audits)
        self.runner.begin(
            "Drawing sets" if thin == 1 else f"Drawing sets, 1 in {thin}",
            len(rounds) * len(self.blocks),
        )
        reports, audits = [], []
        for number, draws in enumerate(rounds):
            results = self._round(
                draws.stop - draws.start, thin, keep=True, audited=number % every == 0
            )
            for part, (*_, report, checked) in zip(self.parts, results, strict=True):
                draw, place = np.divmod(report.owner, part.stop - part.start)
                report.owner = (part.start + place) * length + draws.start + draw
                reports.append(report)
                audits += [checked] if checked else []
        return Report.join(reports), audits


def from_prior(
    problem: Problem,
    outputs: Outputs | None,
    z: Array,
    seed: np.random.SeedSequence,
    runner: Runner,
) -> Report:
    """Draw one independent prior set for each point's precise coordinates."""
    parts = list(chunks(len(z), int(pieces.most_pieces(problem)), 250))
    runner.begin("Drawing sets", len(parts))
    tasks = [
        (z[part], part.start, child)
        for part, child in zip(parts, seed.spawn(len(parts)), strict=True)
    ]
    return Report.join(runner.map(_prior_block, runner.share((problem, outputs)), tasks))


def _prior_block(
    shared: tuple[Problem, Outputs | None], task: tuple[Array, int, np.random.SeedSequence]
) -> Report:
    (problem, outputs), (z, first, seed) = shared, task
    rng = np.random.default_rng(seed)
    boxes, owner = pieces.all_parts(
        problem, problem.draw(z, np.full((len(z), 2 * problem.d), np.inf), rng)
    )
    boxes.z = with_x(boxes.z, problem.box(boxes.levels)[0])
    boxes.sides = problem.sides(boxes.z)
    return describe(problem, outputs, boxes, owner + first, rng)


def of_points(z: Array, outputs: Outputs | None, rng: np.random.Generator) -> Report:
    """Report sets that are single points, because no coordinate is set-valued."""
    values, yes = np.empty((len(z), 0)), np.ones(len(z), bool)
    if outputs:
        values = outputs.function(z, rng.standard_normal((len(z), outputs.noise)))
    members = values[:, : outputs.stored if outputs else 0]
    return Report(
        np.arange(len(z)),
        z,
        1 * yes,
        0 * yes,
        yes,
        yes,
        values[..., None] * np.ones(2),
        np.zeros(values.shape, bool),
        members,
        np.empty((0, 1)),
    )
