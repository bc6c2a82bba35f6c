"""Supply a simulator's runs: from its store, from its function, or by asking the user.

No run is made twice, with one exception. Before stored runs are trusted, the latest is repeated, to
see whether the solver has changed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply

from pymc_randset.common import Array
from pymc_randset.simulators.launch import Solver, launch
from pymc_randset.simulators.store import Inputs, Run, Store, key_of

#: A solver may repeat its own outputs only to this share of their size, as on another machine.
_REPEATABLE = 1e-6
#: But an output with a large offset must also repeat to this share of its range over the runs,
#: unless that range is so small a share of its size as to be rounding.
_OF_RANGE = 1e-3
_ROUNDING = 1e-12
#: A solver has changed, and is not merely noisy, if it differs from a stored run by this many times
#: as much as from itself.
_BEYOND_NOISE = 20
#: The dtype in which the function gets each kind of argument.
_DTYPES = {"f": "float64", "i": "int64", "u": "int64", "b": "bool"}


class RunsNeeded(Exception):
    """Raised when a `Simulator` with no function needs runs that only the user can make.

    Run the rows of ``error.simulator.pending``, pass them to its `add_runs`, and ask again.

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> solver = rs.Simulator(None)
    >>> with pm.Model():
    ...     sag = pm.Deterministic("sag", solver(k=rs.RandomSetPrior("k", rs.Interval(1, 2))))
    ...     try:
    ...         rs.sample_prior_sets(progressbar=False)
    ...     except rs.RunsNeeded as error:
    ...         print(error.simulator.pending.shape)
    (8, 1)
    """

    def __init__(self, message: str, simulator: Any = None) -> None:
        super().__init__(message)
        self.simulator = simulator


class Runs:
    """The runs of one `simulator`, whose settings are read whenever they are needed."""

    def __init__(self, simulator: Any, store: Store) -> None:
        self.simulator, self.store = simulator, store
        #: Whether the stored runs are known to be those of the present function.
        self.is_verified = False

    def solver_for(self, call: Apply) -> Solver | None:
        """Return how the function takes the arguments of one call; None with no function."""
        dtypes = [_DTYPES[np.dtype(argument.dtype).kind] for argument in call.inputs[1:]]
        named = dict(zip(call.op.names, dtypes, strict=True))
        function = self.simulator.function
        return None if function is None else Solver(function, named, call.op.positional)

    def at(
        self, solver: Solver | None, points: Sequence[Inputs], on_run: Callable[[], None]
    ) -> list[Run]:
        """Return the run at each point, from the store if possible. `on_run` hears of new ones."""
        missing = list({key_of(x): x for x in points if not self.store.find(x)}.values())
        if missing and solver:
            self.make(solver, missing, on_run)
        elif missing:
            # A row that was rounded too coarsely is not recognised, and its request stays open.
            hint = (
                " Some that were asked for earlier are still open. If you did return those, keep "
                "more digits of their inputs, so that they can be recognised."
            ) * bool(self.store.pending())
            self.store.request(missing)
            raise RunsNeeded(
                f"The simulator '{self.simulator.name}' needs {len(missing)} more runs. Run the "
                "rows of its `.pending`, pass them with their outputs to its `.add_runs`, and ask "
                f"again.{hint}",
                self.simulator,
            )
        return [run for run in map(self.store.find, points) if run]

    def make(
        self, solver: Solver, points: Sequence[Inputs], on_run: Callable[[], None] | None = None
    ) -> None:
        """Run the function at some points, and write each run to the store as it ends."""
        simulator = self.simulator
        has_worked = self.store.has_outputs

        def keep(run: Run) -> None:
            simulator.calls += 1
            if run.outputs is not None and run.outputs.shape != simulator.shape:
                wrong = f"returned the shape {run.outputs.shape}, but `shape` is {simulator.shape}"
                # Once the shape has been right, a wrong one comes from a run that was cut short.
                if not has_worked:
                    raise ValueError(f"The simulator '{simulator.name}' {wrong}. Make them agree.")
                run = run._replace(outputs=None, error=f"It {wrong}.")
            self.store.add([run])
            if on_run:
                on_run()

        launch(solver, points, simulator.executor, keep)

    def verify(self, solver: Solver | None) -> None:
        """Raise if the function no longer gives the outputs of its latest run.

        Only a run can show that, since a solver can change through files that Python never sees.
        """
        made = [run for run in self.store.runs() if run.source == "function"]
        own = [(run.inputs, run.outputs) for run in made if run.outputs is not None]
        if solver and own and not self.is_verified:
            inputs, stored = own[-1]
            if set(inputs) != set(solver.dtypes):
                return
            (outputs,) = self._repeated(solver, inputs, 1)
            # Each output is judged by its own size, since they may have different units.
            earlier = np.array([values for _, values in own])
            sizes, spans = np.median(np.abs(earlier), axis=0) + np.abs(stored), np.ptp(earlier, 0)
            by_range = np.where(spans > _ROUNDING * sizes, _OF_RANGE * spans, np.inf)
            differences = np.abs(outputs - stored)
            if (differs := differences > np.minimum(_REPEATABLE * sizes, by_range)).any():
                noise = np.ptp([outputs, *self._repeated(solver, inputs, 2)], axis=0)
                if (differences > _BEYOND_NOISE * noise)[differs].mean() > 1 / 2:
                    raise self.store.of_another_solver(
                        f"a stored run was repeated, and differs by up to {differences.max():.3g}"
                    )
        self.is_verified = True

    def _repeated(self, solver: Solver, inputs: Inputs, count: int) -> list[Array]:
        """Return the outputs of some runs at inputs that once worked, and store none of them."""
        runs: list[Run] = []
        launch(solver, [inputs] * count, self.simulator.executor, runs.append)
        self.simulator.calls += count
        for run in runs:
            if run.outputs is None:
                raise ValueError(
                    f"The simulator '{self.simulator.name}' now fails where it once worked, so its "
                    f"stored runs cannot be confirmed. The error was {run.error!r}. Mend that and "
                    "ask again, or name a new `store` if the solver has changed."
                )
            if run.outputs.shape != self.simulator.shape:
                raise self.store.of_another_solver(f"it now returns the shape {run.outputs.shape}")
        return [np.asarray(run.outputs) for run in runs]
