"""Show that a change to the code leaves seeded results, and their cost, as they were.

Usage: python benchmarks/seeded.py FOLDER [case ...]

The first run records each case in FOLDER, and later runs compare with that record. Between them
the cases reach every algorithm. Moving or renaming code must leave them all the same. A change to
the order in which random numbers are used will not, and must be checked against the tests' oracles.
"""

import logging
import pickle
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import problems
import pymc as pm
import pytensor.tensor as pt
import support
from pytensor.compile.ops import wrap_py
from timing import QUIET, show

import pymc_randset as rs
from pymc_randset.execution.counts import counting

REFERENCES, RARE = problems.cases.REFERENCES, problems.cases.RARE
normal = pm.Normal.dist


def exact_rows():
    time = np.linspace(0.2, 3, 12)
    data = np.random.default_rng(0).normal(2 * np.exp(-0.7 * time), 0.1)
    with pm.Model() as model:
        start, rate = (rs.RandomSetPrior(name, rs.Interval(0, 4)) for name in ("start", "rate"))
        pm.Normal("y", start * pt.exp(-rate * time), pm.HalfNormal("noise", 0.3), observed=data)
    return model


def gross_error():
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(-50, 50))
        lower = np.array([0.1, -0.4, 0.3, 0.0, -0.2, 0.5, -0.1, 30.0])
        rs.IntervalCensored(
            "y", normal(x, pm.HalfNormal("noise", 20)), lower=lower, upper=lower + 1
        )
    return model


def experts_and_noise():
    experts = rs.MassFunction([(0, 1), (0.5, 3), (2, 2)], [0.3, 0.5, 0.2])
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", experts)
        z = rs.RandomSetPrior("z", rs.PBox(normal(0, 1), normal(0.5, 1)))
        pm.Deterministic("product", x * z)
        lower = np.array([0.0, 1, 1, 2, 0.5, 1.5])
        mean = x + z * np.linspace(-1, 1, 6)
        rs.IntervalCensored("y", normal(mean, pm.HalfNormal("noise")), lower=lower, upper=lower + 1)
    return model


def unions():
    prior = rs.MassFunction([{(-2, -1), (1, 2)}, (0, 3)], [0.6, 0.4])
    return problems.cases.one_parameter(prior, lambda x: normal(x, 2), [(0, 1), (-1, 0)])


def black_box():
    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dvector])
    def solver(x):
        return np.array([x, x + x**3 / 10])

    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(-3, 3))
        response = pm.Deterministic("response", pt.specify_shape(solver(x), (2,)))
        rs.IntervalCensored("y", normal(response, 1), lower=[0, 0.5], upper=[1, 1.5])
    return model


def precise():
    with pm.Model() as model:
        rs.IntervalCensored("y", normal(pm.Normal("x"), 1), lower=[0, 1], upper=[1, 2])
    return model


def fit(model, idata, draws=400, **options):
    return rs.sample_posterior_sets(idata, model=model, draws=draws, **QUIET, **options)


def prior(model, idata):
    return rs.sample_prior_sets(400, model=model, **QUIET)


def prediction(model, idata):
    return rs.sample_predictive_sets(fit(model, idata), model=model, **QUIET)


def joint_event(model, idata, **options):
    result = fit(model, idata, **options)
    return rs.event_probability(result, lambda E, q: np.vectorize(np.sin)(q / E) - 0.9, model=model)


def rare(event, model, idata, **options):
    result = fit(model, idata, **options) if model.observed_RVs else None
    return rs.rare_event_probability(result, event, model=model, rtol=0.5, **QUIET)


def rare_case(name, **options):
    return RARE[name].model, partial(rare, RARE[name].event, **options)


