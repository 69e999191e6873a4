"""The regression against the textbook's formulas, and against refitting."""

import numpy as np
import pytest
from pymatgen.core import Structure

from ce_groundstate.fitting.host import host_space
from ce_groundstate.fitting.regression import posterior_for, regress
from ce_groundstate.model.ordering import Ordering

FCC = [[0, 2, 2], [2, 0, 2], [2, 2, 0]]


def data(count, noise, species=("Cu", "Ag", "Au"), seed=0):
    host = Structure(FCC, [dict.fromkeys(species, 1 / len(species))], [[0, 0, 0]])
    _, space = host_space(host, [6, 4.1])
    rng = np.random.default_rng(seed)
    cell = ((5, 0, 0), (2, 4, 0), (1, 3, 3))
    shares = rng.dirichlet(np.ones(len(species)), count)
    X = space.correlations([Ordering(cell, rng.choice(len(x), 60, p=x)) for x in shares])
    truth = rng.normal(size=X.shape[1]) * 0.02 / np.maximum(space.spans / 2.8, 1) ** 4
    truth /= space.norms * 4.0 ** np.maximum(space.orders - 2, 0)
    return space, X, X @ truth + noise * rng.normal(size=count), truth


@pytest.mark.parametrize("count", [12, 200])
def test_the_posterior_is_the_textbooks(count):
    space, X, y, _ = data(count, 0.002)
    found = regress(space, X, y)
    precision = X.T @ X / found.noise**2 + np.diag(np.where(space.is_point, 0, found.widths**-2))
    covariance = np.linalg.inv(precision)
    assert found.mean == pytest.approx(covariance @ X.T @ y / found.noise**2, abs=1e-9)
    assert found.root @ found.root.T == pytest.approx(covariance, abs=1e-12)


@pytest.mark.parametrize("count", [12, 60])
def test_leaving_one_out_is_fitting_the_rest(count):
    space, X, y, _ = data(count, 0.002)
    found = regress(space, X, y)
    for n in range(10):
        rest = np.arange(count) != n
        without = posterior_for(space, X[rest], y[rest], found.widths, found.hyper)
        assert found.leave_one_out[n] == pytest.approx(y[n] - X[n] @ without.mean, abs=1e-9)
        width = np.hypot(np.linalg.norm(X[n] @ without.root), found.noise)
        assert found.leave_one_out_widths[n] == pytest.approx(width)


@pytest.mark.parametrize("noise", [1e-4, 0.002, 0.03])
def test_the_noise_is_found_and_the_truth_is_within_the_posterior(noise):
    space, X, y, truth = data(300, noise)
    found = regress(space, X, y)
    assert found.noise == pytest.approx(noise, rel=0.15)
    assert (abs(found.mean - truth) < 4 * np.linalg.norm(found.root, axis=1)).all()
    assert regress(space, X, y, found.hyper + 1).hyper == pytest.approx(found.hyper, abs=0.02)


def test_exact_energies_give_the_exact_ecis():
    space, X, y, truth = data(100, 0)
    assert regress(space, X, y).mean == pytest.approx(truth, abs=1e-7)


def test_the_zeros_of_all_electron_energies_change_no_interaction():
    space, X, y, _ = data(30, 0.002)
    zeros = np.array([-5e5, 2e5, 1e5])
    plain, total = regress(space, X, y), regress(space, X, y + X[:, :3] @ zeros)
    assert total.mean == pytest.approx(plain.mean + np.pad(zeros, (0, X.shape[1] - 3)), abs=1e-7)
    assert total.leave_one_out == pytest.approx(plain.leave_one_out, abs=1e-7)


def test_the_order_of_the_species_changes_no_prediction():
    space, X, y, _ = data(30, 0.002)
    rng, cell = np.random.default_rng(1), ((5, 0, 0), (2, 4, 0), (1, 3, 3))
    occupations = rng.integers(3, size=(30, 60))
    predictions = []
    for codes in ([0, 1, 2], [2, 0, 1]):
        X = space.correlations([Ordering(cell, np.take(codes, row)) for row in occupations])
        predictions.append(X[20:] @ regress(space, X[:20], y[:20]).mean)
    assert predictions[0] == pytest.approx(predictions[1], abs=1e-7)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_few_structures_are_met_and_leave_the_rest_open(count):
    space, X, y, _ = data(4, 0.002)
    found = regress(space, X[:count], y[:count])
    assert X[:count] @ found.mean == pytest.approx(y[:count], abs=1e-12)
    assert np.isnan(found.leave_one_out).all()
    assert (np.linalg.norm(X[3] @ found.root) > 0.5) == (count < 3)
