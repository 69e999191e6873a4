"""Find and prove the ground states of cluster expansions on the infinite lattice.

>>> import ce_groundstate as cg
>>> hull = cg.find_hull(cg.load("example:naxnio2"))  # doctest: +SKIP
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .exceptions import GroundStateError, InputError, VerificationError
from .released import register_former_modules

if TYPE_CHECKING:
    from .adapters.examples import example_training
    from .adapters.load import load
    from .building.from_structure import from_structure
    from .building.model import Model
    from .fitting.calculator import from_calculator
    from .fitting.expansion import list_ecis, sample_fits
    from .fitting.fit import Fit, fit
    from .results.ensemble import Ensemble
    from .results.file import load_result
    from .results.ground_state import GroundState, Ranking
    from .results.hull import Hull
    from .results.near_hull import NearHull
    from .results.result import Result
    from .results.state import State
    from .results.verification import verify
    from .solver.api import find_ground_state, find_hull, find_hulls
    from .solver.order import order
    from .study.study import Study
    from .workflows.refit import refit
    from .workflows.transformations import CoulombOrderTransformation, GroundStateTransformation

__version__ = "0.2.0"

__all__ = [
    "CoulombOrderTransformation",
    "Ensemble",
    "Fit",
    "GroundState",
    "GroundStateError",
    "GroundStateTransformation",
    "Hull",
    "InputError",
    "Model",
    "NearHull",
    "Ranking",
    "Result",
    "State",
    "Study",
    "VerificationError",
    "example_training",
    "find_ground_state",
    "find_hull",
    "find_hulls",
    "fit",
    "from_calculator",
    "from_structure",
    "list_ecis",
    "load",
    "load_result",
    "order",
    "refit",
    "sample_fits",
    "verify",
]

# Imported on first use, since numba and pymatgen take seconds to load.
_HOMES = {
    "CoulombOrderTransformation": "workflows.transformations",
    "Ensemble": "results.ensemble",
    "Fit": "fitting.fit",
    "GroundState": "results.ground_state",
    "GroundStateTransformation": "workflows.transformations",
    "Hull": "results.hull",
    "Model": "building.model",
    "NearHull": "results.near_hull",
    "Ranking": "results.ground_state",
    "Result": "results.result",
    "State": "results.state",
    "Study": "study.study",
    "example_training": "adapters.examples",
    "find_ground_state": "solver.api",
    "find_hull": "solver.api",
    "find_hulls": "solver.api",
    "fit": "fitting.fit",
    "from_calculator": "fitting.calculator",
    "from_structure": "building.from_structure",
    "list_ecis": "fitting.expansion",
    "load": "adapters.load",
    "load_result": "results.file",
    "order": "solver.order",
    "refit": "workflows.refit",
    "sample_fits": "fitting.expansion",
    "verify": "results.verification",
    # Parts of a result, which nobody needs to import but a pickle must be able to name.
    "Candidate": "results.ensemble",
    "Comparison": "analysis.training",
    "Facet": "results.state",
    "Phase": "results.state",
    "Proposal": "study.review",
    "RefitReport": "workflows.refit",
    "Suggestion": "analysis.training",
    "VoltageBand": "analysis.voltage",
    "VoltageStep": "analysis.voltage",
}

register_former_modules()
del register_former_modules


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
