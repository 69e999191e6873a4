"""The stand-alone checker. `samples.verify` also holds it to every edit of the tamper tests."""

import ast
import json
import math
import shutil
import subprocess
import sys
from fractions import Fraction
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import ce_groundstate as cg
from ce_groundstate.model.basis import site_functions
from ce_groundstate.model.lattice import Lattice
from ce_groundstate.proof import standalone
from ce_groundstate.proof.certificate import Certificate
from ce_groundstate.results import encoding
from ce_groundstate.results.packing import pack_integers, unpack_integers
from tests.campaign import examine
from tests.models import random_clusters, shell_model
from tests.proof.samples import (
    FOLDER,
    JOINT_SAMPLE,
    edited,
    obvious_bound,
    random_joint,
    sample,
    verify,
    with_block,
)

SCRIPT = Path(standalone.__file__)
RELEASED = FOLDER.parent / "release_0.1"


def outcome(data):
    return standalone.outcome(json.dumps(data))


def run(script, *arguments, flags=("-I", "-S")):
    command = [sys.executable, *flags, script, *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def test_it_imports_only_the_standard_library():
    nodes = list(ast.walk(ast.parse(SCRIPT.read_text())))
    names = [a.name for node in nodes if isinstance(node, ast.Import) for a in node.names]
    names += ["." * n.level + (n.module or "") for n in nodes if isinstance(n, ast.ImportFrom)]
    assert {name.split(".")[0] for name in names} <= sys.stdlib_module_names


def test_it_runs_in_place_and_as_a_copy_with_no_packages(tmp_path):
    shutil.copy(FOLDER / "hull.json", tmp_path / "result.json")
    for done in (run(SCRIPT, tmp_path, flags=()), run(shutil.copy(SCRIPT, tmp_path), tmp_path)):
        assert done.returncode == 0
        assert "It is proven, to within 1e-06 eV" in done.stdout


ENDINGS = {
    "false": (lambda: sample("hull") | {"certificates": []}, (), 1, "is rejected"),
    "damaged": (lambda: sample("hull") | {"states": 1}, (), 2, "cannot be read"),
    "not covered": (lambda: sample("ewald"), (), 2, "does not cover"),
    "no time": (lambda: sample("hull"), ("--time-limit", "0"), 2, "positive number"),
    "hopeless": (lambda: with_block(50, 25), (), 3, "cannot be checked in 600 s"),
    "slow": (
        lambda: with_block(64, 1, [[0] * 65] * 65),
        ("--time-limit", "0.2"),
        3,
        "cannot be checked in 0.2 s",
    ),
}


@pytest.mark.parametrize("name", ENDINGS)
def test_each_other_ending_has_its_exit_status(name, tmp_path):
    data, options, status, message = ENDINGS[name]
    (tmp_path / "result.json").write_text(json.dumps(data()))
    done = run(SCRIPT, tmp_path / "result.json", *options)
    assert (done.returncode, done.stdout) == (status, "")
    assert message in done.stderr and "Traceback" not in done.stderr


def test_a_missing_file_is_bad_input(tmp_path):
    assert run(SCRIPT, tmp_path).returncode == 2


@pytest.mark.parametrize(
    "path",
    [
        *(FOLDER / f"{kind}.json" for kind in ("hull", "ground_state", "mixture", "spectral")),
        *(RELEASED / name for name in ("window.json", "tiles.json", "out/result.json")),
        JOINT_SAMPLE,
    ],
    ids=lambda path: path.stem,
)
def test_a_sample_is_accepted_but_not_with_a_smaller_gap(path):
    data = json.loads(path.read_text())
    assert outcome(data)[0] == standalone.HOLDS
    smaller = data["gap"] - 1e-15 if path == JOINT_SAMPLE else math.nextafter(data["gap"], -1)
    assert outcome(data | {"gap": smaller})[0] == standalone.REJECTED


@pytest.mark.parametrize(
    ("kind", "path", "value", "what"),
    [
        ("ewald", ("proven",), False, "an Ewald term"),
        ("supercell_scan", ("proven",), False, "one supercell"),
        ("hull", ("certificates", 0, "supercell"), np.eye(3).tolist(), "one supercell"),
        ("ground_state", ("question", "ranked"), 1, "a ranked list"),
        ("hull", ("question", "temperature"), 300, "the key 'temperature'"),
        ("hull", ("certificates", 0, "tree"), {}, "the key 'tree'"),
        ("hull", ("model", "version"), 3, "a later version"),
    ],
)
def test_what_it_does_not_cover_is_named_and_never_accepted(kind, path, value, what):
    data = sample(kind)
    entry = data
    for key in path[:-1]:
        entry = entry[key]
    entry[path[-1]] = value
    status, reason = outcome(data)
    assert status == standalone.NOT_CHECKED and what in reason


def test_a_repeated_key_is_refused():
    text = json.dumps(sample("hull")).replace("{", '{"gap": 0, ', 1)
    assert standalone.outcome(text)[0] == standalone.NOT_CHECKED


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 5, 6, 7, 8])
def test_it_agrees_with_verify_in_the_campaign(seed):
    examine(seed, with_standalone=True)  # which asserts


