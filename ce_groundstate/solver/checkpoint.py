"""The state of a search, and the file that holds it."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .. import encoding
from ..adapters.model_file import model_data, read_model_file
from ..lower.ladder import Progress
from ..lower.relaxation import Memory
from ..model.hamiltonian import Hamiltonian
from ..model.ordering import Ordering
from ..model.question import Question
from ..proof.certificate import Certificate

FORMAT = "ce-groundstate-checkpoint"
VERSION = 1


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """All that a later run needs to go on. None of it is trusted for a proof.

    Attributes
    ----------
    lessons
        For each facet, its chemical potentials and how far its lower bound has come.
    searched
        How far the exact search and the tabu search have gone, as (lap, cells).
    """

    model: Hamiltonian
    question: Question
    max_sites: int | None
    orderings: tuple[Ordering, ...]
    certificates: tuple[Certificate, ...]
    lessons: tuple[tuple[np.ndarray, Progress], ...] = ()
    searched: tuple[tuple[int, int], ...] = ((0, 0), (0, 0))

    def write(self, path: Path) -> None:
        """Save the checkpoint, replacing the file in one step."""
        data = {
            "format": FORMAT,
            "version": VERSION,
            "model": model_data(self.model),
            "question": encoding.encode_question(self.question),
            "max_sites": self.max_sites,
            "searched": self.searched,
            "orderings": list(map(encoding.encode_ordering, self.orderings)),
            "lessons": [_encode_lesson(*lesson) for lesson in self.lessons],
            "certificates": list(map(encoding.encode_certificate, self.certificates)),
        }
        encoding.write_atomically(path, encoding.dumps(data))

    @classmethod
    def from_dict(cls, data: Any, source: str) -> Checkpoint:
        """The checkpoint that `write` saved."""
        with encoding.decoding(data, FORMAT, VERSION, source):
            model = read_model_file(data["model"], source)
            orderings = tuple(map(encoding.decode_ordering, data["orderings"]))
            for ordering in orderings:
                ordering.validate(model.lattice)
            return cls(
                model,
                encoding.decode_question(data["question"], len(model.lattice.names)),
                data["max_sites"],
                orderings,
                tuple(map(encoding.decode_certificate, data["certificates"])),
                tuple(_decode_lesson(entry, model) for entry in data["lessons"]),
                tuple((a, b) for a, b in encoding.integers(data["searched"], 2, 2).tolist()),
            )


def _encode_lesson(potentials: np.ndarray, progress: Progress) -> dict[str, Any]:
    leader = progress.leader
    return {
        "chemical_potentials": potentials.tolist(),
        "rung": progress.rung,
        "block_rung": progress.leader_rung,
        "block": leader
        and {
            "sites": leader.sites.tolist(),
            "spectral": leader.spectral,
            "clusters": leader.clusters.tolist(),
            "pool": encoding.encode_digits(leader.pool),
        },
    }


def _decode_lesson(data: dict[str, Any], model: Hamiltonian) -> tuple[np.ndarray, Progress]:
    lattice, block, leader = model.lattice, data["block"], None
    if block is not None:
        sites = encoding.decode_sites(block["sites"])
        clusters = encoding.integers(block["clusters"] or [[[0] * 5]], -1, -1, 5, largest=2**10)
        pool = encoding.decode_digits(block["pool"], len(sites))
        if (pool >= lattice.radices[sites[:, 3]]).any() or (
            (clusters[..., 4] < 0) | (clusters[..., 4] >= lattice.radices[clusters[..., 3]])
        ).any():
            raise ValueError("a block names species that its sites do not have")
        leader = Memory(
            sites, encoding.number(block["spectral"]), clusters[clusters[:, 0, 4] > 0], pool
        )
    potentials = np.array([encoding.number(value) for value in data["chemical_potentials"]])
    rung, leader_rung = (max(encoding.integer(data[key]), 0) for key in ("rung", "block_rung"))
    racers = () if leader and rung == leader_rung else None
    progress = Progress(rung, racers, leader, leader_rung)
    return potentials.reshape(len(lattice.names)), progress
