import json
import math
import pickle
from functools import cache

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator
from monty.json import MontyDecoder, MontyEncoder
from scipy.optimize import minimize
from scipy.spatial import ConvexHull

from ce_groundstate.adapters.load import load
from ce_groundstate.crystal.structures import to_structure
from ce_groundstate.exceptions import InputError
from ce_groundstate.fitting.keep_hull import TrainingHull, shortest_vector
from ce_groundstate.model.ordering import Ordering
from ce_groundstate.workflows.refit import refit
from tests.adapters.crystals import FCC, crystal
from tests.reference import REPOSITORY

QUICK = {"time_limit": 0, "workers": 1, "progress": False}
SAMPLES = REPOSITORY / "tests" / "samples"


def vertices(x, energies):
    """The structures on the lower hull, by Qhull."""
    top = np.append(x.mean(axis=0), energies.max() + 1)
    hull = ConvexHull(np.vstack([np.column_stack([x, energies]), top]))
    return set(hull.simplices[hull.equations[:, -2] < -1e-9].ravel().tolist())


class Alloy:
    """All small fcc orderings, with made-up energies, and icet's least-squares fit to them."""

    def __init__(self, symbols, size, cutoffs, noise, seed):
        icet = pytest.importorskip("icet")
        from icet.tools import enumerate_structures

        prim = bulk(symbols[0], "fcc", a=4.0)
        self.space = icet.ClusterSpace(prim, list(cutoffs), list(symbols))
        self.structures = list(enumerate_structures(prim, range(1, size + 1), list(symbols)))
        self.vectors = np.array([self.space.get_cluster_vector(s) for s in self.structures])
        self.x = np.array([[np.mean(s.symbols == n) for n in symbols[1:]] for s in self.structures])
        rng = np.random.default_rng(seed)
        mixing = (self.x**2).sum(axis=1) + (1 - self.x.sum(axis=1)) ** 2 - 1
        self.energies = 0.2 * mixing + noise * rng.normal(size=len(mixing))
        self.energies += self.vectors @ rng.normal(0, 0.01, len(self.space))
        parameters = np.linalg.lstsq(self.vectors, self.energies, rcond=None)[0]
        self.fit = icet.ClusterExpansion(self.space, parameters)
        self.training = list(zip(self.structures, self.energies.tolist(), strict=True))

    def predicted(self, fit):
        return self.vectors @ fit.parameters

    def hull_of(self, fit):
        return vertices(self.x, self.predicted(fit))


@cache
def binary():
    return Alloy(("Cu", "Au"), 4, (7.0, 4.1), 0.006, 4)


@cache
def ternary():
    return Alloy(("Cu", "Ag", "Au"), 3, (6.0, 4.1), 0.006, 0)


@pytest.mark.parametrize("system", [binary, ternary])
def test_the_training_hull_is_kept(system):
    alloy = system()
    true, old = vertices(alloy.x, alloy.energies), alloy.hull_of(alloy.fit)
    parameters = alloy.fit.parameters.copy()
    new, report = refit(alloy.fit, alloy.training, max_error=math.inf, **QUICK)

    assert type(new) is type(alloy.fit) and (alloy.fit.parameters == parameters).all()
    assert old != true == alloy.hull_of(new) == set(report.ground_states)
    assert (set(report.lost_before), set(report.spurious_before)) == (true - old, old - true)
    assert report.lost == report.spurious == ()
    for fit, error in ((alloy.fit, report.error_before), (new, report.error_after)):
        residuals = [fit.predict(atoms) - energy for atoms, energy in alloy.training]
        assert error == pytest.approx(np.sqrt(np.mean(np.square(residuals))))


@pytest.mark.parametrize("kind", ["file", "Model"])
def test_a_file_or_a_model_comes_back_as_a_model(kind, tmp_path):
    alloy = ternary()
    alloy.fit.write(str(tmp_path / "fit.ce"))
    source = tmp_path / "fit.ce" if kind == "file" else load(alloy.fit)
    new, report = refit(source, alloy.training, max_error=math.inf, **QUICK)
    energies = np.array([new.energy(atoms) for atoms in alloy.structures])
    assert (
        alloy.hull_of(alloy.fit) != vertices(alloy.x, alloy.energies) == vertices(alloy.x, energies)
    )
    assert report.error_after == pytest.approx(np.sqrt(np.mean((energies - alloy.energies) ** 2)))


