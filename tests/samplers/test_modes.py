"""A mode that every pilot draw missed must warn, whichever variables it differs in."""

import re
import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import as_idata, assert_mean, ends, fit

import pymc_randset as rs
from pymc_randset.model.rewriting import Rewriting
from pymc_randset.results import storage
from pymc_randset.samplers.likelihood import sampler as likelihood
from pymc_randset.samplers.modes import find_modes, no_modes

I, DRAWS = rs.Interval, 1000  # noqa: E741


def read(mean, lower, upper, sigma):
    rs.IntervalCensored("y", pm.Normal.dist(mean, sigma), lower=[lower], upper=[upper])


def mirrored(rng):
    """The readings allow t near -2.6 as well."""
    read(abs(pm.Normal("t", 0, 100)) + rs.RandomSetPrior("x", I(0, 0.5)), 2.7, 3, 0.2)
    x = rng.uniform(0, 0.5, DRAWS)
    return {"x": x, "t": rng.normal(2.85 - x, 0.22)}


def angle(rng):
    t = pm.Uniform("t", 0, 2 * np.pi)
    read(rs.RandomSetPrior("x", I(0.9, 1.1)) * pt.cos(t), 0, 0.1, 0.05)
    return {"x": rng.uniform(0.9, 1.1, DRAWS), "t": rng.normal(1.52, 0.058, DRAWS)}


def biased(bias, rng):
    """Read x with a bias, of which the pilot draws know only the component at zero."""
    read(rs.RandomSetPrior("x", I(-20, 20)) + bias, 0, 1, 0.5)
    t = rng.normal(0, 0.4, DRAWS)
    return {"x": rng.normal(0.5 - t, 0.58), "t": t}


def mixture(rng):
    return biased(pm.NormalMixture("t", [0.97, 0.03], [0, 15], [0.4, 0.02]), rng)


def low_and_broad(rng):
    draws = biased(pm.Normal("t", 0, 0.4), rng)
    pm.NormalMixture("u", [0.8, 0.2], [0, 60], [0.001, 10])
    return draws | {"u": rng.normal(0, 0.001, DRAWS)}


def flag(rng):
    draws = biased(pm.Normal("t", 6 * pm.Bernoulli("c", 0.2), 0.4), rng)
    return draws | {"c": np.zeros(DRAWS, int)}


def within_a_step(rng):
    """The pilot draws stay in the lighter component, and a few sets stray to the other."""
    t = pm.NormalMixture("t", [0.8, 0.2], [0, 3], [0.05, 0.5])
    read(rs.RandomSetPrior("x", I(-20, 20)) + t, 0, 1, 0.5)
    t = rng.normal(3, 0.5, DRAWS)
    return {"x": rng.normal(0.5 - t, 0.58), "t": t}


def stuck_flag(rng):
    read(rs.RandomSetPrior("x", I(-20, 20)) + 6 * pm.Bernoulli("c", 0.2), 0, 1, 0.5)
    return {"x": rng.normal(0.5, 0.58, DRAWS), "c": np.zeros(DRAWS, int)}


def rare_focal_set(rng):
    """The readings favour two focal sets alike, and the priors all but rule out both."""
    focal = rs.MassFunction([(-3, -2.9), (2.9, 3), (-1, 1)], [0.001, 0.001, 0.998])
    read(rs.RandomSetPrior("x", focal) ** 2 + pm.Normal("t", 0, 0.01), 8, 9, 0.5)
    return {"x": rng.uniform(2.9, 3, DRAWS), "t": rng.normal(0, 0.01, DRAWS)}


def among_many(rng):
    pm.Normal("others", shape=30)
    draws = biased(pm.NormalMixture("t", [0.8, 0.2], [0, 6], 0.4), rng)
    return draws | {"others": rng.normal(size=(DRAWS, 30))}


def beside_an_improper_prior(rng):
    pm.Normal("gauge", pm.Flat("u"), 0.4, observed=0.0)
    return mixture(rng) | {"u": rng.normal(0, 0.4, DRAWS)}


def beside_a_density(rng):
    pm.CustomDist("u", logp=lambda value: -(value**2) / 2)
    return mixture(rng) | {"u": rng.normal(size=DRAWS)}


def about_an_improper_prior(rng):
    pm.Normal("gauge", centre := pm.Flat("u"), 0.01, observed=0.0)
    bias = pm.NormalMixture("t", [0.9, 0.1], centre + np.array([0, 15]), [0.4, 0.02])
    return biased(bias, rng) | {"u": rng.normal(0, 0.01, DRAWS)}


def all_precise(rng):
    read(abs(pm.Normal("t", 0, 2)), 2.7, 3, 0.2)
    return {"t": rng.normal(2.82, 0.22, DRAWS)}


MISSED = [mirrored, angle, mixture, low_and_broad, flag, within_a_step]
MISSED += [rare_focal_set, among_many, all_precise]


def messages(build, evidence, **options):
    with pm.Model() as model:
        draws = build(np.random.default_rng(0))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rs.RandomSetWarning)
        idata = fit(model, as_idata(**draws), draws=DRAWS, evidence=evidence, **options)
    return idata, " ".join(str(warning.message) for warning in caught)


