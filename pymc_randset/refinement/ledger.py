"""Keep the budget of one question, and let it resume as if it had never stopped.

With one seed, a search that starts from the same runs asks for the same new ones. So the store
notes which runs existed when a question was begun. When it is asked again, the search starts from
just those, and finds each later run in the store as it asks for it. An interrupted script thereby
reaches the very result that it would have reached, and a finished one makes no new run.

If the question has changed, as with new readings, the search soon asks for a run that was never
made while others lie unused. It has then `Diverged`, and starts again from all the runs.
"""

from collections.abc import Callable, Sequence

from pymc_randset.refinement.calls import Call
from pymc_randset.simulators.runs import Runs
from pymc_randset.simulators.store import Inputs, Run, key_of

#: Several questions may share a name and a seed. Their latest starts, up to this many, are tried.
_MOST_STARTS = 8


class Diverged(Exception):
    """The search has left the path of the one that it was following."""


class Ledger:
    """The runs of one simulator that a question, known by the text `question`, has at hand."""

    def __init__(self, runs: Runs, question: str) -> None:
        self._runs, self._question = runs, question
        self.simulator = runs.simulator
        self._calls_before = self.simulator.calls
        self._starts = runs.store.starts(question)[-_MOST_STARTS:]
        #: The runs at hand, in the order in which they came.
        self.known: list[Run] = []
        self._unused: set[str] = set()
        self._asked = 0
        #: The runs of the budget that are kept for another part of the same call.
        self.reserved = 0

    def begin(self) -> None:
        """Start the search: from the next start that the store has noted, or else from all runs."""
        runs = self._runs.store.runs()
        last = self._starts.pop(0) if self._starts else max((run.id for run in runs), default=0)
        self._runs.store.add_start(self._question, last)
        self.known = [run for run in runs if run.id <= last or run.source == "added"]
        at_hand = {run.id for run in self.known}
        self._unused = {key_of(run.requested) for run in runs if run.id not in at_hand}
        self._asked = 0

    @property
    def made(self) -> int:
        """How often the function has been called for this question."""
        return self.simulator.calls - self._calls_before

    @property
    def left(self) -> int:
        """How many more runs the question may ask for."""
        # With no function, each new call of the question follows the runs of the earlier ones.
        spent = self._asked if self.simulator.function is None else self.made
        return max(self.simulator.max_calls - self.reserved - spent, 0)

    def runs_at(
        self, call: Call, points: Sequence[Inputs], on_run: Callable[[], None]
    ) -> list[Run]:
        """Return the run at each point, and keep them at hand."""
        self._unused -= set(map(key_of, points))
        if self._unused and not all(map(self._runs.store.find, points)):
            raise Diverged
        runs = self._runs.at(call.solver, points, on_run)
        at_hand = {run.id for run in self.known}
        new = list({run.id: run for run in runs if run.id not in at_hand}.values())
        self.known += new
        self._asked += len(new)
        return runs