def test_the_error_is_the_least_that_keeps_a_binary_hull():
    alloy = binary()
    x, weights = alloy.x[:, 0], 1 + np.arange(len(alloy.x)) % 3
    hull = sorted(vertices(alloy.x, alloy.energies), key=x.__getitem__)

    def distances(energies):
        above = energies - np.interp(x, x[hull], energies[hull])
        below = [
            np.interp(x[b], x[[a, c]], energies[[a, c]]) - energies[b]
            for a, b, c in zip(hull, hull[1:], hull[2:], strict=False)
        ]
        return np.append(np.delete(above, hull), below)

    meV = 1000 * alloy.energies
    needed = np.minimum(distances(meV), 1.0)
    root = np.sqrt(weights)
    start = np.linalg.lstsq(root[:, None] * alloy.vectors, root * meV, rcond=None)[0]
    best = minimize(
        lambda p: np.average((alloy.vectors @ p - meV) ** 2, weights=weights),
        start,
        constraints={"type": "ineq", "fun": lambda p: distances(alloy.vectors @ p) - needed},
        tol=1e-10,
    )
    fit = type(alloy.fit)(alloy.space, start / 1000)
    _, report = refit(fit, alloy.training, weights=weights, max_error=math.inf, **QUICK)
    assert report.error_before < 0.99 * report.error_after
    assert 1000 * report.error_after == pytest.approx(np.sqrt(best.fun), rel=1e-3)


def test_a_fit_that_keeps_the_hull_is_left_as_it_is():
    alloy = binary()
    training = list(zip(alloy.structures, alloy.predicted(alloy.fit).tolist(), strict=True))
    new, _ = refit(alloy.fit, training, **QUICK)
    assert (new.parameters == alloy.fit.parameters).all()


@pytest.mark.parametrize("max_error", [None, math.inf])
def test_what_few_clusters_cannot_do_is_reported(max_error):
    alloy = Alloy(("Cu", "Au"), 4, (4.1,), 0.015, 1)
    new, report = refit(alloy.fit, alloy.training, max_error=max_error, **QUICK)
    energies, x = alloy.predicted(new), alloy.x[:, 0]
    hull = sorted(alloy.hull_of(new), key=x.__getitem__)
    on_hull = set(np.flatnonzero(energies < np.interp(x, x[hull], energies[hull]) + 1e-9))
    true = vertices(alloy.x, alloy.energies)
    assert (set(report.lost), set(report.spurious)) == (true - on_hull, on_hull - true)
    assert "Not lifted off the hull: training[" in repr(report) and "cannot" not in repr(report)
    assert report.error_after <= (max_error or 1.5 * report.error_before)


def test_a_ground_state_is_kept_with_a_twin_that_the_clusters_cannot_tell_from_it():
    alloy = Alloy(("Cu", "Au"), 4, (3.0,), 0.0, 0)
    half = np.flatnonzero(alloy.x[:, 0] == 0.5)
    first, twin = half[np.isclose(alloy.vectors[half, 2], -1 / 3)]  # L1_0 and "40"
    energies = alloy.vectors @ [0, 0, 0.003]
    energies[first] -= 0.001
    fit = type(alloy.fit)(alloy.space, [0, 0, -0.001])
    chosen = [0, 1, first, twin]
    with pytest.warns(UserWarning, match="times as much"):
        _, report = refit(fit, [(alloy.structures[n], energies[n]) for n in chosen], **QUICK)
    assert (report.lost_before, report.lost, report.spurious) == ((2,), (), (3,))


def test_a_regularised_fit_spends_its_spare_error_on_the_conditions():
    """The least change of this ridge fit exceeds max_error, and that of `witness` does not."""
    data = json.loads((REPOSITORY / "tests" / "analysis" / "ridge_fit.json").read_text())
    alloy = Alloy(("Cu", "Au"), 4, (5.0, 3.0), 0.0, 0)
    fit, energies = type(alloy.fit)(alloy.space, data["fit"]), np.array(data["energies"])
    new, report = refit(fit, zip(alloy.structures, energies, strict=True), **QUICK)
    assert alloy.hull_of(fit) != vertices(alloy.x, energies) == alloy.hull_of(new)
    assert report.lost == report.spurious == ()
    error = np.sqrt(np.mean((alloy.predicted(new) - energies) ** 2))
    assert 1.49 * report.error_before < error < 1.5 * report.error_before + 1e-8


