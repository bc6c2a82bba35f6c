"""Run the chains in blocks, and report and audit the sets they visit."""

import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_randset.arrays import LARGE_CHUNK, chunks
from pymc_randset.common import Array
from pymc_randset.geometry import pieces
from pymc_randset.geometry.target import Outputs
from pymc_randset.samplers.report import Report, describe
from pymc_randset.samplers.runner import Runner
from pymc_randset.samplers.vertex import chain
from pymc_randset.samplers.vertex.audit import Audit, audit
from pymc_randset.samplers.vertex.tuning import Tally, Tuning
from pymc_randset.sources.problem import Problem, Sets

#: The steps in each stage of warm-up: one that tries every move, and one with the tuned moves.
_WARM_UP = 10
#: About this many drawn sets are audited, and with very many rows at least the second number.
_AUDITED = 200
_FEWEST_AUDITED = 32
#: Chains are many, so that one NumPy call serves a large batch: 32 of about 100 draws, which is
#: long enough for R-hat to mean something. Beyond 1,000 draws each there are more.
_CHAINS = 32
_FEWEST_CHAINS = 4
_SHORT_CHAIN = 100
_LONG_CHAIN = 1000
#: From this many sources on, the work of a step outweighs the interpreter's, and threads pay.
MANY_SOURCES = 800
#: A block's step then handles about this many sources, and a task this many in all: enough to
#: report in bulk, few enough to answer Ctrl-C.
_SOURCES_A_STEP = 2**16
_SOURCES_A_TASK = 2**19
_MOST_A_TASK = 16
#: A black box gets small blocks and short tasks, to spread over many workers.
_SLOW_CHAINS = 4
_SLOW_STRIDE = 5
#: However much is thinned, a task keeps at least this share of its usual draws.
_LEAST_KEPT = 1 / 3


