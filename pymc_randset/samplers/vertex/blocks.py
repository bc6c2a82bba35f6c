"""Run the vertex chains in blocks, and report and audit the sets they visit."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_randset.arrays import chunks
from pymc_randset.common import Array
from pymc_randset.geometry import pieces
from pymc_randset.geometry.ranges import Outputs
from pymc_randset.samplers.report import Report, describe
from pymc_randset.samplers.runner import Runner
from pymc_randset.samplers.vertex import chain
from pymc_randset.samplers.vertex.audit import Audit, audit
from pymc_randset.samplers.vertex.tuning import Tally, Tuning
from pymc_randset.sources.problem import Problem, Sets, with_x

#: The steps in each stage of warm-up: one that tries every move, and one with the tuned moves.
_WARM_UP = 10
#: About this many drawn sets are audited.
_AUDITED = 200


def layout(draws: int) -> tuple[int, int]:
    """Return the chains and their length: many, but long enough for R-hat to mean something."""
    most = max(4, min(draws // 100, 32), draws // 1000)
    nearby = [*range(most, max(3, most // 2), -1), *range(most + 1, most + 4)]
    chains = next((count for count in nearby if draws % count == 0), min(most, draws))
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
class _Kept:
    """Sets to report, one step of a block's chains after another."""

    sets: Sets
    #: Each set's number, ``chain * length + draw``.
    numbers: Array
    #: How many of the last sets to audit.
    audited: int
    seeds: Array

    def run(self, shared: _Shared) -> tuple[Report, Audit | None]:
        problem, sets = shared.problem, self.sets
        several = len(shared.seeds) or pieces.unions(problem)
        parts, owner = (
            pieces.find(problem, sets, shared.seeds) if several else (sets, np.arange(len(sets)))
        )
        # Outputs and audits have generators of their own, so asking for more leaves the sets the
        # same.
        for_report, for_audit = map(np.random.default_rng, self.seeds)
        report, checked = describe(problem, shared.outputs, parts, owner, for_report), None
        if self.audited:
            first = len(sets) - self.audited
            last = owner >= first
            checked = audit(
                problem,
                sets[first:],
                parts[last],
                owner[last] - first,
                report.bounds[last],
                shared.cloud,
                shared.modes,
                for_audit,
            )
        report.owner = self.numbers[owner]
        return report, checked


@dataclass(frozen=True)
class _Segment:
    """A stretch of one block's chains."""

    sets: Sets
    rng: np.random.Generator
    tuning: Tuning
    #: How many times to advance by `thin` steps.
    length: int
    thin: int = 1
    #: The numbers of the sets to keep; None while warming up.
    numbers: Array | None = None
    audited: bool = False
    #: Whether to hand the kept sets back unreported, for another worker to take.
    defer: bool = False

    def run(self, shared: _Shared) -> tuple[Sets, np.random.Generator, Tally, Any]:
        sets, rng, tally, visited = self.sets.copy(), copy.deepcopy(self.rng), Tally(), []
        for _ in range(self.length):
            for _ in range(self.thin):
                chain.step(shared.problem, sets, shared.seeds, self.tuning, tally, rng)
            visited += [] if self.numbers is None else [sets.copy()]
        if self.numbers is None:
            return sets, rng, tally, None
        kept = _Kept(
            Sets.join(visited), self.numbers, len(sets) * self.audited, rng.integers(2**63, size=2)
        )
        return sets, rng, tally, kept if self.defer else kept.run(shared)


def _run(shared: _Shared, task: _Segment | _Kept) -> Any:
    return task.run(shared)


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
            4 if slow else 32 if problem.size < 800 else int(np.clip(2**16 // problem.size, 2, 16))
        )
        size = -(-len(sets) // -(-len(sets) // size))
        self.parts = list(chunks(len(sets), 1, size))
        generators = map(np.random.default_rng, seed.spawn(len(self.parts)))
        self.blocks = [(sets[part], rng) for part, rng in zip(self.parts, generators, strict=True)]
        #: Kept steps in one task: enough to report in bulk, few enough to answer Ctrl-C.
        self.stride = 5 if slow else int(np.clip(2**19 // (size * problem.size), 1, 16))
        self.audits = int(np.clip(2**21 // problem.size, 32, _AUDITED))
        self.tuning = Tuning(redraws=any(group.law.has_atoms for group in problem.rows))
        tallies = self._warm()
        if self.tuning.needs_care(problem, tallies):
            self.tuning = replace(self.tuning, careful=True)
            self.tuning = self.tuning.refitted(problem, self._warm() + self._warm())
            tallies = self._warm()
        self.tuning = self.tuning.learn(problem, tallies)
        self._warm()

    def _warm(self) -> list[Tally]:
        rounds, tallies = list(chunks(_WARM_UP, 1, self.stride)), []
        self.runner.begin("Warming up", len(rounds) * len(self.blocks))
        for steps in rounds:
            segments = [
                _Segment(*block, self.tuning, steps.stop - steps.start) for block in self.blocks
            ]
            results = self.runner.map(_run, self.shared, segments)
            self.blocks = [result[:2] for result in results]
            tallies += [result[2] for result in results]
        return tallies

    def run(self, length: int, thin: int) -> tuple[Report, list[Audit]]:
        """Keep every `thin`-th of the next steps; set ``chain * length + draw`` owns each piece."""
        rounds = list(chunks(length, 1, max(1, self.stride // thin, self.stride // 3)))
        every = max(1, len(rounds) * self.count // self.audits)
        # A lone block would leave the other cores idle, so its reports run beside its next steps.
        defer = len(self.blocks) == 1
        self.runner.begin(
            "Drawing sets" if thin == 1 else f"Drawing sets, 1 in {thin}",
            len(rounds) * max(len(self.blocks), 2),
        )
        numbers = np.arange(self.count * length).reshape(self.count, length)
        done: list[tuple[Report, Audit | None]] = []
        waiting: list[_Kept] = []
        for turn, draws in enumerate(rounds):
            segments = [
                _Segment(
                    *block,
                    self.tuning,
                    draws.stop - draws.start,
                    thin,
                    numbers[part, draws].T.ravel(),
                    turn % every == 0,
                    defer,
                )
                for part, block in zip(self.parts, self.blocks, strict=True)
            ]
            results = self.runner.map(_run, self.shared, [*segments, *waiting])
            self.blocks = [result[:2] for result in results[: len(segments)]]
            kept = [result[3] for result in results[: len(segments)]]
            done += results[len(segments) :] if defer else kept
            waiting = kept if defer else []
        done += self.runner.map(_run, self.shared, waiting)
        return Report.join([report for report, _ in done]), [
            checked for _, checked in done if checked
        ]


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
    boxes, owner = pieces.all_parts(problem, problem.sample(z, rng))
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