def test_a_bad_cell_is_set_aside_and_the_others_keep_their_positions():
    alloy = binary()
    weights = list(1 + np.arange(len(alloy.x)) % 3)
    wanted, clean = refit(alloy.fit, alloy.training, weights=weights, **QUICK)
    computed = [atoms.copy() for atoms in alloy.structures]
    for atoms, energy in zip(computed, alloy.energies, strict=True):
        atoms.set_cell(atoms.cell[:] * [1, 1, 1.35], scale_atoms=True)
        atoms.calc = SinglePointCalculator(atoms, energy=energy * len(atoms))
    training = [bulk("Ni"), bulk("Cu"), *computed]
    with pytest.warns(UserWarning, match=r"(?s)Set aside 2 of the 31.*has Ni.*has no energy"):
        new, report = refit(alloy.fit, training, weights=[9, 9, *weights], max_strain=0.16, **QUICK)
    assert new.parameters == pytest.approx(wanted.parameters, abs=1e-9)
    assert list(report.set_aside) == [0, 1] and "not counted: training[0, 1]." in repr(report)
    for name in ("ground_states", "lost_before", "spurious_before"):
        assert getattr(report, name) == tuple(n + 2 for n in getattr(clean, name))


@pytest.mark.parametrize("symbols", [[["Pd", "Au"], ["X"]], [["X"], ["H", "X", "O"]]])
def test_a_sublattice_that_is_always_empty_and_the_metadata(symbols):
    icet = pytest.importorskip("icet")
    from icet.tools import enumerate_structures

    space = icet.ClusterSpace(bulk("PdH", "rocksalt", a=4), [3.0], symbols)
    true = np.random.default_rng(0).normal(0, 0.01, len(space))
    cells = list(
        enumerate_structures(space.primitive_structure, range(1, 4), space.chemical_symbols)
    )
    vectors = np.array([space.get_cluster_vector(atoms) for atoms in cells])
    fit = icet.ClusterExpansion(space, 0.9 * true, metadata={"runs": ["a"]})
    new, report = refit(fit, zip(cells, 2 * vectors @ true, strict=True), **QUICK)
    error = np.sqrt(np.mean((2 * vectors @ (new.parameters - true)) ** 2))
    assert report.error_after == pytest.approx(error) and report.lost == ()
    assert new.metadata == fit.metadata and new.metadata["runs"] is not fit.metadata["runs"]


def test_units_and_zeros_are_kept():
    alloy = binary()
    parameters = alloy.fit.parameters.copy()
    parameters[-1] = 0
    fit, halved = (type(alloy.fit)(alloy.space, parameters / n) for n in (1, 2))
    new, _ = refit(fit, alloy.training, **QUICK)
    other, _ = refit(halved, alloy.training, energy_per=2, **QUICK)
    assert new.parameters[-1] == 0 and (new.parameters != parameters).any()
    assert 2 * other.parameters == pytest.approx(new.parameters, abs=1e-10)
    with pytest.warns(UserWarning, match="times as much as the fit's"):
        refit(halved, alloy.training, **QUICK)


def test_a_new_ground_state_is_reported_and_is_forbidden_only_on_request():
    alloy = binary()
    options = QUICK | {"time_limit": 60, "max_sites": 4, "tolerance": 0.01, "max_error": math.inf}
    fit = type(alloy.fit)(alloy.space, np.eye(len(alloy.space))[2] * 0.06)
    training = [(atoms, fit.predict(atoms)) for atoms in alloy.structures if len(atoms) < 4]
    fit.parameters[3] = -0.006  # second neighbours favour L1_2, which has four sites

    _, report = refit(fit, training, **options)
    assert sorted(row.state.formula for row in report.new) == ["Cu3Au", "CuAu3"]
    assert all(row.below_training_hull > 0 for row in report.new)

    banned = [row.state for row in report.new]
    new, report = refit(fit, training, forbid=banned, **QUICK | {"max_error": math.inf})
    x = np.array([np.mean(atoms.symbols == "Au") for atoms, _ in training])
    energies = np.array([new.predict(atoms) for atoms, _ in training])
    hull = sorted(vertices(x[:, None], energies), key=x.__getitem__)
    assert report.not_forbidden == ()
    for state in banned:
        floor = np.interp(state.fractions["Au"], x[hull], energies[hull])
        assert load(new).energy(state.structure) > floor
    _, report = refit(fit, training, forbid=banned, **QUICK)
    assert report.not_forbidden == (0, 1)


