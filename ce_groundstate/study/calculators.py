"""One calculation with an ASE calculator, or with a function of the user's."""

from __future__ import annotations

import inspect
import os
import sys
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import reduce
from importlib import import_module
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

from ..exceptions import InputError

if TYPE_CHECKING:
    from ase import Atoms

RELAX = ("all", "positions", "volume", "cell", "none")
FMAX = 0.02
"""eV per angstrom. Soft oxides are then within about 1 meV per site of their minimum."""

_MOST_STEPS = 1000

# By name: the object, its package, and its keywords.
_KNOWN: dict[str, tuple[str, str, dict[str, Any]]] = {
    "emt": ("ase.calculators.emt:EMT", "ase", {}),
    "chgnet": ("chgnet.model.dynamics:CHGNetCalculator", "chgnet", {}),
    "mace": ("mace.calculators:mace_mp", "mace-torch", {"default_dtype": "float64"}),
}


class Outcome(NamedTuple):
    """What `fit` takes, or else the kind of fault and its message."""

    result: Any
    fault: str = ""
    message: str = ""


@dataclass(frozen=True)
class Job:
    """The calculation, as a function of the starting atoms that can be sent to another process.

    `Study.run` describes the fields.
    """

    calculator: Any
    relax: str | Callable[[Atoms], Any]
    fmax: float

    def __post_init__(self) -> None:
        if not (callable(self.relax) or self.relax in RELAX):
            raise InputError(
                f"relax is {self.relax!r}. Use one of: {', '.join(RELAX)}.", parameter="relax"
            )
        if not (_is_calculator(self.calculator) or callable(self.calculator)):
            raise InputError(
                f"calculator is {self.calculator!r}. Give an ASE calculator, or a function that "
                "takes Atoms and returns their total energy in eV.",
                parameter="calculator",
            )

    def __call__(self, atoms: Atoms) -> Outcome:
        try:
            return Outcome(self._compute(atoms.copy()))
        except Exception as error:  # each code has its own
            return Outcome(None, type(error).__name__, " ".join(str(error).split()))

    def on_a_copy(self, atoms: Atoms) -> Outcome:
        """The same for a thread, since a calculator holds the state of one structure."""
        if not _is_calculator(self.calculator):
            return self(atoms)
        return replace(self, calculator=deepcopy(self.calculator))(atoms)

    def _compute(self, atoms: Atoms) -> Any:
        from ase import Atoms

        if not len(atoms):
            return _with_energy(atoms, 0.0)
        calculator = self.calculator
        if not _is_calculator(calculator) and _needs_no_argument(calculator):
            calculator = calculator()
        if _is_calculator(calculator):
            atoms.calc = calculator
            (self.relax if callable(self.relax) else self._relax)(atoms)
            return _with_energy(atoms, atoms.get_potential_energy())
        result = calculator(atoms)
        if isinstance(result, Real):
            return _with_energy(atoms, float(result))
        if isinstance(result, Atoms) and result.calc is not None:
            return _with_energy(result, result.get_potential_energy())
        if result is None:
            raise TypeError("the function returned no energy")
        return result

    def _relax(self, atoms: Atoms) -> None:
        from ase.filters import FrechetCellFilter
        from ase.optimize import BFGS

        if self.relax == "none":
            return
        moving: Any = atoms
        if self.relax == "all":
            moving = FrechetCellFilter(atoms)
        elif self.relax != "positions":
            from ase.constraints import FixAtoms

            atoms.set_constraint(FixAtoms(range(len(atoms))))
            moving = FrechetCellFilter(atoms, hydrostatic_strain=self.relax == "volume")
        converged = BFGS(moving, logfile=None).run(self.fmax, _MOST_STEPS)
        atoms.set_constraint()
        if not converged:
            raise RuntimeError(f"the relaxation did not converge in {_MOST_STEPS} steps")


def named(name: str) -> Any:
    """The calculator, or the function, that ``emt`` or ``MODULE:NAME`` stands for."""
    path, package, keywords = _KNOWN.get(name.lower(), (name, "", {}))
    module, _, attribute = path.partition(":")
    if not module or not attribute or module.startswith("."):
        raise InputError(
            f"calculator is {name!r}. Use {', '.join(_KNOWN)} or MODULE:NAME.",
            parameter="calculator",
        )
    if not package and os.getcwd() not in sys.path:  # where a user's own script usually is
        sys.path.append(os.getcwd())
    try:
        found = reduce(getattr, attribute.split("."), import_module(module))
        if not _is_calculator(found) and callable(found) and _needs_no_argument(found):
            return found(**keywords)
        return found
    except Exception as error:
        missing = package and isinstance(error, ImportError)
        remedy = f"Install it with: pip install {package}" if missing else "Try it in Python."
        raise InputError(
            f"The calculator {name} cannot be loaded ({type(error).__name__}: {error}). {remedy}"
        ) from None


def _is_calculator(given: Any) -> bool:
    return hasattr(given, "get_potential_energy") and not isinstance(given, type)


def _needs_no_argument(function: Any) -> bool:
    """Whether it makes a calculator, as a class does, and is no function of the atoms."""
    if isinstance(function, type):
        return True
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    return all(p.default is not p.empty or p.kind == p.VAR_KEYWORD for p in parameters)


def _with_energy(atoms: Atoms, energy: float) -> Atoms:
    """A copy that holds its results, and not the calculator, which goes on to other atoms."""
    from ase.calculators.singlepoint import SinglePointCalculator

    fresh = hasattr(atoms.calc, "check_state") and not atoms.calc.check_state(atoms)
    results = getattr(atoms.calc, "results", {}) if fresh else {}
    kept = {key: results[key] for key in ("forces", "magmoms") if key in results}
    done = atoms.copy()
    done.calc = SinglePointCalculator(done, energy=energy, **kept)
    return done