def layout(draws: int) -> tuple[int, int]:
    """Return the number of chains, if possible one that divides the draws, and their length."""
    most = max(_FEWEST_CHAINS, min(draws // _SHORT_CHAIN, _CHAINS), draws // _LONG_CHAIN)
    fewer = range(most, max(_FEWEST_CHAINS - 1, most // 2), -1)
    more = range(most + 1, most + _FEWEST_CHAINS)
    chains = next((count for count in [*fewer, *more] if draws % count == 0), min(most, draws))
    return chains, -(-draws // chains)


@dataclass(frozen=True)
class Shared:
    """What every task needs."""

    problem: Problem
    outputs: Outputs
    cloud: Array
    #: Where to look for other pieces of every set, and of audited sets only.
    branches: Array
    modes: Array


class _Reported(NamedTuple):
    report: Report
    audits: list[Audit]


@dataclass(frozen=True)
class _Kept:
    """Sets to report, one step of a block's chains after another."""

    sets: Sets
    #: Each set's number, ``chain * length + draw``.
    numbers: Array
    #: How many of the last sets to audit.
    audited: int
    #: Predictions and audits have generators of their own, so asking for more leaves the sets
    #: the same.
    entropy: Array

    def run(self, shared: Shared) -> _Reported:
        problem = shared.problem
        parts, owner = self.sets, np.arange(len(self.sets))
        if len(shared.branches) or pieces.unions(problem):
            parts, owner = pieces.find(problem, self.sets, shared.branches)
        for_report, for_audit = map(np.random.default_rng, self.entropy)
        report = describe(problem, shared.outputs, parts, owner, for_report)
        report.owner = self.numbers[owner]
        if not self.audited:
            return _Reported(report, [])
        first = len(self.sets) - self.audited
        last = owner >= first
        found = parts[last], owner[last] - first, report.bounds[last]
        checked = audit(problem, self.sets[first:], *found, shared.cloud, shared.modes, for_audit)
        return _Reported(report, [checked])


class _Block(NamedTuple):
    """Chains that step together."""

    sets: Sets
    rng: np.random.Generator


class _Advanced(NamedTuple):
    block: _Block
    tally: Tally
    kept: _Kept | _Reported | None


@dataclass(frozen=True)
class _Segment:
    """A stretch of one block's chains."""

    block: _Block
    tuning: Tuning
    #: How many times to advance by `thin` steps.
    length: int
    thin: int = 1
    #: The numbers of the sets to keep; None while warming up.
    numbers: Array | None = None
    audited: bool = False
    #: Whether to hand the kept sets back unreported, for another worker to take.
    defer: bool = False

    def run(self, shared: Shared) -> _Advanced:
        sets, rng = block = _Block(self.block.sets.copy(), copy.deepcopy(self.block.rng))
        tally = Tally(keeps_corners=self.numbers is None)
        visited = []
        for _ in range(self.length):
            for _ in range(self.thin):
                chain.step(shared.problem, sets, shared.branches, self.tuning, rng, tally)
            visited += [] if self.numbers is None else [sets.copy()]
        if self.numbers is None:
            return _Advanced(block, tally, None)
        entropy = rng.integers(np.iinfo(np.int64).max, size=2, endpoint=True)
        kept = _Kept(Sets.join(visited), self.numbers, len(sets) * self.audited, entropy)
        return _Advanced(block, tally, kept if self.defer else kept.run(shared))


def _run(shared: Shared, task: _Segment | _Kept) -> _Advanced | _Reported:
    return task.run(shared)


class Chains:
    """Chains that start from `sets`, warm up, and can then be run again and again."""

    def __init__(
        self, shared: Shared, sets: Sets, seed: np.random.SeedSequence, runner: Runner, slow: bool
    ) -> None:
        problem = shared.problem
        self.runner = runner
        self.count = len(sets)
        self.shared = runner.share(shared)
        # The blocks depend on the problem alone, so that the workers cannot change the result.
        size = int(np.clip(_SOURCES_A_STEP // problem.size, 2, _CHAINS // 2))
        size = _SLOW_CHAINS if slow else _CHAINS if problem.size < MANY_SOURCES else size
        size = -(-len(sets) // -(-len(sets) // size))
        self.parts = list(chunks(len(sets), 1, size))
        generators = map(np.random.default_rng, seed.spawn(len(self.parts)))
        self.blocks = list(map(_Block, [sets[part] for part in self.parts], generators))
        #: The steps in one task.
        stride = int(np.clip(_SOURCES_A_TASK // (size * problem.size), 1, _MOST_A_TASK))
        self.stride = _SLOW_STRIDE if slow else stride
        self.audits = int(np.clip(LARGE_CHUNK // problem.size, _FEWEST_AUDITED, _AUDITED))
        self.tuning = Tuning.initial(problem)
        tally = self._warm()
        if self.tuning.needs_care(tally):
            self.tuning = replace(self.tuning, careful=True)
            self.tuning = self.tuning.refitted(self._warm() + self._warm())
            tally = self._warm()
        self.tuning = self.tuning.learn(problem, tally)
        self._warm()

    def _warm(self) -> Tally:
        rounds = list(chunks(_WARM_UP, 1, self.stride))
        self.runner.begin("Warming up", len(rounds) * len(self.blocks))
        tally = Tally()
        for steps in rounds:
            segments = [_Segment(b, self.tuning, steps.stop - steps.start) for b in self.blocks]
            results = self.runner.map(_run, self.shared, segments)
            self.blocks = [result.block for result in results]
            tally = sum((result.tally for result in results), tally)
        return tally

    def run(self, length: int, thin: int) -> tuple[Report, list[Audit]]:
        """Keep every `thin`-th of the next steps; set ``chain * length + draw`` owns each piece."""
        rounds = list(chunks(length, 1, max(1, int(self.stride * max(1 / thin, _LEAST_KEPT)))))
        every = max(1, len(rounds) * self.count // self.audits)
        # A lone block would leave the other cores idle, so its reports run beside its next steps.
        defer = len(self.blocks) == 1
        self.runner.begin(
            "Drawing sets" if thin == 1 else f"Drawing sets, 1 in {thin}",
            len(rounds) * max(len(self.blocks), 2),
        )
        numbers = np.arange(self.count * length).reshape(self.count, length)
        done: list[_Reported] = []
        waiting: list[_Kept] = []
        for turn, draws in enumerate(rounds):
            segments = [
                _Segment(
                    block,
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
            self.blocks = [result.block for result in results[: len(segments)]]
            kept = [result.kept for result in results[: len(segments)]]
            done += results[len(segments) :] if defer else kept
            waiting = kept if defer else []
        done += self.runner.map(_run, self.shared, waiting)
        return Report.join([d.report for d in done]), [a for d in done for a in d.audits]
