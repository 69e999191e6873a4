"""Models from samples of a fit's ECIs, against the predictions of the fit's own program."""

import json
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk

import ce_groundstate as cg
from tests.adapters.crystals import FCC, crystal

CASM = json.loads(
    (Path(__file__).parents[1] / "adapters" / "data" / "casm" / "binary.json").read_text()
)


@pytest.fixture
def casm(tmp_path):
    """A fit that uses two of its basis set's five functions."""
    (tmp_path / "basis.json").write_text(json.dumps(CASM["basis"]))
    (tmp_path / "eci.json").write_text(json.dumps([[0, 0.5], [2, 0.25]]))
    return tmp_path


def test_icet_with_trainstations_ensemble(tmp_path):
    icet = pytest.importorskip("icet")
    trainstation = pytest.importorskip("trainstation")
    generator = np.random.default_rng(0)
    space = icet.ClusterSpace(bulk("Cu", a=4), [4.1, 2.9], ["Cu", "Au"])
    data = generator.normal(size=(30, len(space))), generator.normal(size=30)
    optimizer = trainstation.EnsembleOptimizer(data, ensemble_size=3)
    optimizer.train()
    fit = icet.ClusterExpansion(space, optimizer.parameters)
    fit.write(str(tmp_path / "fit.ce"))
    atoms = bulk("Cu", a=4).repeat((3, 2, 1))
    atoms.symbols[[0, 3]] = "Au"
    expected = np.array(optimizer.parameters_splits) @ space.get_cluster_vector(atoms)
    for source in (fit, tmp_path / "fit.ce"):
        models = cg.sample_fits(source, optimizer.parameters_splits)
        assert [model.energy(atoms) for model in models] == pytest.approx(expected)
    (doubled,) = cg.sample_fits(fit, optimizer.parameters_splits[:1], energy_per=2)
    assert doubled.energy(atoms) == pytest.approx(2 * expected[0])


def test_smol_with_an_ewald_term(tmp_path):
    pytest.importorskip("smol")
    from smol.cofe import ClusterExpansion, ClusterSubspace
    from smol.cofe.extern import EwaldTerm

    host = crystal(FCC, ({"Li+": 0.5, "Mn3+": 0.5}, (0, 0, 0)), ("O2-", (0.5, 0.5, 0.5)))
    space = ClusterSubspace.from_cutoffs(host, {2: 4.1})
    space.add_external_term(EwaldTerm())
    samples = np.random.default_rng(0).uniform(size=(2, len(space)))
    fit = ClusterExpansion(space, np.ones(len(space)))
    (tmp_path / "fit.mson").write_text(fit.to_json())
    structure = host * (2, 1, 1)
    structure[0], structure[1] = "Li+", "Mn3+"
    expected = [ClusterExpansion(space, coefs).predict(structure) / 2 for coefs in samples]
    for source in (fit, tmp_path / "fit.mson"):
        models = cg.sample_fits(source, samples)
        assert [model.energy(structure) for model in models] == pytest.approx(expected, abs=1e-5)


def test_casm_takes_a_value_for_every_function(casm):
    row = [0.1, -0.2, 0.0, 0.4, 0.3]
    own, other = cg.sample_fits(casm, [[0.5, 0, 0.25, 0, 0], row])
    assert own == cg.load(casm)
    (casm / "eci.json").write_text(json.dumps(list(enumerate(row))))
    assert other == cg.load(casm)


def test_draws_have_the_mean_and_the_covariance(casm):
    """In the occupation basis pure Cu has the energy of ECI 0, and pure Au the sum of them all."""
    covariance = np.zeros((5, 5))
    covariance[:2, :2] = [[0.04, -0.03], [-0.03, 0.04]]
    models = cg.sample_fits(casm, covariance=covariance, count=60)
    pure = [state.ordering for state in cg.find_hull(models[0], time_limit=0).states]
    energies = np.array([[float(model.energy_of(o)) for o in pure] for model in models])
    assert energies.mean(axis=0) == pytest.approx([0.5, 0.75], abs=0.08)
    assert energies.var(axis=0) == pytest.approx([0.04, 0.02], rel=0.4)
    assert cg.sample_fits(casm, covariance=covariance, count=1) == models[:1]
    assert cg.sample_fits(casm, covariance=covariance, count=1, seed=1) != models[:1]
    (moved,) = cg.sample_fits(casm, mean=[2, 0, 1, 0, 0], covariance=0 * covariance, count=1)
    assert [moved.energy_of(o) for o in pure] == pytest.approx([2, 3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": np.ones((3, 2))}, r"shape \(3, 2\)\. The fit has 5 ECIs.*list_ecis"),
        ({"samples": np.ones(5)}, r"shape \(5,\).*rows of 5"),
        ({"samples": np.ones((0, 5))}, r"shape \(0, 5\)"),
        ({"samples": 1.0}, r"shape \(\)"),
        ({"samples": [[1] * 5, [1] * 4]}, "rows of one length"),
        ({"samples": [[1, 2, 3, 4, np.nan]]}, "not finite"),
        ({"samples": np.ones((1, 5)), "count": 3}, "go with a covariance"),
        ({"samples": np.ones((1, 5)), "covariance": np.eye(5)}, "not both"),
        ({}, "either samples"),
        ({"covariance": np.ones(5)}, "5 rows of 5"),
        ({"covariance": np.eye(5), "mean": [0] * 4}, r"mean has the shape \(4,\)"),
        ({"covariance": -np.eye(5)}, "negative eigenvalue"),
        ({"covariance": np.tril(np.ones((5, 5)))}, "not symmetric"),
        ({"covariance": np.eye(5), "count": 0}, "count is 0"),
        ({"covariance": np.eye(5), "energy_per": "cell"}, "only to icet"),
    ],
)
def test_bad_input(casm, options, message):
    with pytest.raises(cg.InputError, match=message):
        cg.sample_fits(casm, **options)


@pytest.mark.parametrize("used", [[0, 1, 2, 3, 12, 14], []])
def test_the_draws_of_a_sparse_fit_are_sparse(used):
    icet = pytest.importorskip("icet")
    space = icet.ClusterSpace(bulk("Cu", a=4), [9, 7, 5], ["Cu", "Au"])
    mean = np.zeros(len(space))
    mean[[0, 1, 2, 3, 12, 14]] = [0.3, 0.01, 0.12, -0.02, 0.01, 0.004]
    factor = np.zeros((len(space), 6))
    factor[used] = np.random.default_rng(0).normal(0, 1e-3, (len(used), 6))
    fit = icet.ClusterExpansion(space, mean)
    (drawn,) = cg.sample_fits(fit, covariance=factor @ factor.T, count=1)
    assert drawn.terms.keys() == cg.load(fit).terms.keys()
    assert (drawn == cg.load(fit)) == (not used)
