"""Run the vertex chains: warm them up, and then keep, describe and audit the sets they visit.

Many short chains step together in *blocks*, so that one NumPy call serves them all. A *task*
advances one block by a few steps, and may run on any worker. Each block has its own generator, and
the blocks depend on the problem alone, so the number of workers cannot change the result.

The moves are tuned during warm-up only. The kept sets therefore come from one fixed kernel, which
keeps their law (see `kernel`).

With few sources a step costs little beyond Python's overhead, and larger batches are nearly free.
Each chain is then made of several *walkers*, which split off before the last stage of warm-up. The
chain takes its draws from them in turn.
"""

import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_randset.common import Array
from pymc_randset.execution.blocks import BlockMap
from pymc_randset.numerics.arrays import chunks
from pymc_randset.samplers.vertex.audit import audited_count
from pymc_randset.samplers.vertex.kept import AuditedReport, ReportTask, Shared
from pymc_randset.samplers.vertex.kernel import VertexKernel
from pymc_randset.samplers.vertex.tuning import Tally, Tuning
from pymc_randset.sources.problem import Sets

#: The steps in each stage of warm-up. The first stage tries every move, and the last has the tuned
#: moves.
_WARM_UP = 10
#: The effective sample size to reach, as a share of the draws.
TARGET_ESS = 0.28
#: The usual number of chains, and the least. They are many, so that one NumPy call serves a large
#: batch.
_CHAINS = 32
_FEWEST_CHAINS = 4
#: Chains are fewer where each would have under this many draws, which R-hat needs to mean
#: something.
_SHORT_CHAIN = 100
#: They are more where each would have over this many draws.
_LONG_CHAIN = 1000
#: They are also fewer where they would hold over this many sources in all. Each source takes some
#: 200 bytes.
_SOURCES_HELD = 2**23
#: From this many sources on, the work of a step outweighs Python's overhead.
_MANY_SOURCES = 800
#: With fewer sources, a chain is interleaved from up to this many walkers.
_MOST_WALKERS = 3
#: Each walker supplies at least this many draws.
_LEAST_A_WALKER = 40
#: With many sources, one step of a block handles about this many, summed over its chains. With few,
#: the usual number of chains all step as one block.
_SOURCES_A_STEP = 2**16
#: A task handles about this many sources over all its steps: enough to describe sets in bulk, and
#: few enough to answer Ctrl-C.
_SOURCES_A_TASK = 2**19
#: However few the sources, a task has at most this many draws of each chain.
_MOST_A_TASK = 16
#: However much is thinned, a task keeps at least this share of its usual draws.
_LEAST_KEPT = 1 / 3


