"""Measure how the error of the discrete method falls as the pilot draws grow in number.

The discrete method of Hoang and Matthies (2018) represents each set by the pilot draws that lie in
it, so it errs inward. The study runs it on subsamples of the pilot draws, and compares the support
function of its selection expectation with that of the stored sets. A support mostly reflects where
the sets lie, and can hide a large error in their width, so that error is reported too. See "Why not
the paper's algorithm" in ``docs/explanation/method.md``.
"""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_randset.common import RandomSetWarning, Seed, warn
from pymc_randset.inputs.arguments import as_count, as_names
from pymc_randset.results import storage
from pymc_randset.results.findings import Algorithm
from pymc_randset.sampling import sample_posterior_sets
from pymc_randset.stats.joint import selection_expectation
from pymc_randset.stats.marginal import components


def convergence_study(
    idata: Any,
    var_names: str | Iterable[str] | None = None,
    *,
    sizes: Sequence[int] = (125, 250, 500, 1000, 2000),
    repeats: int = 10,
    directions: Any = None,
    model: pm.Model | None = None,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Measure the error of ``method="discrete"`` against the number of pilot draws.

    The pilot draws are the draws of ``pm.sample``. Each repeat runs ``method="discrete"`` on a
    random part of them, and compares its selection expectation with that of the stored posterior
    sets. Those should come from ``method="vertex"``; the errors include the Monte Carlo error of
    both.

    Parameters
    ----------
    idata : InferenceData or DataTree
        With posterior sets.
    var_names : str or list of str, optional
        The variables that span the space; by default the set-valued parameters.
    sizes : sequence of int
        The numbers of pilot draws to try, at most as many as `idata` has.
    repeats : int
        Runs for each size.
    directions : array_like of shape (directions, components), optional
        By default the axes and the main diagonal, both ways.
    model, random_seed
        As for `sample_posterior_sets`.

    Returns
    -------
    xarray.Dataset
        By ``size`` and ``direction``: the support function's ``rmse``; ``support_error``, which
        is that over the largest absolute support; and ``width_error``, the root mean square
        relative error of the width between opposite supports.

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model() as model:
    ...     x = rs.RandomSetPrior("x", rs.Interval(-5, 5))
    ...     y = rs.IntervalCensored("y", pm.Normal.dist(x, 1), lower=[0, 1], upper=[1, 2])
    ...     idata = rs.sample_posterior_sets(pm.sample(progressbar=False), progressbar=False)
    ...     study = rs.convergence_study(idata, sizes=[20, 80], repeats=2)
    >>> study["width_error"].dims
    ('size', 'direction')
    """
    stored, rng = storage.load(idata, "posterior"), np.random.default_rng(random_seed)
    if stored.evidence != "rows":
        raise ValueError(
            "The discrete approximation is one of row evidence, and these sets come from the "
            "likelihood. Draw them with evidence='rows'."
        )
    names = stored.set_valued if var_names is None else as_names(var_names)
    posterior = storage.groups_of(idata)["posterior"]
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    repeats = as_count(repeats, "repeats")
    if max(as_count(size, "sizes") for size in sizes) > count:
        raise ValueError(
            f"`sizes` goes up to {max(sizes):,}, but `idata` has {count:,} draws. Take more in "
            "pm.sample."
        )
    if stored.algorithm is Algorithm.DISCRETE:
        warn(
            "The stored sets come from method='discrete' and are too narrow themselves, so these "
            "errors are too small. Draw them with method='vertex'."
        )
    if directions is None:
        d = len(components(stored, names))
        half = np.unique(np.vstack([np.eye(d), np.full(d, d**-0.5)]), axis=0)[::-1]
        directions = np.vstack([half, 0 - half])
    reference = selection_expectation(idata, names, directions, model=model)
    # A width is the sum of two opposite supports, so each direction needs its opposite.
    both = np.vstack([reference["directions"], -reference["directions"]])

    def supports(result: Any) -> np.ndarray:
        """Return the supports along the directions and against them: (2, directions)."""
        expectation = selection_expectation(result, names, both, model=model)
        return expectation["support"].values.reshape(2, -1)

    def thinned(size: int) -> np.ndarray:
        """Return the discrete method's supports from `size` random pilot draws, as one chain."""
        chain, draw = np.divmod(rng.choice(count, size, replace=False), posterior.sizes["draw"])
        part = posterior.drop_vars(["chain", "draw"], errors="ignore").isel(
            chain=xr.Variable("kept", chain), draw=xr.Variable("kept", draw)
        )
        pilot = storage.container(
            {"posterior": part.rename(kept="draw").expand_dims("chain")}, idata
        )
        # These runs would warn that they are too narrow, which is what is being measured.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RandomSetWarning)
            return supports(
                sample_posterior_sets(
                    pilot,
                    method="discrete",
                    model=model,
                    var_names=names,
                    random_seed=rng,
                    progressbar=False,
                )
            )

    truth = supports(idata)
    # (sizes, repeats, 2, directions)
    approximate = np.array([[thinned(size) for _ in range(repeats)] for size in sizes])
    rmse = np.sqrt(((approximate - truth)[:, :, 0] ** 2).mean(1))
    errors = {
        "rmse": rmse,
        "support_error": rmse / np.abs(truth).max(),
        "width_error": np.sqrt(((approximate.sum(2) / truth.sum(0) - 1) ** 2).mean(1)),
    }
    return (
        reference[["support", "directions"]]
        .assign({name: (("size", "direction"), v) for name, v in errors.items()})
        .assign_coords(size=list(sizes))
    )
