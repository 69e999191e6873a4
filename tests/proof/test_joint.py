"""The checker's part for joint certificates, against slow and obvious arithmetic."""

import base64
import copy
import json
import math
import random
import zlib
from dataclasses import replace

import numpy as np
import pytest

import ce_groundstate as cg
from ce_groundstate.model.basis import energies_from
from ce_groundstate.model.lattice import IDENTITY
from ce_groundstate.model.symmetry import Operation
from ce_groundstate.proof import standalone
from ce_groundstate.proof.certificate import Certificate
from ce_groundstate.proof.check import check
from ce_groundstate.results import encoding
from ce_groundstate.results.packing import (
    pack_integers,
    pack_tables,
    unpack_integers,
    unpack_tables,
)
from tests.models import brute_force, random_clusters, shell_model
from tests.proof.samples import (
    JOINT_SAMPLE,
    REFUSED,
    damage,
    edited,
    obvious_bound,
    random_joint,
    verify,
)
from tests.solver.long_runs import joint_only


@pytest.mark.parametrize("bits", [8, 29, 45])
@pytest.mark.parametrize("name", ["square", "kagome", "mixed"])
def test_the_bound_is_that_of_obvious_arithmetic(name, bits):
    if name == "mixed":
        model = cg.Model.from_tables(*random_clusters(0, 2, [4, 3]))
    else:
        species = ("A", "B", "C") if name == "square" else ("A", "B")
        model = shell_model(name, [np.eye(len(species))], species)
    joint = random_joint(model, np.random.default_rng(bits), bits)
    certificate = Certificate((0.0,) * len(model.lattice.names), 0.0, joint=joint)
    assert 0 <= obvious_bound(model, joint) - check(model, certificate).bound < 1e-14


def test_a_false_symmetry_costs_its_whole_effect():
    square = shell_model("square", [1])
    terms = {((0, 0, 0, 0, 1), (*step, 0, 0, 1)): j for step, j in (((1, 0), 1.0), ((0, 1), -1.0))}
    joint = random_joint(square, np.random.default_rng(0), 8)
    nothing = replace(joint, forms=0 * joint.forms, tables=())
    # Averaged over the square's group the two bonds cancel, but stripes have the energy -2.
    assert check(cg.Model(square.lattice, terms), Certificate((0, 0), 0, joint=nothing)).bound == -2


SHEAR = Operation(((1, 1, 0), (0, 1, 0), (0, 0, 1)), ((0, 0, 0, 0),))
COLLAPSE = Operation(((1, 0, 0), (0, 0, 0), (0, 0, 1)), ((0, 0, 0, 0),))
FALSE_PARTS = {
    "negative entry": lambda j: {"tables": ((j.tables[0][0], -j.tables[0][1]),)},
    "repeats a site": lambda j: {"tables": ((0 * j.tables[0][0], j.tables[0][1]),)},
    "does not fit its sites": lambda j: {"tables": ((j.tables[0][0], j.tables[0][1][:, 1:]),)},
    "too large for 64": lambda j: {"tables": ((j.tables[0][0], j.tables[0][1] + 2**60),)},
    "not a group": lambda j: {"operations": j.operations[:-1]},
    "are not a group": lambda j: {"operations": (j.operations[0], SHEAR)},
    "maps are not a group": lambda j: {"operations": (j.operations[0], COLLAPSE)},
    "keep the species": lambda j: {"operations": (Operation(IDENTITY, ((0, 0, 0, 1),)),)},
    "repeat a row": lambda j: {"rows": np.vstack([j.rows[:-1], j.rows[-2, ::-1]])},
    "row repeats a site": lambda j: {"rows": np.vstack([j.rows[:-1], [0, 0]])},
    "no such factor": lambda j: {"rows": j.rows + 1},
    "repeat a site function": lambda j: {"factors": j.factors[[0, 0, 1]]},
    "does not have": lambda j: {"factors": j.factors + [0, 0, 0, 0, 1]},
    "too far": lambda j: {"factors": j.factors * [2**15, 1, 1, 1, 1]},
    "not integers": lambda j: {"forms": j.forms + 0.5},
    "do not fit their rows": lambda j: {"forms": j.forms[:, 1:]},
}


@pytest.mark.parametrize("message", FALSE_PARTS)
def test_a_part_that_proves_nothing_is_refused(message):
    model = shell_model("square", [1])
    joint = random_joint(model, np.random.default_rng(0), 8)
    with pytest.raises(ValueError, match=message):
        check(model, Certificate((0, 0), 0, joint=replace(joint, **FALSE_PARTS[message](joint))))