def layout(draws: int, sources: int = 1) -> tuple[int, int]:
    """Return the number of chains and their length.

    If a number near the ideal one divides `draws`, that is taken. Otherwise the length is rounded
    up, and there are a few more sets than were asked for.
    """
    most = max(_FEWEST_CHAINS, min(draws // _SHORT_CHAIN, _CHAINS), draws // _LONG_CHAIN)
    most = max(_FEWEST_CHAINS, min(most, _SOURCES_HELD // sources))
    fewer = range(most, max(_FEWEST_CHAINS - 1, most // 2), -1)
    more = range(most + 1, most + _FEWEST_CHAINS)
    chains = next((count for count in [*fewer, *more] if draws % count == 0), min(most, draws))
    return chains, -(-draws // chains)


class _Block(NamedTuple):
    """Chains that step together."""

    sets: Sets
    rng: np.random.Generator


class _Advanced(NamedTuple):
    """The result of a `_Segment`: the block's new state, and what its steps did and kept."""

    block: _Block
    tally: Tally
    kept: ReportTask | AuditedReport | None


@dataclass(frozen=True)
class _Segment:
    """A task that advances one block's chains by some steps."""

    block: _Block
    tuning: Tuning
    #: How many times to advance by `thin` steps.
    length: int
    thin: int = 1
    #: For each visited set, step by step: its number in the result, or -1 to drop it. None while
    #: warming up.
    numbers: Array | None = None
    #: Whether to audit the last of the kept sets, one for each walker.
    audited: bool = False
    #: Whether to hand the kept sets back undescribed, for another worker to take.
    defer: bool = False

    def run(self, shared: Shared) -> _Advanced:
        # A task must not change what it is given, so it works on copies.
        sets, rng = block = _Block(self.block.sets.copy(), copy.deepcopy(self.block.rng))
        tally = Tally(keeps_corners=self.numbers is None)
        kernel = VertexKernel(shared.problem, self.tuning, shared.extra_starts, tally)
        visited = []
        for _ in range(self.length):
            for _ in range(self.thin):
                kernel.step(sets, rng)
            visited += [] if self.numbers is None else [sets.copy()]
        if self.numbers is None:
            return _Advanced(block, tally, None)
        wanted, visited_sets = self.numbers >= 0, Sets.join(visited)
        visited_sets = visited_sets if wanted.all() else visited_sets[wanted]
        kept = ReportTask.of(visited_sets, self.numbers[wanted], len(sets) * self.audited, rng)
        return _Advanced(block, tally, kept if self.defer else kept.run(shared))


def _run(shared: Shared, task: _Segment | ReportTask) -> Any:
    """Run either kind of task, so that both can be in one batch."""
    return task.run(shared)


class Chains:
    """Chains that start from `sets`, and are warmed up as they are made.

    Each call of `run` then carries them on, and keeps `length` new sets of each.
    """

    def __init__(
        self, workers: BlockMap[Shared], sets: Sets, length: int, seed: np.random.SeedSequence
    ) -> None:
        problem = workers.shared.problem
        self.workers = workers
        self.count, self.length = len(sets), length
        is_small = problem.size < _MANY_SOURCES
        most_walkers = _MOST_WALKERS if is_small else 1
        self.walker_count = int(np.clip(length // _LEAST_A_WALKER, 1, most_walkers))

        # Split the chains into blocks of about equal size. Those depend on the problem alone, so
        # that the workers cannot change the result.
        size = int(np.clip(_SOURCES_A_STEP // problem.size, 2, _CHAINS // 2))
        size = _CHAINS if is_small else size
        block_count = -(-len(sets) // size)
        size = -(-len(sets) // block_count)
        self.parts = list(chunks(len(sets), 1, size))
        generators = map(np.random.default_rng, seed.spawn(len(self.parts)))
        self.blocks = list(map(_Block, [sets[part] for part in self.parts], generators))
        stride = min(_SOURCES_A_TASK // (size * problem.size), _MOST_A_TASK)
        #: The steps in one task.
        self.stride = max(stride // self.walker_count, 1)
        self.audits = audited_count(problem)

        # Warm up with every kind of slide. If the test of the determinant undoes too many, accept
        # each slide together with it, fit the proposals to the corners, and measure again.
        self.tuning = Tuning.initial(problem)
        tally = self._warm()
        if self.tuning.needs_determinant_each_slide(tally):
            self.tuning = replace(self.tuning, with_determinant=True)
            self.tuning = self.tuning.refitted(self._warm() + self._warm())
            tally = self._warm()
        self.tuning = self.tuning.learn(problem, tally)

        # Copy each chain's set for its walkers. The last stage of warm-up moves them apart.
        for k, (block_sets, rng) in enumerate(self.blocks):
            self.blocks[k] = _Block(
                block_sets[np.arange(len(block_sets)).repeat(self.walker_count)], rng
            )
        self._warm()

    def _warm(self) -> Tally:
        """Take one stage of warm-up, and return what its steps did."""
        rounds = list(chunks(_WARM_UP, 1, self.stride))
        self.workers.begin("Warming up", len(rounds) * len(self.blocks))
        tally = Tally()
        for steps in rounds:
            segments = [_Segment(b, self.tuning, steps.stop - steps.start) for b in self.blocks]
            results = self.workers.run(_run, segments)
            self.blocks = [result.block for result in results]
            tally = sum((result.tally for result in results), tally)
        return tally

    def run(self, thin: int) -> AuditedReport:
        """Carry the chains on, and report the set at every `thin`-th step.

        In the report, the owner of each piece is its set's number, ``chain * length + draw``.
        """
        length, steps = self.length, -(-self.length // self.walker_count)
        rounds = list(chunks(steps, 1, max(1, int(self.stride * max(1 / thin, _LEAST_KEPT)))))
        audit_period = max(1, len(rounds) * self.count * self.walker_count // self.audits)
        # A lone block would leave the other cores idle, so its reports run beside its next steps.
        defer = len(self.blocks) == 1
        self.workers.begin(
            "Drawing sets" if thin == 1 else f"Drawing sets, keeping 1 in {thin}",
            len(rounds) * (len(self.blocks) + 2 * defer),
        )

        # Number the sets as (chains, walkers, steps). A chain's draws go to its walkers in turn,
        # and any beyond its length are dropped.
        draw = np.arange(steps * self.walker_count).reshape(steps, self.walker_count).T
        numbers = np.where(draw < length, np.arange(self.count)[:, None, None] * length + draw, -1)
        done: list[AuditedReport] = []
        waiting: list[ReportTask] = []
        for turn, draws in enumerate(rounds):
            segments = [
                _Segment(
                    block,
                    self.tuning,
                    draws.stop - draws.start,
                    thin,
                    numbers[part, :, draws].reshape(len(block.sets), -1).T.ravel(),
                    turn % audit_period == 0,
                    defer,
                )
                for part, block in zip(self.parts, self.blocks, strict=True)
            ]
            results = self.workers.run(_run, [*segments, *waiting])
            self.blocks = [result.block for result in results[: len(segments)]]
            kept = [result.kept for result in results[: len(segments)]]
            done += results[len(segments) :] if defer else kept
            waiting = kept[0].halves() if defer else []
        done += self.workers.run(_run, waiting)
        return AuditedReport.join(done)
