"""The picture for results that are not a drawable hull: their states along one composition axis."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from ...crystal.units import PER_SITE, Unit
from ...results.ground_state import GroundState
from ...results.result import Result, geometry_of
from ...results.state import State
from . import style


def plot_projection(result: Result, ax: Axes, unit: Unit = PER_SITE) -> Axes:
    """Draw the states and any single orderings against the first axis.

    Where that is the only axis, the certified bound of the infinite lattice is drawn too.
    """
    geometry = geometry_of(result)
    along = (*geometry.space.axes, 0)[0]
    species = geometry.space.names[along]
    relative = bool(result.end_members)
    singles = result.orderings if isinstance(result, GroundState) else ()

    def points(states: tuple[State, ...]) -> np.ndarray:
        x = [
            unit.amount(species, float(geometry.conserved(state.ordering)[along]))
            for state in states
        ]
        energies = [unit.energy(s.formation_energy if relative else s.energy) for s in states]
        return np.array([x, energies]).T

    what = "in its supercell" if result.question.supercell else "ground state"
    proven = np.array([state.proven for state in result.states])
    entries = style.mark_proven(ax, points(result.states), proven, what)
    if singles:
        entries["single ordering"] = ax.plot(*points(singles).T, **style.TRAINING)[0]
    corners = np.array(geometry.space.ends, dtype=float)
    if len(result.axes) == 1 and relative:
        x = np.linspace(corners[0], corners[1], 400)
        bound = geometry_of(result).lower_bound(x) - geometry_of(result).reference(x)
        if np.isfinite(bound).all():
            amounts = unit.amount(species, x[:, along])
            line = ax.plot(amounts, unit.energy(bound), color=style.BLUE, ls=style.DASHED, lw=1.2)[
                0
            ]
            entries["lower bound"] = line
    ends = unit.amount(species, corners[:, along])
    ax.set_xlim(ends.min() - 0.04, ends.max() + 0.04)
    ax.set_xlabel(style.amount_name(result.model.lattice, species, unit))
    ax.set_ylabel(f"{'Formation energy' if relative else 'Energy'} ({style.energy_unit(unit)})")
    ax.ticklabel_format(useOffset=False)
    style.add_legend(ax, entries)
    return ax
