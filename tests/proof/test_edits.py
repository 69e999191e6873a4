"""Both checkers reject an edited result, unless brute force finds that it is still true."""

import copy
import math

import numpy as np
import pytest

import ce_groundstate as cg
from ce_groundstate.proof.check import check
from ce_groundstate.results import encoding
from ce_groundstate.results import file as result_file
from ce_groundstate.results.result import geometry_of
from tests.models import brute_force, random_clusters, table_energies
from tests.proof.samples import edited, sample, verify
from tests.reference import slow

NOISE = 1e-11  # brute force sums the tables in floating point
CASES = [(0, 1, [2], 8), (1, 1, [3], 6), (2, 2, [2], 6), (3, 1, [2, 2], 4), slow((4, 1, [4], 5))]


@pytest.fixture(scope="module", params=CASES, ids=str)
def solved(request):
    seed, dimension, radices, most = request.param
    lattice, tables = random_clusters(seed, dimension, radices, reach=4 - dimension)
    hull = cg.find_hull(cg.Model.from_tables(lattice, tables), time_limit=300, workers=1)
    assert hull.proven  # in a second or two; its states then do not depend on the machine's speed
    best = brute_force(lattice, tables, dimension, most)
    return hull, tables, np.array(list(best), dtype=float), np.array(list(best.values()))


def change_certificate(data, random):
    block = random.choice([b for c in data["certificates"] for b in c["blocks"] if b["weights"]])
    step = int(random.choice([-1, 1])) * 2 ** int(random.integers(50))
    if random.random() < 0.5:
        block["minimum"] += step
    else:
        block["weights"][random.integers(len(block["weights"]))] += step


def change_energy(data, random):
    random.choice(data["states"])["energy"] += random.choice([-1, 1]) * 10 ** random.uniform(-10, 0)


def change_state(data, random):
    """Put another ordering, with its own true energy, in a state's place."""
    model = cg.Model.from_dict(data["model"])
    state = max(data["states"], key=lambda s: (s["sites"] > model.lattice.size, random.random()))
    site = random.integers(state["sites"])
    radix = int(model.lattice.radices[site % model.lattice.size])
    state["occupation"][site] = (state["occupation"][site] + 1) % radix
    ordering = encoding.decode_ordering(state)
    state |= result_file.readable_keys(model.lattice, ordering)
    state["energy"] = float(model.energy_of(ordering))


def drop_certificate(data, random):
    del data["certificates"][random.integers(len(data["certificates"]))]


def drop_facet(data, random):
    del data["facets"][random.integers(len(data["facets"]))]


def drop_state(data, random):
    """Leave a state out, and list the facets of the others with the old gap."""
    del data["states"][random.integers(len(data["states"]))]
    hull = result_file.decode(data, "")
    on = [
        [n for n in range(len(hull.states)) if t >> n + 1 & 1]
        for t in geometry_of(hull).cone.points().values()
    ]
    data["facets"] = [{"states": s, "proven": hull.proven, "gap": data["gap"]} for s in sorted(on)]


def assert_true(data, hull, tables, x, lowest):
    for certificate in data["certificates"]:
        assert (
            certificate["bound"] + x @ certificate["chemical_potentials"] - lowest
        ).max() < NOISE
    points = np.array([list(state["fractions"].values()) for state in data["states"]])
    energies = np.array([state["energy"] for state in data["states"]])
    for state, point in zip(data["states"], points, strict=True):
        same = np.abs(x - point).max(axis=1) < 1e-12
        assert state["energy"] - lowest[same].min(initial=math.inf) <= state["gap"] + NOISE
        if state["sites"] <= 6:
            states, true = table_energies(hull.model.lattice, tables, state["supercell"])
            (energy,) = true[(states == state["occupation"]).all(axis=1)]
            assert abs(energy - state["energy"]) < NOISE
    planes = np.array(
        [np.linalg.lstsq(points[f["states"]], energies[f["states"]])[0] for f in data["facets"]]
    )
    heights = (x @ planes.T).max(axis=1)
    assert (heights - lowest).max() <= (1e-6 if data["proven"] else data["gap"]) + NOISE
    assert np.allclose((points @ planes.T).max(axis=1), energies)


def test_edits_are_rejected_or_still_true(solved, tmp_path):
    honest, random = result_file.encode(solved[0]), np.random.default_rng(0)
    assert verify(honest, tmp_path)
    assert_true(honest, *solved)
    changes = [change_certificate, change_energy, change_state, drop_facet, drop_state]
    rejected = set()
    for change in [*changes, drop_certificate] * 3 + [change_certificate] * 6:
        change(data := copy.deepcopy(honest), random)
        try:
            verify(data, tmp_path)
        except cg.VerificationError:
            rejected.add(change)
        else:
            assert_true(data, *solved)
    assert rejected >= set(changes)


def test_the_bound_of_an_edited_certificate_is_below_brute_force(solved):
    hull, _, x, lowest = solved
    random, accepted = np.random.default_rng(1), 0
    with_blocks = [c for c in hull.certificates if any(len(b.weights) for b in c.blocks)]
    for n in range(24):
        entry = encoding.encode_certificate(with_blocks[n % len(with_blocks)])
        change_certificate({"certificates": [entry]}, random)
        try:
            b, *mu = map(float, check(hull.model, encoding.decode_certificate(entry)).plane)
        except ValueError:
            continue
        accepted += 1
        assert (b + x @ mu - lowest).max() < NOISE
    assert 0 < accepted < 24


@pytest.mark.parametrize(
    ("kind", "path", "value", "message"),
    [
        ("hull", ("certificates",), [], "is called proven"),
        ("hull", ("states", 1, "sites"), 1, "sites of state 2"),
        ("hull", ("states", 0, "fractions"), {"Cu": 0.5, "Au": 0.5}, "fractions of state 1"),
        ("mixture", ("states", 0, "amount"), 0.4, "amount of state 1"),
        ("mixture", ("question", "constraints"), [], "is called proven"),
        ("mixture", ("question", "constraints", 0, "each_state"), True, "breaks a constraint"),
        ("ground_state", ("question", "chemical_potentials", 0), 50.0, "is called proven"),
        ("spectral", ("lower_bound",), -0.125 + 1e-15, "its lower bound"),
        ("spectral", ("certificates", 0, "bound"), -0.125 + 1e-15, "bound of certificate 1"),
        ("spectral", ("certificates", 0, "squares", 0, "forms"), [[0, 1, -1]], "bound of"),
        ("supercell_scan", ("question", "constraints"), [], "below its claimed minimum"),
        ("supercell_scan", ("question", "supercell"), None, "is called proven"),
        ("supercell_scan", ("question", "tolerance"), 1e-12, "is called proven"),
        ("supercell_branch", ("question", "supercell", 1, 1), 6, "is called proven"),
        ("supercell_branch", ("certificates", 0, "blocks", 0, "minimum"), 0, "below its claimed"),
        ("ewald", ("proven",), True, "is called proven"),
        ("ewald", ("question", "constraints"), [], "leave a gap of inf"),
    ],
)
def test_a_false_claim_is_named(kind, path, value, message, tmp_path):
    with pytest.raises(cg.VerificationError, match=message):
        verify(edited(sample(kind), path, value), tmp_path)