LIKELIHOOD = {"evidence": "likelihood"}
#: For each case: what builds the model, and what is asked of it and of the draws that guide it.
CASES = {
    "chains, linear": (lambda: problems.linear(4, 40)[0], fit),
    "chains, truss": (REFERENCES["truss"].build, fit),
    "chains, experts": (experts_and_noise, fit),
    "chains, unions": (unions, fit),
    "chains, two modes": (REFERENCES["square"].build, partial(fit, method="vertex")),
    "chains, black box": (black_box, partial(fit, method="vertex", draws=200)),
    "rejection": (lambda: problems.three_lifetimes()[0], fit),
    "points": (exact_rows, partial(fit, draws=1000)),
    "precise priors": (precise, fit),
    "gross error": (gross_error, fit),
    "discrete": (REFERENCES["narrow"].build, partial(fit, method="discrete")),
    "every fallback": (REFERENCES["square"].build, fit),
    "discrete, black box": (black_box, fit),
    "likelihood, truss": (REFERENCES["truss"].build, partial(fit, **LIKELIHOOD)),
    "likelihood, experts": (experts_and_noise, partial(fit, **LIKELIHOOD)),
    "likelihood, two modes": (REFERENCES["square"].build, partial(fit, **LIKELIHOOD)),
    "prior sets": (experts_and_noise, prior),
    "prediction": (REFERENCES["truss"].build, prediction),
    "joint event": (REFERENCES["truss"].build, joint_event),
    "joint event, likelihood": (REFERENCES["truss"].build, partial(joint_event, **LIKELIHOOD)),
    "rare, priors": rare_case("two p-boxes"),
    "rare, chains": rare_case("3 in 50"),
    "rare, likelihood": rare_case("3 in 50", **LIKELIHOOD),
    "rare, experts": (experts_and_noise, partial(rare, lambda x, z: x + z - 4)),
    "rare, points": (exact_rows, partial(rare, lambda rate: rate - 1.3, draws=1000)),
}


def numbers(result):
    """Return all the arrays of a result, by name."""
    if hasattr(result, "mcse"):
        return {"bounds": result.values, "mcse": result.mcse.values}
    groups = support.storage.groups_of(result).items()
    return {
        f"{group}/{name}": values.values
        for group, dataset in groups
        for name, values in dataset.items()
        if "_sets" in group and not group.endswith("_model")
    }


def kept(path, compute):
    """Return what is saved at `path`, after computing and saving it if need be."""
    if not path.exists():
        path.write_bytes(pickle.dumps(compute()))
    return pickle.loads(path.read_bytes())


def difference(then, now):
    """Say whether two results are the same, or else by how much their bounds differ."""
    if then.keys() == now.keys() and all(np.array_equal(now[k], then[k], True) for k in then):
        return "same"
    bounds = [key for key in then if key == "bounds" or "_sets/" in key]
    shares = [np.abs(now[k] - then[k]).max() / np.abs(then[k]).max() for k in bounds]
    return f"differ by {max(shares):.0e}"


def row(folder, name):
    build, ask = CASES[name]
    model = build()
    idata = kept(folder / f"{name}.draws", lambda: support.pilot_draws(model))
    start = time.process_time()
    with counting() as counts, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rs.RandomSetWarning)
        result = ask(model, idata)
    now = {
        "numbers": numbers(result),
        "warnings": sum(issubclass(w.category, rs.RandomSetWarning) for w in caught),
        "calls": counts["black_box"] or counts["points"],
        "seconds": time.process_time() - start,
    }
    then = kept(folder / f"{name}.result", lambda: now)
    return {
        "Case": name,
        "Algorithm": "" if hasattr(result, "mcse") else algorithm_of(result),
        "Numbers": difference(then["numbers"], now["numbers"]),
        "Warnings": f"{then['warnings']} to {now['warnings']}",
        "Model calls": f"{then['calls']:,} to {now['calls']:,}",
        "CPU seconds": f"{then['seconds']:.2f} to {now['seconds']:.2f}",
    }


def algorithm_of(result):
    groups = support.storage.groups_of(result)
    return groups.get("posterior_sets", groups.get("prior_sets")).attrs["algorithm"]


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    chosen = [name for name in CASES if name.startswith(tuple(sys.argv[2:]) or "")]
    show("Seeded results, then and now", [row(folder, name) for name in chosen])