@pytest.mark.slow
@pytest.mark.parametrize("evidence", ["rows", "likelihood"])
@pytest.mark.parametrize("build", MISSED)
def test_a_missed_mode_warns(build, evidence):
    idata, text = messages(build, evidence)
    # Where many sets cross to the mode, it is the check of their mixing that fails.
    assert re.search("separate mode|several modes|sets mixed poorly", text)
    assert not rs.diagnose(idata).ok


@pytest.mark.slow
@pytest.mark.parametrize(
    "build", [beside_an_improper_prior, beside_a_density, about_an_improper_prior]
)
def test_a_prior_that_cannot_be_drawn_hides_no_mode_of_the_others(build):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        pilot = as_idata(**build(rng))
    fitted = Rewriting(model).fit(storage.groups_of(pilot), rng, "rows")
    with np.errstate(all="ignore"):
        modes = find_modes(fitted, rng)
    assert modes.z[0, fitted.coordinates.names.index("t")] == pytest.approx(15, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("evidence", ["rows", "likelihood"])
def test_a_flag_that_the_sets_switch_freely_is_weighed_rightly_with_no_warning(evidence):
    idata, text = messages(stuck_flag, evidence)
    assert not text
    assert_mean(ends(idata, "c"), 0.2)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("sigma", [0.05, 0.15, 0.3])
def test_the_search_does_not_slide_back_from_a_component_of_the_prior(sigma, seed):
    """At the far component the readings fit only once x has moved by 3."""
    rng = np.random.default_rng(seed)
    with pm.Model() as model:
        bias = pm.NormalMixture("t", [0.7, 0.3], [0, 3], sigma)
        noisy = pm.Normal.dist(rs.RandomSetPrior("x", I(1.5, 5.5)) + bias, 0.7)
        rs.IntervalCensored("y", noisy, lower=[4, 5, 4], upper=[5, 6, 6])
    pilot = as_idata(x=rng.normal(4.8, 0.4, DRAWS).clip(1.5, 5.5), t=rng.normal(0, sigma, DRAWS))
    with np.errstate(all="ignore"):
        modes = find_modes(Rewriting(model).fit(storage.groups_of(pilot), rng, "rows"), rng)
    assert modes.z[0, 1] == pytest.approx(3, abs=3 * sigma)


@pytest.mark.slow
def test_a_prediction_that_draws_the_sets_again_keeps_the_fits_audit(monkeypatch):
    with pm.Model() as model:
        pilot = as_idata(**mirrored(np.random.default_rng(0)))
        with pytest.warns(rs.RandomSetWarning, match="separate mode"):
            idata = fit(model, pilot, draws=DRAWS, evidence="likelihood")
        pm.Deterministic("noisy", model["x"] + pm.Normal("e"))
        monkeypatch.setattr(likelihood, "find_modes", lambda fit, _: no_modes(fit.pilot.shape[1]))
        with pytest.warns(rs.RandomSetWarning, match="separate mode"):
            rs.sample_predictive_sets(idata, "noisy", progressbar=False)


def funnel(rng):
    """The neck is higher than any pilot draw, and is no other mode."""
    tau = rng.lognormal(0, 0.6, DRAWS)
    effects = pm.Normal("effects", 0, pm.LogNormal("tau", 0, 0.6), shape=8)
    draws = biased(pm.Normal("t", 0, 0.4) + 0 * effects.sum(), rng)
    return draws | {"tau": tau, "effects": rng.normal(0, tau[:, None], (DRAWS, 8))}


def undefined_far_away(rng):
    pm.Normal("gauge", s := pm.Normal("s", 0, 10), 0.1, observed=9.0)
    draws = biased(pm.Normal("t", 0, 0.4) + 0.01 * pt.sqrt(s), rng)
    return draws | {"s": rng.normal(9, 0.1, DRAWS)}


def improper(rng):
    pm.Normal("gauge", bias := pm.Flat("t"), 0.4, observed=0.0)
    return biased(bias, rng)


@pytest.mark.slow
@pytest.mark.parametrize("build", [funnel, undefined_far_away, improper])
def test_a_posterior_with_one_mode_passes_the_audit(build):
    assert rs.diagnose(messages(build, "rows")[0]).findings["audit"][0]


@pytest.mark.slow
@pytest.mark.parametrize("evidence", ["rows", "likelihood"])
@pytest.mark.parametrize("shape", ["absolute", "product"])
def test_a_combined_pbox_warns_though_the_pilot_draws_stay_in_one_piece(shape, evidence):
    def build(rng):
        box = rs.PBox(stats.norm(-0.3, 1.5), stats.norm(0.3, 1.5))
        x = rs.RandomSetPrior("x", rs.combine(box, I(-6, 6), rule="mixture"))
        draws = {"x": rng.normal(2.5, 0.33, DRAWS)}
        if shape == "absolute":
            read(abs(x), 2.2, 2.8, 0.3)
            return draws
        read(x * rs.RandomSetPrior("k", I(-1, 1)), 2.2, 2.8, 0.3)
        k = rng.uniform(0.5, 1, DRAWS)
        return {"x": draws["x"] / k.clip(0.6), "k": k}

    assert "does not keep how the two ends" in messages(build, evidence)[1]
