"""Damaged and absurd files get one clear error, and get it quickly."""

import json
import os
import random
import time
import tracemalloc

import numpy as np
import pytest

import ce_groundstate as cg
from ce_groundstate.model.lattice import Lattice
from ce_groundstate.model.ordering import Ordering
from ce_groundstate.results import encoding
from ce_groundstate.results import file as result_file
from tests.proof.samples import FOLDER, KINDS, REFUSED, damage, edited, sample, verify, with_block

EDITS = int(os.environ.get("FUZZ_EDITS", 70))
SHAPED = FOLDER.parent / "results_v2" / "shaped_cloud.json"


def shaped():
    return json.loads(SHAPED.read_text())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
def test_damage_anywhere_gives_one_of_two_errors(kind, tmp_path):
    generator, data, messages = random.Random(0), sample(kind), []
    for _ in range(EDITS):
        try:
            verify(damage(data, generator), tmp_path)
        except REFUSED as error:
            messages.append(str(error))
    assert len(messages) > EDITS / 2
    assert all("result.json" in text and len(text) < 500 and "\n" not in text for text in messages)


def test_a_truncated_file_is_unreadable(tmp_path):
    text = (FOLDER / "hull.json").read_text().rstrip()
    for length in range(0, len(text), len(text) // 20):
        (tmp_path / "result.json").write_text(text[:length])
        with pytest.raises(cg.InputError, match=r"result\.json"):
            cg.verify(tmp_path)


def with_state(kind, cells):
    data = sample(kind)
    lattice = cg.Model.from_dict(data["model"]).lattice
    ordering = Ordering(np.diag(cells), (0, 1) * (np.prod(cells) // 2))
    data["states"][0] |= encoding.encode_ordering(ordering) | result_file.readable_keys(
        lattice, ordering
    )
    return data


def many_dimensions():
    """Hundreds of states of 14 species, whose hull has millions of facets."""
    generator, data = np.random.default_rng(0), sample("hull")
    lattice = Lattice([tuple(f"S{n}" for n in range(14))])
    bond = ([(0, 0, 0, 0), (1, 0, 0, 0)], generator.normal(size=(14, 14)))
    orderings = [Ordering(np.diag([30, 1, 1]), generator.integers(14, size=30)) for _ in range(300)]
    states = [
        data["states"][0] | encoding.encode_ordering(o) | result_file.readable_keys(lattice, o)
        for o in orderings
    ]
    model = cg.Model.from_tables(lattice, [bond]).as_dict()
    return data | {"model": model, "states": states, "certificates": [], "end_members": []}


def many_sublattices():
    data = sample("spectral")
    data["model"]["sites"] = [
        {"species": [f"A{n}", f"B{n}"], "position": [0, n / 128, 0]} for n in range(128)
    ]
    lattice = cg.Model.from_dict(data["model"]).lattice
    ordering = Ordering(np.eye(3), (0,) * 128)
    data["states"][0] |= encoding.encode_ordering(ordering) | result_file.readable_keys(
        lattice, ordering
    )
    data["question"]["chemical_potentials"] = [0] * 256
    return data | {"certificates": [], "end_members": []}


def huge_squares():
    squares = {"factors": [[n, 0, 0, 0, 1] for n in range(900)], "forms": [[1] * 901] * 500}
    return edited(sample("spectral"), ("certificates", 0, "squares"), [squares | {"maps": []}])


EMPTY = sample("spectral")["certificates"][0] | {"squares": []}
ABSURD = {
    "supercell": lambda: edited(
        sample("supercell_scan"), ("certificates", 0, "supercell"), np.diag([10**6] * 3).tolist()
    ),
    "state's supercell": lambda: edited(
        sample("hull"), ("states", 0, "supercell"), np.diag([10**6] * 3).tolist()
    ),
    "Ewald state": lambda: with_state("ewald", [40, 40, 40]),
    "Ewald range": lambda: edited(sample("ewald"), ("certificates", 0, "ewald_reach"), 160.0),
    "Ewald shape": lambda: edited(shaped(), ("certificates", 0, "ewald_shape"), [1] * 10**4),
    "Ewald cell": lambda: edited(sample("ewald"), ("model", "cell", 0, 0), 1e-7),
    "certificates": lambda: sample("spectral") | {"certificates": [EMPTY] * 20_001},
    "block": lambda: with_block(3000, 20),
    "scan": lambda: with_block(50, 25),
    "prefix": lambda: with_block(64, 64, np.zeros((65, 65), dtype=int).tolist()),
    "squares": huge_squares,
    "text among integers": lambda: edited(
        sample("hull"), ("states", 0, "occupation"), ["x" * 10**5] + [0] * 10**5
    ),
    "sublattices": many_sublattices,
}


@pytest.mark.parametrize("name", ABSURD)
def test_absurd_sizes_are_refused_without_the_work(name, tmp_path):
    data = ABSURD[name]()
    verify(sample("ewald"), tmp_path)  # loads the kernels and SciPy
    tracemalloc.start()
    try:
        with pytest.raises(REFUSED, match=r"too |more than|can be checked|not fit|usable size"):
            verify(data, tmp_path)
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()


def test_a_hull_with_millions_of_facets_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("ce_groundstate.results.verification._STEP", 0.5)
    with pytest.raises(cg.VerificationError, match="too large to check"):
        verify(many_dimensions(), tmp_path)


def test_a_scan_that_would_outlast_the_time_limit_is_refused_at_its_start(tmp_path):
    verify(sample("hull"), tmp_path)
    start = time.monotonic()
    with pytest.raises(cg.VerificationError, match="time_limit of 60 s"):
        verify(with_block(42, 26), tmp_path, time_limit=60)
    assert time.monotonic() - start < 20


def test_a_false_energy_is_found_before_any_scan(tmp_path):
    with pytest.raises(cg.VerificationError, match="its energy"):
        verify(with_block(42, 26) | {"energy": -1.0}, tmp_path)


TAMPERED = {
    "dropped": lambda shape: [],
    "shortened": lambda shape: shape[:-1],
    "lengthened": lambda shape: [*shape, 1e-3],
    "scaled": lambda shape: [1.001 * weight for weight in shape],
    "reversed": lambda shape: shape[::-1],
    "cancelling": lambda shape: [shape[0] + 1e11, shape[1] - 1e11, *shape[2:]],
    "text": lambda shape: "1.0",
    "nested": lambda shape: [shape],
    "null": lambda shape: None,
}


@pytest.mark.parametrize("name", TAMPERED)
def test_a_proof_does_not_survive_another_shape(name, tmp_path):
    data = shaped()
    assert data["proven"] and cg.verify(SHAPED)
    shape = TAMPERED[name](data["certificates"][0]["ewald_shape"])
    with pytest.raises(REFUSED, match=r"is proven|damaged"):
        verify(edited(data, ("certificates", 0, "ewald_shape"), shape), tmp_path)
