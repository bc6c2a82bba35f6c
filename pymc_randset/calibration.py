"""The public function that fits a model with simulators, from its first runs to its sets."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pymc as pm

from pymc_randset.common import Array, Seed
from pymc_randset.graph.precision import double_precision
from pymc_randset.inputs.arguments import as_count
from pymc_randset.model.rewriting import Rewriting
from pymc_randset.model.rows import read_terms
from pymc_randset.model.scope import require_own_labels
from pymc_randset.model.variables import select
from pymc_randset.refinement.over_sets import Sets
from pymc_randset.refinement.posterior import OfPosterior
from pymc_randset.refinement.search import refined
from pymc_randset.samplers.reporting.store import store_sets
from pymc_randset.sampling import (
    WHERE_THE_ANSWER_IS,
    posterior_sets,
    read_run_arguments,
    require_evidence,
)
from pymc_randset.simulators.operation import calls_of

#: PyMC's own default follows the number of cores, on which no result may depend.
_CHAINS = 4
#: The draws of each chain, as in PyMC.
_DRAWS = 1000


def calibrate(
    *,
    evidence: str = "rows",
    sets: int = 4000,
    method: str = "auto",
    model: pm.Model | None = None,
    var_names: str | Iterable[str] | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    **sample_arguments: Any,
) -> Any:
    """Fit a model that calls a `Simulator`, with as few of its runs as the answer needs.

    It chooses runs where the answer is decided, calls ``pm.sample``, and draws the posterior sets.
    Then it checks each emulator on fresh runs at the sets' own extremes, and goes on until that
    check passes or the simulator's `max_calls` are spent.

    Parameters
    ----------
    sets : int
        How many sets to draw.
    evidence, method, model, var_names, random_seed, progressbar
        As for `sample_posterior_sets`. With the same seed and `store`, an interrupted call goes on
        to the result that it would have reached.
    **sample_arguments
        For ``pm.sample``, such as ``draws`` or ``chains``.

    Returns
    -------
    InferenceData or DataTree
        As from ``pm.sample`` and `sample_posterior_sets`. It keeps the emulators, and `diagnose`
        and `plot_simulator` show their errors.

    Raises
    ------
    RunsNeeded
        If a simulator has no function, and the next runs are yours to make.

    Warns
    -----
    RandomSetWarning
        If an emulator failed its last check, or runs failed where the answer is decided; and as
        `sample_posterior_sets` does.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_randset as rs
    >>> solver = rs.Simulator(lambda k: np.array([1, 2]) / k, shape=2)
    >>> with pm.Model():
    ...     sag = solver(rs.RandomSetPrior("k", rs.Interval(0.1, 10)))
    ...     y = rs.IntervalCensored("y", pm.Normal.dist(sag, 0.1), lower=[1, 2], upper=[1.2, 2.2])
    ...     idata = rs.calibrate(draws=500, tune=300, random_seed=1, progressbar=False)
    >>> rs.diagnose(idata).ok, solver.calls < 50
    (True, True)
    """
    require_evidence(evidence, method)
    model, entropy = read_run_arguments(model, random_seed, None)
    sets = as_count(sets, "sets")
    _require_sample_arguments(sample_arguments)
    require_own_labels(model, model.basic_RVs)
    rewriting = Rewriting(model)
    graphs, structure = select(rewriting.variables, var_names), rewriting.structure()
    if not (nodes := calls_of(structure.model)):
        raise ValueError(
            "`model` has no reading or Deterministic that uses an rs.Simulator. Fit it with "
            "pm.sample and rs.sample_posterior_sets."
        )
    # What the set step would refuse must be known before any run is paid for.
    for_sets = Rewriting(model, evidence=evidence).structure()
    refusals = read_terms(for_sets.set_valued_terms, for_sets)[1]
    if refusals and evidence == "rows":
        raise ValueError(next(iter(refusals.values())))

    def fit(emulators: Mapping[str, Array], starts: dict[str, Array]) -> tuple[Any, Sets]:
        for name, packed in emulators.items():
            model[name].set_value(packed)
        idata = _sample(model, starts, entropy, progressbar, sample_arguments)
        names = [graph.name for graph in graphs]
        arguments = evidence, sets, method, model, names, entropy, progressbar
        return idata, posterior_sets(idata, *arguments, executor=None)

    with double_precision(), np.errstate(all="ignore"):
        question = OfPosterior(structure, nodes, graphs, fit, np.random.default_rng(entropy))
    (idata, result), verdict = refined(question, f"fit {evidence}", entropy, progressbar)
    verdict.add_to(result.drawn)
    idata = store_sets(idata, "posterior", *result, in_place=True)
    if progressbar:
        print(WHERE_THE_ANSWER_IS)
    return idata


def _require_sample_arguments(arguments: Mapping[str, Any]) -> None:
    """Raise for a keyword that belongs elsewhere, since ``pm.sample`` would only after the runs."""
    for name in ("executor", "max_calls", "store", "batch_size"):
        if name in arguments:
            raise TypeError(f"`{name}` is an argument of rs.Simulator. Pass it there.")
    if not arguments.get("return_inferencedata", True):
        raise ValueError("rs.calibrate returns inference data. Leave `return_inferencedata` out.")


def _sample(
    model: pm.Model,
    starts: dict[str, Array],
    entropy: int,
    progressbar: bool,
    arguments: Mapping[str, Any],
) -> Any:
    """Call ``pm.sample``, with its chains started at some of the points `starts`.

    Far from the answer an emulator is rough, and a chain that starts there may never leave.
    """
    chains = arguments.get("chains") or _CHAINS
    initvals = [
        {rv.name: starts[rv.name][k].astype(rv.dtype) for rv in model.free_RVs if rv.name in starts}
        for k in range(chains)
    ]
    usual: dict[str, Any] = {"draws": _DRAWS, "initvals": initvals, "progressbar": progressbar}
    arguments = usual | dict(arguments) | {"chains": chains}
    with warnings.catch_warnings():
        # An emulator is evaluated in NumPy, as Numba would point out at each call.
        warnings.filterwarnings("ignore", "Numba will use object mode")
        idata = pm.sample(model=model, random_seed=entropy, **arguments)
    # On Ctrl-C, pm.sample returns the draws that it has, and does not raise.
    sizes = idata["posterior"].sizes
    if sizes["chain"] * sizes["draw"] < chains * arguments["draws"]:
        raise KeyboardInterrupt
    return idata
