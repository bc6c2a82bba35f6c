"""The Gaussian process against scikit-learn, and its gradients against finite differences."""

import numpy as np
import pytest
from scipy import optimize
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from pymc_randset.simulators.emulator import Emulator, Kernel
from pymc_randset.simulators.gaussian_process import (
    Choice,
    GaussianProcess,
    Training,
    chosen,
    negative_log_likelihood,
)

LENGTHS, SHIFTS, SIGNAL, PLANE, NOISE = [0.4, 0.9], [0.05, 2.0], 1.3, 0.7, 0.01
LOGS = np.log([*LENGTHS, *SHIFTS, SIGNAL, PLANE, NOISE, 0.02])
BOX, ALL_VARY = np.array([[0.1, -2.0], [5.0, 3.0]]), np.full(2, np.nan)
THEIRS = {
    Kernel.SQUARED_EXPONENTIAL: kernels.RBF(LENGTHS),
    Kernel.MATERN_52: kernels.Matern(LENGTHS, nu=2.5),
    Kernel.MATERN_32: kernels.Matern(LENGTHS, nu=1.5),
}


def points(count, seed):
    return np.random.default_rng(seed).uniform(*BOX, (count, 2))


def response(x):
    return np.column_stack([np.sin(x[:, 1]) + np.log(x[:, 0]), -np.exp(x[:, 1]) / x[:, 0]])


def process(kernel, takes_logs=False):
    x = points(25, 0)
    return GaussianProcess(
        Training(x, response(x), BOX), Choice(kernel, takes_logs, LOGS, 25), ALL_VARY
    )


@pytest.mark.parametrize("kernel", Kernel)
def test_mean_deviation_and_likelihood_are_scikit_learns(kernel):
    ours, x, new = process(kernel), points(25, 0), points(40, 1)
    y = response(x)
    covariance = SIGNAL**2 * THEIRS[kernel] + PLANE**2 * kernels.DotProduct(1.0)
    theirs = GaussianProcessRegressor(covariance, alpha=NOISE**2, optimizer=None, normalize_y=True)
    mean, sd = theirs.fit(ours.unit(x), y).predict(ours.unit(new), return_std=True)
    assert ours.emulator(new) == pytest.approx(mean, abs=1e-4)
    assert ours.deviations(new)[:, None] * y.std(0) == pytest.approx(sd, rel=1e-4)
    standard = (y - y.mean(0)) / y.std(0)
    cost = negative_log_likelihood(LOGS, kernel, x, BOX, standard, np.zeros(25))[0]
    constant = y.size * np.log(2 * np.pi) / 2
    assert -cost - constant == pytest.approx(theirs.log_marginal_likelihood_value_, rel=1e-5)


@pytest.mark.parametrize("kernel", Kernel)
def test_the_likelihoods_gradient(kernel):
    x, remoteness = points(25, 0), np.linspace(0, 2, 25)

    def cost(logs):
        return negative_log_likelihood(logs, kernel, x, BOX, np.tanh(response(x)), remoteness)

    differences = optimize.approx_fprime(LOGS, lambda logs: cost(logs)[0], 1e-6)
    assert cost(LOGS)[1] == pytest.approx(differences, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("takes_logs", [False, True])
@pytest.mark.parametrize("kernel", Kernel)
def test_an_unpacked_emulators_gradient(kernel, takes_logs):
    emulator = Emulator.unpacked(process(kernel, takes_logs).emulator.packed())
    assert emulator.signs.tolist() == [0, -1 * takes_logs]
    x, cotangent = points(1, 2), np.array([0.3, -2.0])
    differences = optimize.approx_fprime(x[0], lambda at: emulator(at[None])[0] @ cotangent, 1e-7)
    gradient = emulator.gradient(x, emulator(x), cotangent[None])
    assert gradient[0] == pytest.approx(differences, rel=1e-4)


def test_a_power_law_over_six_decades_is_learnt_from_a_dozen_runs():
    rng, box = np.random.default_rng(0), np.array([[1e-3, 1.0], [1e3, 2.0]])
    x, new = (np.exp(rng.uniform(*np.log(box), (count, 2))) for count in (12, 200))
    training = Training(x, x[:, 1:] / x[:, :1] ** 3, box)
    emulator = GaussianProcess(training, chosen(training, None), ALL_VARY).emulator
    assert emulator(new) == pytest.approx(new[:, 1:] / new[:, :1] ** 3, rel=0.02)


def test_each_pick_is_the_most_uncertain_point_given_the_picks_before_it():
    x, candidates = points(25, 0), points(60, 3)
    for pick in process(Kernel.MATERN_52).most_uncertain(candidates, np.ones(60), 5):
        choice = Choice(Kernel.MATERN_52, False, LOGS, len(x))
        refitted = GaussianProcess(Training(x, response(x), BOX), choice, ALL_VARY)
        assert pick == refitted.deviations(candidates).argmax()
        x = np.vstack([x, candidates[pick]])
