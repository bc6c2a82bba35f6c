"""The public class for a solver that is too expensive to call at every step of a sampler."""

import inspect
import os
import re
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_randset.graph.operations import has_dims, without_dims
from pymc_randset.inputs.arguments import as_count, require_executor
from pymc_randset.simulators import tables
from pymc_randset.simulators.emulator import NO_EMULATOR
from pymc_randset.simulators.launch import Solver
from pymc_randset.simulators.operation import Emulated
from pymc_randset.simulators.runs import Runs
from pymc_randset.simulators.store import Store


class Simulator:
    """An expensive function for use in a model, such as a finite-element solver.

    Call it on a model's variables, and fit the model with `calibrate`. In the graph it is an
    emulator: a Gaussian process, with gradients, that is fitted to a few runs. Each question
    chooses its own runs, and checks the emulator on fresh ones.

    Parameters
    ----------
    function : callable or None
        From NumPy arguments to an array of `shape`. It should give the same outputs for the same
        inputs. With None, you make the runs yourself: see `pending`.
    shape : int or tuple of int
        The shape of its result; by default a scalar.
    max_calls : int
        The most new runs that one call of `calibrate`, or of any other function, may make.
    store : str or path, optional
        An SQLite file to which each run is written as it ends, and from which later scripts go on.
        By default the runs are kept in memory.
    executor : concurrent.futures.Executor, optional
        Where to make the runs; by default in this process. Use processes if the solver may crash.
    batch_size : int
        How many runs are chosen at a time. Make it a multiple of the executor's workers.
    name : str, optional
        What messages call it; by default the function's name.

    Attributes
    ----------
    calls : int
        How often this object has called the function.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_randset as rs
    >>> solver = rs.Simulator(lambda k: np.array([1, 2]) / k, shape=2)
    >>> with pm.Model():
    ...     sag = pm.Deterministic("sag", solver(rs.RandomSetPrior("k", rs.Interval(1, 2))))
    ...     idata = rs.sample_prior_sets(100, random_seed=1, progressbar=False)
    >>> idata["prior_sets"]["sag"].values[0, 0].round(1)
    array([[0.5, 1. ],
           [1. , 2. ]])
    >>> list(solver.runs.columns)
    ['k', 'output[0]', 'output[1]', 'error']
    """

    def __init__(
        self,
        function: Callable[..., Any] | None,
        shape: int | Sequence[int] = (),
        *,
        max_calls: int = 500,
        store: str | os.PathLike | None = None,
        executor: Executor | None = None,
        batch_size: int = 8,
        name: str | None = None,
    ) -> None:
        if function is not None and not callable(function):
            raise TypeError(
                f"`function` must be callable, not {type(function).__name__}. Pass None to make "
                "the runs yourself."
            )
        if store is not None and not isinstance(store, str | os.PathLike):
            raise TypeError(f"`store` must be the path of a file, not {type(store).__name__}.")
        require_executor(executor)
        self.function, self.executor = function, executor
        lengths = shape if isinstance(shape, Sequence) else [shape]
        self.shape = tuple(as_count(length, "shape") for length in lengths)
        self.max_calls = as_count(max_calls, "max_calls")
        self.batch_size = as_count(batch_size, "batch_size")
        own_name = getattr(function, "__name__", "")
        self.name = str(name or (own_name if own_name.isidentifier() else "simulator"))
        self.calls = 0
        self._store = Store(store, self.shape)
        self._runs = Runs(self, self._store)
        #: The names of the positional arguments, and how the function was last given them.
        self._names = _parameter_names(function)
        self._solver: Solver | None = None

    def __repr__(self) -> str:
        return f"Simulator({self.name!r}, shape={self.shape}, calls={self.calls})"

    def __call__(self, *arguments: Any, **keywords: Any) -> Variable:
        """Return the function's result as a tensor. The arguments may be any tensors or numbers."""
        if (model := pm.Model.get_context(error_if_none=False)) is None:
            raise TypeError(
                f"Call the simulator '{self.name}' inside `with pm.Model():`. To run it at some "
                "numbers, call your own function."
            )
        self._require_signature(arguments, keywords)
        for k in range(len(self._names), len(arguments)):
            own = str(getattr(arguments[k], "name", None) or "")
            self._names.append(own if own.isidentifier() and own not in self._names else f"x{k}")
        named = dict(zip(self._names, arguments, strict=False)) | keywords
        if not named or {tables.OUTPUT, tables.ERROR} & set(named):
            raise TypeError(
                f"The simulator '{self.name}' needs at least one argument, and none may be named "
                f"'{tables.OUTPUT}' or '{tables.ERROR}', which are columns of its runs."
            )
        tensors = {name: self._as_tensor(name, value) for name, value in named.items()}

        # Each call has an emulator of its own, which the model holds as data.
        stem, number = re.sub(r"\W", "_", self.name) + "_emulator", 1
        while (name := model.name_for(stem + f"_{number}" * (number > 1))) in model.named_vars:
            number += 1
        packed = pytensor.shared(NO_EMULATOR, name=name, shape=(None,))
        packed.tag.is_emulator = True
        model.register_data_var(packed)
        result = Emulated(self._runs, list(tensors), len(arguments))(packed, *tensors.values())
        self._solver = self._runs.solver_for(result.owner)
        return result

    def _require_signature(self, arguments: Sequence[Any], keywords: dict[str, Any]) -> None:
        try:
            signature = inspect.signature(self.function)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            return
        try:
            signature.bind(*arguments, **keywords)
        except TypeError as error:
            raise TypeError(f"The function of the simulator '{self.name}': {error}.") from None

    def _as_tensor(self, name: str, value: Any) -> Variable:
        try:
            if isinstance(value, Variable) and has_dims(value):
                return without_dims(value)
            # Through NumPy, since PyTensor would shorten a plain number's dtype.
            is_number = isinstance(value, int | float)
            return pt.as_tensor_variable(np.asarray(value) if is_number else value)
        except (TypeError, ValueError, NotImplementedError):
            raise TypeError(
                f"The argument '{name}' of the simulator '{self.name}' must be a tensor or "
                f"numbers, not {type(value).__name__}. Bind settings with functools.partial."
            ) from None

    @property
    def runs(self) -> pd.DataFrame:
        """All the runs in the store: their arguments, their outputs, and any ``error``."""
        return tables.table_of(self._store.runs(), self.shape)

    @property
    def pending(self) -> pd.DataFrame:
        """The arguments of the runs that a simulator with no function is waiting for."""
        return tables.table_of_inputs(self._store.pending())

    def add_runs(self, table: pd.DataFrame) -> None:
        """Add runs that were made elsewhere.

        Parameters
        ----------
        table : pandas.DataFrame
            With the columns of `runs`, in any order. A row counts as failed if an output is
            missing, or if it has a message in the optional column ``error``.

        Examples
        --------
        >>> import pandas as pd, pymc_randset as rs
        >>> solver = rs.Simulator(lambda k: 1 / k)
        >>> solver.add_runs(pd.DataFrame({"k": [1.0, 2.0], "output": [1.0, 0.5]}))
        >>> len(solver.runs), solver.calls
        (2, 0)
        """
        known = self._store.runs()
        runs = tables.runs_of(table, self.shape, self._store.pending(), known)
        expected = [run.inputs for run in known[:1]] + self._store.pending()[:1]
        names = list(expected[0]) if expected else self._solver and list(self._solver.dtypes)
        if runs and names and set(names) != set(runs[0].inputs):
            raise ValueError(
                f"`table` has the arguments {list(runs[0].inputs)}, but the simulator "
                f"'{self.name}' has {names}. Rename or drop columns to match."
            )
        self._store.add(runs)

    def retry_failed(self) -> None:
        """Make the failed runs again, as after a licence or a queue was down.

        With no function they become `pending`.

        Examples
        --------
        >>> import pandas as pd, pymc_randset as rs
        >>> solver = rs.Simulator(lambda k: 1 / k)
        >>> solver.add_runs(pd.DataFrame({"k": [2.0], "output": [None], "error": ["no licence"]}))
        >>> solver.retry_failed()
        >>> solver.runs["output"].tolist()
        [0.5]
        """
        failed = [run.requested for run in self._store.runs() if run.outputs is None]
        if self.function is None:
            self._store.request(self._store.pending() + failed)
        elif failed:
            # Before any model is built, the arguments are known only by their stored names.
            dtypes = dict.fromkeys(sorted(failed[0], key=self._position), "float64")
            solver = self._solver or Solver(self.function, dtypes, len(dtypes))
            self._runs.verify(solver)
            self._runs.make(solver, failed)

    def _position(self, name: str) -> int:
        return self._names.index(name) if name in self._names else len(self._names)


def _parameter_names(function: Callable | None) -> list[str]:
    """Return the names of the parameters that a function takes by position, if it shows them."""
    try:
        parameters = inspect.signature(function).parameters.values()  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return []
    return [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
