"""The picture of the two bounds closing in."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from ...crystal.units import PER_SITE, Unit
from ...exceptions import InputError
from ...results.result import Certified
from ..wording import gap_size
from . import style


def plot_convergence(result: Certified, ax: Axes | None = None, unit: Unit = PER_SITE) -> Axes:
    """See `Certified.plot_convergence`.

    Both bounds count from the final upper one, on a scale that is logarithmic outside the
    tolerance, so the last meV show as well as the first eV.
    """
    if not result.history or result.question.supercell is not None:
        raise InputError(
            "This result has no history of its bounds, as for one given supercell. Plot a result "
            "of a search of the infinite lattice."
        )
    ax = style.axes_or_new(ax)
    seconds, upper, lower, _ = np.array(result.history).T
    upper, lower = unit.energy(upper - upper[-1]), unit.energy(lower - upper[-1])
    tolerance, bounded = unit.energy(result.question.tolerance), np.isfinite(lower)
    reach = 10 * abs(np.concatenate([upper, lower[bounded], [10 * tolerance]])).max()
    ax.set_yscale("symlog", linthresh=tolerance, linscale=0.5)
    ax.set_ylim(-reach, reach)
    decades = 10.0 ** np.arange(math.floor(math.log10(reach)), math.log10(tolerance) + 0.5, -1)
    decades = decades[:: math.ceil(len(decades) / 6)]
    ax.set_yticks([*-decades, 0, *decades[::-1]])

    mean = ", mean over x" if result.question.potentials is None else ""
    line: dict[str, Any] = {"drawstyle": "steps-post", "lw": 1.5, "ms": 4}
    entries: dict[str, Artist] = {}
    entries[f"upper bound{mean}"] = ax.plot(
        seconds, upper, "v-", color=style.RED, markevery=_changes(upper), **line
    )[0]
    if bounded.any():
        entries[f"lower bound{mean}"] = ax.plot(
            seconds[bounded],
            lower[bounded],
            "^--",
            color=style.BLUE,
            markevery=_changes(lower[bounded]),
            **line,
        )[0]
    ax.fill_between(
        seconds, np.maximum(lower, -reach), upper, step="post", color=style.SKY, alpha=0.25, lw=0
    )
    entries["tolerance"] = ax.axhspan(-tolerance, tolerance, fc=style.PALE, zorder=0)
    ax.set_xlim(-0.02 * seconds[-1], 1.03 * seconds[-1] or 1)
    ax.set_xlabel("Time (s)")
    ax.set_ylabel(f"Bound relative to the result ({style.energy_unit(unit)})")
    style.add_legend(
        ax, entries, loc="upper right", title=_outcome(result, unit), title_fontsize="small"
    )
    return ax


def _changes(values: np.ndarray) -> list[int]:
    return np.flatnonzero(np.diff(values, prepend=np.nan) != 0).tolist()


def _outcome(result: Certified, unit: Unit) -> str:
    if result.proven:
        return "Proven"
    if not math.isfinite(result.gap):
        return "No lower bound"
    return f"Not proven: gap of {gap_size(result.gap, unit)}"
