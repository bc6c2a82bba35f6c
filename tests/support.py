"""Pilot draws that need no compiling, and comparisons within Monte Carlo error."""

import arviz as az
import numpy as np
import xarray as xr

import pymc_randset as rs
from pymc_randset.graph.batch import BatchFunction, shape_of
from pymc_randset.model.structure import unflatten
from pymc_randset.results import storage

#: A right sampler fails one comparison in 150,000 at this many standard errors.
SIGMAS = 4.5


def as_idata(**draws):
    """Return inference data with these draws, split into four chains."""
    variables = {
        name: (
            ("chain", "draw", *[f"{name}_dim_{k}" for k in range(np.ndim(v) - 1)]),
            np.reshape(v, (4, -1, *np.shape(v)[1:])),
        )
        for name, v in draws.items()
    }
    return storage.container({"posterior": xr.Dataset(variables)}, None)


def pilot_draws(model, draws=4000, seed=0, walkers=200):
    """Sample the model's own logp by tempering and Metropolis.

    ``pm.sample`` would compile each model for half a minute; test_workflow.py uses it for real.
    """
    rng, values = np.random.default_rng(seed), model.value_vars
    shapes = [shape_of(rv) for rv in model.free_RVs]
    logp = BatchFunction(values, [model.logp()])

    def log_ratio(z):
        with np.errstate(all="ignore"):
            return (
                np.nan_to_num(logp(*unflatten(z, shapes))[0], nan=-1e300, neginf=-1e300)
                + (z**2).sum(1) / 2
            )

    def move(z, now, power):
        pairs = z[rng.integers(walkers, size=(2, walkers))]
        trial = z + (pairs[0] - pairs[1]) * rng.choice([0.1, 0.6, 1.2], (walkers, 1)) / np.sqrt(
            z.shape[1]
        )
        then = log_ratio(trial)
        keep = (
            np.log(rng.random(walkers))
            < power * (then - now) - ((trial**2).sum(1) - (z**2).sum(1)) / 2
        )
        return np.where(keep[:, None], trial, z), np.where(keep, then, now)

    z = rng.standard_normal((walkers, sum(int(np.prod(s)) for s in shapes)))
    now, power, kept = log_ratio(z), 0.0, []
    while power < 1:
        step = min(1 - power, 1 / max(now.max() - np.median(now), 1e-9))
        weights = np.exp(step * (now - now.max()))
        chosen, power = rng.choice(walkers, walkers, p=weights / weights.sum()), power + step
        z, now = z[chosen], now[chosen]
        for _ in range(4 + 2 * z.shape[1]):
            z, now = move(z, now, power)
    for _ in range(draws // walkers):
        for _ in range(6 + 2 * z.shape[1]):
            z, now = move(z, now, 1.0)
        kept.append(z)
    named = model.free_RVs + model.deterministics
    points = unflatten(np.concatenate(kept), shapes)
    found = BatchFunction(values, model.replace_rvs_by_values(named))(*points)
    return as_idata(**{v.name: f for v, f in zip(named, found, strict=True) if len(f) > 1})


def fit(model, idata=None, **options):
    options = {"random_seed": 1, "progressbar": False, **options}
    return rs.sample_posterior_sets(
        pilot_draws(model) if idata is None else idata, model=model, **options
    )


def prior_sets(model, **options):
    return rs.sample_prior_sets(model=model, **{"random_seed": 1, "progressbar": False, **options})


def rare(model, event, idata=None, **options):
    options = {"random_seed": 1, "progressbar": False, **options}
    return rs.rare_event_probability(idata, event, model=model, **options)


def failure(model, event, over, idata=None, **options):
    options = {"random_seed": 1, "progressbar": False, **options}
    return rs.failure_probability(idata, event, over=over, model=model, **options)


def assert_rare(found, expected, rtol=0.2):
    """Assert each bound within its own error, and that within `rtol`; 0 needs a small limit."""
    for value, error, limit, truth in zip(
        found.values, found.mcse.values, found.upper_limit.values, expected, strict=True
    ):
        if truth:
            assert 0 < error <= rtol * value, f"{value} ± {error} should be {truth}"
            assert abs(np.log(value / truth)) <= SIGMAS * error / value, f"{value} is not {truth}"
        else:
            assert value == 0 and 0 < limit < found.values[1]


def ends(idata, name, group="posterior"):
    return idata[f"{group}_sets"][name].values


def error_of_mean(values):
    """Return the standard error of the mean of (chain, draw, ...), by ArviZ's effective size."""
    table = np.reshape(values, (*values.shape[:2], -1)).astype(float)
    sizes = [az.ess(c, method="mean") if np.ptp(c) else c.size for c in np.moveaxis(table, -1, 0)]
    return (table.std((0, 1)) / np.sqrt(sizes)).reshape(values.shape[2:])


def assert_mean(values, expected, error=0.0):
    """Assert that draws (chain, draw, ...) have this mean, itself known to within `error`."""
    found, allowed = values.mean((0, 1)), SIGMAS * np.hypot(error_of_mean(values), error) + 1e-9
    assert np.all(np.abs(found - expected) <= allowed), f"{found} is not {expected} ± {allowed}"


def assert_same_mean(values, others):
    """Compare with other draws, which are (chain, draw, ...) too."""
    assert_mean(values, others.mean((0, 1)), error_of_mean(others))


def moments(bounds):
    """Return each set's ends, width and their squares; the ends' noise would hide the width."""
    both = np.concatenate([bounds, np.diff(bounds)], axis=-1)
    return np.concatenate([both, both**2], axis=-1)


def assert_same_sets(bounds, others):
    centre = others.mean((0, 1, -1))[..., None]
    assert_same_mean(moments(bounds - centre), moments(others - centre))
