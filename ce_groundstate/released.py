"""Opening the pickles and monty files of release 0.1, which name its private modules.

Importing the package makes each module that has since moved or gone importable again, with only
the classes that such files hold. Any other that they name must stay where it is.
"""

from __future__ import annotations

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_MOVED = {
    "adapters.model": {"Model": "building.model.Model"},
    "model.tiles": {"Tiles": "model.ordering.Tiles"},
    "result": {"Hull": "results.hull.Hull", "GroundState": "results.ground_state.GroundState"},
    "state": {name: f"results.state.{name}" for name in ("State", "Facet", "Phase")},
    "transformation": {
        "GroundStateTransformation": "workflows.transformations.GroundStateTransformation"
    },
    "output.training": {"Comparison": "analysis.training.Comparison"},
    "output.voltage": {"VoltageStep": "analysis.voltage.VoltageStep"},
    "lower.ladder": {"Progress": "released.Fields"},
    "lower.relaxation": {"Memory": "released.Fields"},
    "solver.checkpoint": {"Checkpoint": "released.Checkpoint"},
}
"""For each module of that release, where its classes are now."""


class Fields:
    """Takes in the fields of an object whose class is gone."""

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name)


class Checkpoint(Fields):
    """The state of a search, which a pickled result carried along."""

    def as_dict(self) -> dict[str, Any]:
        """Version 1 of a checkpoint file, without the certificates that the result has too."""
        from .adapters.formats.model_file import model_data
        from .results import encoding

        def lesson(potentials: Any, progress: Fields) -> dict[str, Any]:
            block = progress.leader and {
                "sites": progress.leader.sites.tolist(),
                "spectral": progress.leader.spectral,
                "clusters": progress.leader.clusters.tolist(),
                "pool": encoding.encode_digits(progress.leader.pool),
            }
            sizes = {"rung": progress.rung, "block_rung": progress.leader_rung}
            return {"chemical_potentials": potentials.tolist(), **sizes, "block": block}

        return encoding.with_checksum(
            {
                "format": "ce-groundstate-checkpoint",
                "version": 1,
                "model": model_data(self.model),
                "question": encoding.encode_question(self.question),
                "max_sites": self.max_sites and int(self.max_sites),
                "searched": list(map(list, self.searched)),
                "orderings": encoding.encode_orderings(self.orderings),
                "lessons": [lesson(*entry) for entry in self.lessons],
                "certificates": [],
            }
        )


class _FormerModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        homes = _MOVED[self.__name__.removeprefix(f"{__package__}.")]
        if name not in homes:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, _, current = homes[name].rpartition(".")
        return getattr(import_module(f".{module}", __package__), current)


def register_former_modules() -> None:
    """Make them importable. Nothing is loaded until a file asks for a class."""
    for name in _MOVED:
        sys.modules[f"{__package__}.{name}"] = _FormerModule(f"{__package__}.{name}")
