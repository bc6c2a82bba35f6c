"""The loop that refines a question's emulators until fresh runs bear its answer out.

It alternates two steps. The first is cheap for us: survey the region roughly, run a batch where the
emulators are least sure, and fit them again. The second is the true work: answer the question with
the emulators as they are, and check them on fresh runs at the points that decide that answer. The
answer stands if that check passes. Otherwise it is tried again, or returned with a warning once the
budget has ended.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Generic, Protocol, TypeVar

import numpy as np
from pytensor.graph.basic import Apply

from pymc_randset.common import Array
from pymc_randset.execution.runner import Runner
from pymc_randset.graph.precision import double_precision
from pymc_randset.refinement.calls import Call, Calls
from pymc_randset.refinement.learner import Learner, require_same_arguments
from pymc_randset.refinement.ledger import Diverged, Ledger
from pymc_randset.refinement.region import Region
from pymc_randset.refinement.trial import Trial, tried
from pymc_randset.refinement.verdict import Verdict, of_learners, of_trials

#: A question is answered at most this many times.
_MOST_ANSWERS = 5
#: The last check has at least this many runs, but no more than this share of a small budget.
_CHECKED = 8
_CHECK_SHARE = 1 / 3
#: A batch grows to this share of the runs so far, since a few more runs then change little.
_BATCH_SHARE = 1 / 8
#: The search pauses for an answer once the likely errors are as allowed, provided that the last
#: batch was within this factor of that. Its runs have improved the emulator since.
_NEARLY = 2.0
#: After a failed check the batch must be within this, since each answer costs us much time.
_WELL_WITHIN = 0.7
#: The search also pauses if that batch's errors were this share of those allowed, and the likely
#: errors are within `_NEARLY`. With no batch to go by, the likely errors must be this share.
_SAFELY = 0.4

Result = TypeVar("Result", covariant=True)


class Question(Protocol[Result]):
    """What is asked of a model with simulators. It reads the present emulators from its `calls`."""

    calls: Calls
    #: Points over which to spread the first runs, and points that show how far the inputs can
    #: range. An input that is constant in one of the `spans` is looked at in the next.
    starts: Array
    spans: list[Array]
    #: Where the last check is made, in the words of a message.
    where: str
    #: Whether an emulator must match even its remote runs closely. Only a fit can do without that,
    #: since its readings show that those runs are far off.
    is_strict: bool

    def survey(self, rng: np.random.Generator) -> Region:
        """Return roughly where the answer is decided, at little cost."""

    def answer(self, rng: np.random.Generator) -> tuple[Result, Region]:
        """Return the answer, and the region with the points that decide it."""


def refined(
    question: Question[Result],
    name: str,
    entropy: int,
    progressbar: bool,
    checked_later: Sequence[Apply] = (),
) -> tuple[Result, Verdict]:
    """Return a question's answer and the verdict on its emulators.

    The `name` and the `entropy` tell the question from others in a store. It leaves enough of each
    budget for the calls that will be `checked_later`.
    """
    ledgers = _ledgers(question.calls.each, name, entropy)
    for ledger in set(ledgers.values()):
        later = [node for node in checked_later if node.op.runs.simulator is ledger.simulator]
        ledger.reserved = len(later) * _check_size(ledger)
    search = _Search(question, ledgers, entropy, progressbar)
    while True:
        with suppress(Diverged):
            return search.run()


def checked(
    calls: Sequence[Call], region: Region, where: str, remedy: str, entropy: int
) -> Verdict:
    """Return the verdict on emulators that cannot be refined, by fresh runs at the extremes."""
    assert region.is_extreme is not None
    ledgers, trials = _ledgers(calls, "check", entropy), []
    rng = np.random.default_rng([entropy, *b"check"])
    for call in calls:
        ledger, emulator = ledgers[call.key], call.emulator
        index = rng.permutation(np.flatnonzero(region.is_extreme))
        x = call.varying(region.points[index], emulator.fixed)
        require_same_arguments(call, call.runs.store.runs())
        call.runs.verify(call.solver)
        distinct = index[np.sort(np.unique(x, axis=0, return_index=True)[1])]
        with np.errstate(all="ignore"):
            trials.append(
                tried(call, ledger, region, distinct[: _check_size(ledger)], lambda: None)
            )
    return of_trials(calls, trials, where, remedy)


def _ledgers(calls: Sequence[Call], name: str, entropy: int) -> dict[str, Ledger]:
    """Return each call's ledger. The calls of one simulator share its runs and its budget."""
    question = hashlib.sha256(f"{name} {entropy}".encode()).hexdigest()
    of_runs = {call.runs: Ledger(call.runs, question) for call in calls}
    return {call.key: of_runs[call.runs] for call in calls}