def test_smol_with_an_ewald_term_in_a_cell_that_is_not_primitive():
    cofe = pytest.importorskip("smol.cofe")
    from smol.cofe.extern import EwaldTerm

    cations = {"Li+": 0.3, "Mg2+": 0.3}
    host = crystal(1.05 * FCC, (cations, (0, 0, 0)), ("F-", (0.5, 0.5, 0.5))) * (2, 1, 1)
    subspace = cofe.ClusterSubspace.from_cutoffs(host, {2: 4.3, 3: 3.1}, supercell_size="F-")
    subspace.add_external_term(EwaldTerm())
    rng = np.random.default_rng(0)
    true = cofe.ClusterExpansion(subspace, np.append(-rng.normal(0, 0.1, len(subspace) - 1), 0.05))
    model = load(true)

    orderings = [Ordering(np.eye(3), (0,))]
    for cell in ([2, 1, 1], [3, 1, 1], [2, 2, 1], [4, 1, 1], [2, 3, 1], [2, 2, 2]):
        size = math.prod(cell)
        for pairs in range(1, size // 2 + 1):  # each Mg comes with a vacancy
            codes = [1, 2] * pairs + [0] * (size - 2 * pairs)
            orderings.append(Ordering(np.diag(cell), tuple(rng.permutation(codes))))
    x = np.array([[float(ordering.fractions(model.lattice)[1])] for ordering in orderings])

    def energies(fit):
        own = load(fit)
        return np.array([float(own.energy_of(ordering)) for ordering in orderings])

    old = cofe.ClusterExpansion(
        subspace, true.coefs * np.append(rng.normal(1, 0.3, len(subspace) - 1), 1)
    )
    training = [(to_structure(model, o), e) for o, e in zip(orderings, energies(true), strict=True)]
    old.regression_data = cofe.RegressionData("m", "Lasso", np.eye(2), np.ones(2), {"alpha": 1})
    new, report = refit(old, training, max_error=math.inf, **QUICK)
    assert new.regression_data.parameters == {"alpha": 1}
    assert isinstance(new, cofe.ClusterExpansion) and new.coefs[-1] == 0.05
    assert vertices(x, energies(old)) != vertices(x, energies(true)) == vertices(x, energies(new))
    assert report.lost == report.spurious == ()
    structure = training[1][0]
    assert new.predict(structure) == pytest.approx(2 * energies(new)[1], abs=1e-7)


def test_ties_and_repeats_in_the_training_set():
    x = np.array([0, 0, 0.25, 0.5, 0.5, 0.5, 1])
    energies = np.array([0, 0, -0.5, -1, -1, -0.9, 0])
    hull = TrainingHull(np.column_stack([x, 1 - x]), energies)
    assert sorted(state.index for state in hull.ground_states) == [0, 3, 6]
    assert [(other.index, other.distance) for other in hull.others] == [(5, pytest.approx(0.1))]

    alloy = binary()
    again = [(atoms.repeat((2, 1, 1)), energy + 1e-4) for atoms, energy in alloy.training]
    _, report = refit(alloy.fit, again + alloy.training, max_error=math.inf, **QUICK)
    assert min(report.ground_states) >= len(again) and report.lost == report.spurious == ()


def test_the_shortest_vector():
    rows = np.array([[1.0, 0], [1, 1], [0, -1]])
    assert shortest_vector(rows, np.array([3e-4, 4e-4, -1])) == pytest.approx([3e-4, 1e-4])
    assert shortest_vector(np.array([[1.0, 0], [-2, 0]]), np.array([1.0, -1.9])) is None


@pytest.mark.parametrize(("version", "set_aside"), [(1, {}), (2, {7: "training[7]: No energy."})])
def test_a_report_survives_monty_and_pickle(version, set_aside):
    report = json.loads((SAMPLES / f"refit_v{version}.json").read_text(), cls=MontyDecoder)
    assert report.set_aside == set_aside
    assert (report.lost_before, report.lost, len(report.new)) == ((), (), 2)
    saved = json.dumps(report, cls=MontyEncoder)
    for copy in (json.loads(saved, cls=MontyDecoder), pickle.loads(pickle.dumps(report))):
        assert copy.as_dict() == report.as_dict() and repr(copy) == repr(report)


def test_bad_arguments():
    alloy = binary()
    training = alloy.training[:6]
    for options, message in [
        ({"fit": alloy.space}, "cannot read an object of type ClusterSpace"),
        ({"training": alloy.structures[:6]}, "needs the training energies"),
        ({"training": []}, "training set is empty"),
        ({"weights": [1, 2]}, "Give 6 numbers"),
        ({"weights": [-1] * 6}, "Give positive weights"),
        ({"margin": 0}, "Give a positive energy"),
        ({"max_error": 1e-9}, "below the fit's own error"),
        ({"forbid": alloy.structures[0]}, "forbid is one Atoms"),
        ({"forbid": alloy.structures[:1]}, r"forbid\[0\] is training\[0\], a ground state"),
        ({"forbid": [alloy.structures[9], bulk("Ni")]}, r"forbid\[1\]: The structure has Ni"),
        ({"training": training[1:], "forbid": alloy.structures[:1]}, "no mixture"),
    ]:
        with pytest.raises(InputError, match=message):
            refit(**{"fit": alloy.fit, "training": training} | options, **QUICK)