def chain_block(radices, seed, triangle):
    """A random block that a reflection keeps, and its minimum from every configuration."""
    generator, size = np.random.default_rng(seed), len(radices)
    kinds = sorted(set(radices))
    sites = [{"species": list("ABCD"[:radix])} for radix in kinds]
    terms = generator.integers(radices, size=(40, size)) * (generator.random((40, size)) < 0.4)
    weights = generator.integers(-99, 99, 40)
    swap = [n ^ 1 for n in range(size)]
    species = np.array(list(product(*map(range, radices))))
    values = sum(
        site_functions(4)[images[:, None], species].prod(axis=2)
        for images in (terms, terms[:, swap])
    )
    rows = np.tril(generator.integers(-2, 3, (size + 1, size + 1)))
    data = {
        "sites": [[n, 0, 0, kinds.index(radix)] for n, radix in enumerate(radices)],
        "terms": encoding.encode_digits(terms),
        "weights": weights.tolist(),
        "permutations": [list(range(size)), swap],
        "minimum": int((weights @ values).min()),
        "prefix": 2 + seed,
        "triangle": rows.tolist() if triangle else None,
    }
    return standalone.Model({"sites": sites, "terms": []}), data


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("radices", "triangle"),
    [([2] * 14, False), ([3, 3, 2, 2, 4, 4, 2, 2, 3, 3], False), ([2] * 10, True)],
)
def test_a_blocks_minimum_is_that_of_brute_force(radices, triangle, seed):
    model, data = chain_block(radices, seed, triangle)
    for excess in (0, 1):
        block = standalone.Block(model, data | {"minimum": data["minimum"] + excess})
        assert block.holds() == (excess == 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"permutations": [[0, 1, 2, 3], [1, 2, 3, 0]]}, "no group"),
        ({"permutations": [[0, 0, 2, 3]]}, "misses a site"),
        ({"sites": [[0, 0, 0, 0]] * 4}, "repeated"),
        ({"sites": [[n, 0, 0, -1] for n in range(4)]}, "does not exist"),
        ({"terms": [["-1", "0", "0", "0"]] * 40}, "does not exist"),
        ({"triangle": [[1] * 5] * 5}, "wrong shape"),
    ],
)
def test_a_block_that_proves_nothing_is_refused(change, message):
    model, data = chain_block([2] * 4, 0, False)
    with pytest.raises(standalone.Stop, match=message):
        standalone.Block(model, data | change).holds()


@pytest.mark.parametrize("name", ["square", "kagome", "mixed"])
def test_a_joint_bound_is_that_of_obvious_arithmetic(name):
    if name == "mixed":
        model = cg.Model.from_tables(*random_clusters(0, 2, [4, 3]))
    else:
        species = ("A", "B", "C") if name == "square" else ("A", "B")
        model = shell_model(name, [np.eye(len(species))], species)
    joint = random_joint(model, np.random.default_rng(0), 40)
    certificate = Certificate((0.0,) * len(model.lattice.names), -1e9, joint=joint)
    data = encoding.encode_certificate(certificate)
    plane = standalone.certified_plane(standalone.Model(model.as_dict()), data, [])
    assert set(plane) == {obvious_bound(model, joint)}


def test_a_joint_part_that_proves_nothing_is_refused():
    data = json.loads(JOINT_SAMPLE.read_text())
    joint = data["certificates"][0]["joint"]
    energies = unpack_integers(joint["tables"][0]["energies"], -1, -1)
    for path, value, message in [
        (("maps",), joint["maps"][:-1], "not a group"),
        (("maps", 0, 0), [0, 0, 0], "not a bijection"),
        (("tables", 0, "energies"), pack_integers(-1 - energies), "negative entry"),
        (("rows",), pack_integers(0 * unpack_integers(joint["rows"], -1, 2)), "repeats a site"),
    ]:
        assert message in outcome(edited(data, ("certificates", 0, "joint", *path), value))[1]


def test_only_a_composition_with_one_ordering_needs_no_certificate():
    """Swapping the species of the two sites keeps the composition, and lowers the energy."""
    lattice = Lattice([("A", "B"), ("B", "A", "C")])
    model = cg.Model(lattice, {((0, 0, 0, 0, 1),): 1.0})
    for occupation, alone in [([0, 0], False), ([1, 1], False), ([0, 1], True), ([0, 2], True)]:
        entry = {"supercell": np.eye(3, dtype=int).tolist(), "occupation": occupation}
        state = standalone.State(standalone.Model(model.as_dict()), entry)
        assert state.is_end_member == alone
        assert state.energy == Fraction(1 - 2 * occupation[0], 2)


@pytest.mark.parametrize("constraints", [["B >= 1/4", "C <= 1/3"], ["B = 1/4"], ["A >= 1"]])
def test_the_facets_in_a_window_must_all_be_listed(constraints, tmp_path):
    model = shell_model("chain", [np.eye(3)], ("A", "B", "C"))
    data = cg.find_hull(model, constraints=constraints, time_limit=60, workers=1).as_dict()
    assert verify(data, tmp_path) and outcome(data)[0] == standalone.HOLDS
    for n in range(len(data["facets"])):
        fewer = data["facets"][:n] + data["facets"][n + 1 :]
        assert "a facet is missing" in outcome(data | {"facets": fewer})[1]
    whole = edited(data, ("question", "constraints"), [])
    assert outcome(whole | {"certificates": []})[0] == standalone.REJECTED