@pytest.mark.parametrize("radices", [[2], [3], [2, 2]])
def test_no_edit_lifts_a_bound_above_brute_force(radices):
    lattice, tables = random_clusters(5, 1, radices, reach=3)
    model, generator = cg.Model.from_tables(lattice, tables), np.random.default_rng(0)
    with joint_only():
        result = cg.find_ground_state(model, tolerance=1e-2, time_limit=30, workers=1)
    lowest = min(brute_force(lattice, tables, 1, 6).values())
    honest = max(result.certificates, key=lambda certificate: certificate.bound)
    assert lowest - 0.1 < honest.bound <= lowest
    refused = 0
    for n in range(30):
        joint = copy.deepcopy(honest.joint)
        sites, energies = joint.tables[n % len(joint.tables)]
        array = (joint.forms, energies, energies, joint.rows, joint.factors, sites)[n % 6]
        step = 2 ** generator.integers(25 if n % 6 < 3 else 1)
        array.flat[generator.integers(array.size)] += generator.choice([-1, 1]) * step
        edit = replace(honest, joint=joint)
        try:
            assert check(model, edit).bound <= lowest + 1e-11
            cg.verify(replace(result, certificates=(edit,)))
        except (ValueError, cg.VerificationError):
            refused += 1
    assert refused > 10


@pytest.mark.parametrize("repeats", [False, True])
@pytest.mark.parametrize(("bits", "shift"), [(0, 0), (7, 0), (8, 3), (31, 30), (32, 0), (62, 0)])
def test_packed_integers_survive_the_round_trip(bits, shift, repeats):
    array = np.random.default_rng(0).integers(-(2**bits), 2**bits, (7, 3), endpoint=True)
    array[0, :2] = -(2**bits), 2**bits
    array = array[np.random.default_rng(1).geometric(0.6, 400) % 7] << shift
    packed = pack_integers(array, repeats)
    assert (unpack_integers(packed, -1, 3) == array).all()
    assert np.array_equal(standalone.unpack(packed), array)


@pytest.mark.parametrize("radices", [(2, 2, 2), (2, 3, 5), (7,)])
def test_tables_are_saved_by_their_coefficients_only_if_that_loses_nothing(radices):
    shape = 2, math.prod(radices)
    whole = energies_from(np.random.default_rng(0).integers(-99, 99, shape), radices)
    sites = np.ones((2, len(radices), 4), dtype=int)
    for energies, key in [(whole, "coefficients"), (whole + np.eye(*shape, dtype=int), "energies")]:
        entry = pack_tables(sites, energies, radices)
        assert key in entry and np.array_equal(unpack_tables(entry)[1], energies)
        assert list(map(list, standalone.table_energies(entry))) == energies.tolist()


def test_damaged_packing_is_refused():
    packed = pack_integers(np.array([6, 6, 2]), repeats=True)
    before_the_first = base64.b64encode(zlib.compress(bytes([0, 2, 0]))).decode()
    for change in ({"shift": 62}, {"shift": -1}, {"repeats": before_the_first}, {"shape": [4]}):
        with pytest.raises(ValueError, match="an array"):
            unpack_integers(packed | change, -1)
    entry = pack_tables(np.ones((1, 1, 4), dtype=int), np.array([[2, 0]]), (2,))
    for change in ({"species": [3]}, {"species": [2, 1]}, {"species": [2.0]}):
        with pytest.raises(ValueError, match=r"species|shape"):
            unpack_tables(entry | change)


def test_the_sample_of_packed_certificates_verifies(tmp_path):
    data = json.loads((JOINT_SAMPLE.parents[1] / "results_v3" / "joint.json").read_text())
    joint = data["certificates"][0]["joint"]
    assert "repeats" in joint["forms"] and "coefficients" in joint["tables"][-1]
    assert isinstance(data["certificates"][1]["squares"][0]["forms"], dict)
    assert verify(data, tmp_path)


def test_a_small_file_cannot_unpack_to_a_huge_array():
    packed = pack_integers(np.zeros(10**6, dtype=int))
    for shape in ([10], [10**12]):
        with pytest.raises(ValueError, match="shape"):
            unpack_integers(packed | {"shape": shape}, -1)


@pytest.mark.filterwarnings("error")
def test_the_sample_verifies_and_damage_gives_one_of_two_errors(tmp_path):
    result = cg.load_result(JOINT_SAMPLE)
    data, generator, refused = result.as_dict(), random.Random(0), 0
    assert cg.verify(JOINT_SAMPLE) and result.certificates[0].joint
    with pytest.raises(cg.VerificationError, match="bound of certificate 1"):
        higher = math.nextafter(result.certificates[0].bound, 1) + 1e-15
        verify(edited(data, ("certificates", 0, "bound"), higher), tmp_path)
    joint = encoding.encode_certificate(result.certificates[0])["joint"]
    for _ in range(80):
        try:
            verify(edited(data, ("certificates", 0, "joint"), damage(joint, generator)), tmp_path)
        except REFUSED:
            refused += 1
    assert refused > 60