def _check_size(ledger: Ledger) -> int:
    """Return the runs of a last check: whole batches, as far as the budget allows."""
    simulator = ledger.simulator
    whole = simulator.batch_size * -(-_CHECKED // simulator.batch_size)
    return min(whole, max(int(_CHECK_SHARE * simulator.max_calls), 1), ledger.left)


class _Search(Generic[Result]):
    """The state of `refined`."""

    def __init__(
        self, question: Question[Result], ledgers: dict[str, Ledger], entropy: int, is_shown: bool
    ) -> None:
        self._question, self._ledgers = question, ledgers
        self._entropy, self._is_shown = entropy, is_shown
        self._learners: list[Learner] = []

    def run(self) -> tuple[Result, Verdict]:
        """Search from the ledgers' next start, or raise `Diverged` if it is not this question's."""
        question, rng = self._question, np.random.default_rng([self._entropy, *b"runs"])
        with self._working():
            self._start(rng)
            self._explore(question.survey, _NEARLY, rng)
        answers = 0
        while True:
            result, region = question.answer(rng)
            answers += 1
            with self._working():
                failing = [own for own in self._learners if not self._check(own, region, rng)]
                if not (failing and answers < _MOST_ANSWERS and all(map(self._can_go_on, failing))):
                    self._confirm()
                    return result, of_learners(self._learners, region, question.where)
                self._improve(failing, region, rng)

    def _improve(self, failing: list[Learner], region: Region, rng: np.random.Generator) -> None:
        """Search on after a failed check: first in that check's own `region`, and then all over."""
        for learner in failing:
            learner.fit(region)
        self._explore(lambda _: region, _WELL_WITHIN, rng)
        self._explore(self._question.survey, _NEARLY, rng)

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Show the progress of the runs. An answer has a bar of its own, so it is made outside."""
        ledgers = set(self._ledgers.values())

        def made() -> int:
            return sum(ledger.made for ledger in ledgers)

        with Runner(None, self._is_shown, made) as self._runner, double_precision():
            yield

    @contextmanager
    def _running(self, learner: Learner, count: int | None) -> Iterator[None]:
        """Show a batch of runs, and give the user's code its own threads."""
        self._runner.display.begin(f"Running '{learner.call.name}'", count)
        with self._runner.users_threads():
            yield

    def _start(self, rng: np.random.Generator) -> None:
        question = self._question
        for ledger in set(self._ledgers.values()):
            ledger.begin()
        self._learners = [
            Learner(call, self._ledgers[call.key], self._advance, question.is_strict)
            for call in question.calls.each
        ]
        for learner in self._learners:
            design = learner.design(question.starts, question.spans, rng)
            with self._running(learner, len(design)):
                learner.call.runs.verify(learner.call.solver)
                learner.start(design)
            learner.fit()

    def _advance(self) -> None:
        self._runner.display.advance()

    def _reserve(self, learner: Learner) -> int:
        """Return the runs that must be left for the last checks of a simulator's calls."""
        return sum(
            _check_size(other.ledger) for other in self._learners if other.ledger is learner.ledger
        )

    def _can_go_on(self, learner: Learner) -> bool:
        """Whether another answer could be checked properly."""
        return learner.ledger.left >= max(self._reserve(learner), len(learner.trials[-1].runs), 1)

    def _explore(
        self, survey: Callable[..., Region], goal: float, rng: np.random.Generator
    ) -> None:
        """Run batches in the region of a `survey`, while some emulator needs and can afford one.

        `goal` is as for `_is_ready`.
        """
        is_busy = True
        while is_busy:
            self._runner.begin("Choosing runs")
            region, is_busy = survey(rng), False
            for learner in self._learners:
                if len(index := self._next_batch(learner, region, goal, rng)):
                    self._test(learner, region, index, "Searching")
                    self._runner.begin("Fitting the emulator")
                    learner.fit(region)
                    is_busy = True

    def _next_batch(
        self, learner: Learner, region: Region, goal: float, rng: np.random.Generator
    ) -> Array:
        """Return the points of a region that an emulator needs next and can afford, if any."""
        batch = learner.ledger.simulator.batch_size
        affordable = max(learner.ledger.left - self._reserve(learner), 0)
        size = batch * max(int(_BATCH_SHARE * len(learner.x)) // batch, 1)
        planned, learner.doubt = learner.plan(region, size, rng)
        if not _is_ready(learner, goal):
            return planned[:affordable]
        # It is sure of itself, but that counts only near the runs.
        frontier = np.append(learner.frontier(region), learner.near_misses(region))
        if len(frontier) and not affordable:
            learner.doubt = np.inf
        needed = np.concatenate([frontier, learner.gaps(region, frontier)])
        index = np.concatenate([needed, planned[~np.isin(planned, needed)]])
        return index[: min(batch * -(-len(needed) // batch), affordable)]

    def _check(self, learner: Learner, region: Region, rng: np.random.Generator) -> bool:
        """Return whether an emulator passes its last check."""
        count, spare = _check_size(learner.ledger), learner.ledger.left - self._reserve(learner)
        index = learner.extremes(region, count, count + max(spare, 0), rng)
        return self._test(learner, region, index, "Checking").excess <= 1

    def _test(self, learner: Learner, region: Region, index: Array, purpose: str) -> Trial:
        with self._running(learner, len(index)):
            trial = learner.test(region, index)
        if trial.runs:
            count = len(learner.x) + len(learner.failed_x) + len(trial.runs)
            self._runner.display.say(
                f"{purpose}: '{learner.call.name}' has {count} runs, and the error of the last "
                f"{len(trial.runs)} was {trial.excess:.2g} times the limit."
            )
        return trial

    def _confirm(self) -> None:
        """Repeat a run of each simulator whose answer came from stored runs alone."""
        for learner in self._learners:
            if not learner.ledger.made and learner.process:
                learner.call.runs.is_verified = False
                with self._running(learner, None):
                    learner.call.runs.verify(learner.call.solver)


def _is_ready(learner: Learner, goal: float) -> bool:
    """Whether an emulator is likely to pass a last check. Its last batch must be within `goal`."""
    if not learner.trials:
        return learner.doubt <= _SAFELY
    seen = learner.trials[-1].excess
    return (learner.doubt <= 1 and seen <= goal) or (learner.doubt <= _NEARLY and seen <= _SAFELY)
