"""What a user's function is given, and what it may do with it."""

import numpy as np
import pymc as pm
import pytest

import pymc_randset as rs

M, I = rs.MassFunction, rs.Interval  # noqa: E741


def prior_sets(draws=400):
    return rs.sample_prior_sets(draws, random_seed=1, progressbar=False)


@pytest.fixture(scope="module")
def soils():
    with pm.Model(coords={"site": ["a", "b", "c"]}) as model:
        sets = [M([{"clay"}, {"sand"}], [0.5, 0.5]), M([{"sand"}], [1.0]), M([{"rock", "sand"}], [1])]
        rs.RandomSetPrior("x", sets, dims="site")
        rs.RandomSetPrior("z", I(0, 1))
        return model, prior_sets()


@pytest.mark.parametrize("hide", [lambda x: x, np.asarray], ids=["traced", "untraced"])
def test_each_set_of_a_list_keeps_its_own_labels(soils, hide):
    model, idata = soils
    for given in (model, None):
        for place, label, right in [(1, "sand", [1, 1]), (1, "clay", [0, 0]), (2, "rock", [0, 1])]:
            found = rs.event_probability(
                idata,
                lambda x, z, k=place, v=label: np.where(hide(x)[:, k] == v, z + 1, -z - 1),
                group="prior",
                model=given,
            )
            assert found.values.tolist() == right


def test_labels_follow_a_selection(soils):
    idata = soils[1].sel(site=["b", "a"])
    found = rs.event_probability(idata, lambda x: x[:, 0] == "sand", group="prior")
    assert found.values.tolist() == [1, 1]
