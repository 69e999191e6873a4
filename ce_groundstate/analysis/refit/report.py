"""What a refit cost, what it did not keep, and what to compute next."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

from monty.json import MSONable

from ...pickling import monty_keys, through_json
from ...results import encoding
from ...results.hull import Hull
from ..training import Comparison

FORMAT = "ce-groundstate-refit"
VERSION = 2

_ERRORS = ("error_before", "error_after")
_POSITIONS = (
    "ground_states",
    "lost_before",
    "lost",
    "spurious_before",
    "spurious",
    "not_forbidden",
)
_LISTED = 10  # of the structures or states in one sentence or table


@dataclass(frozen=True, eq=False, repr=False)
class RefitReport(MSONable):
    """What `refit` did. It names a structure by its position in ``training``.

    Attributes
    ----------
    error_before, error_after
        The weighted root mean square error on the training set, in eV per active site.
    ground_states
        The structures on the hull of the training energies.
    lost_before, lost
        Those of them that the old and the new fit put above the hull of the training structures.
    spurious_before, spurious
        The other structures that the old and the new fit put on that hull.
    not_forbidden
        The positions in ``forbid`` of the orderings that were not lifted above that hull.
    hull
        What `find_hull` found for the new fit.
    new
        Those of its states that the training set lacks, with the furthest below the new fit's
        hull of the training structures first. They are the ones to compute.
    set_aside
        The structures that were not used, each with its name and the reason. Nothing else in the
        report counts them.
    weighted
        Whether the errors are weighted.
    """

    error_before: float
    error_after: float
    ground_states: tuple[int, ...]
    lost_before: tuple[int, ...]
    lost: tuple[int, ...]
    spurious_before: tuple[int, ...]
    spurious: tuple[int, ...]
    not_forbidden: tuple[int, ...]
    hull: Hull
    new: tuple[Comparison, ...]
    set_aside: Mapping[int, str] = field(default_factory=dict)
    weighted: bool = False

    def __repr__(self) -> str:
        total = len(self.ground_states)
        lines = [
            f"Among the training structures, the new fit keeps {total - len(self.lost)} of {total} "
            f"ground states, and has {len(self.spurious)} spurious.",
            f"The old fit kept {total - len(self.lost_before)}, and had "
            f"{len(self.spurious_before)} spurious.",
            f"The {'weighted ' if self.weighted else ''}RMS error on them goes from "
            f"{1000 * self.error_before:.2f} to {1000 * self.error_after:.2f} meV per active site.",
        ]
        if self.set_aside:
            lines.append(f"Set aside, and not counted: training{_listed(list(self.set_aside))}.")
        # Conditions are tried in one order, so a failure does not show that no fit meets them.
        failures = {
            "Not kept on the hull: training": self.lost,
            "Not lifted off the hull: training": self.spurious,
            "Not lifted off the hull: forbid": self.not_forbidden,
        }
        lines += [f"{what}{_listed(which)}." for what, which in failures.items() if which]
        if any(failures.values()):
            lines.append("More clusters, or a larger max_error if it was finite, may meet more.")
        return "\n".join(lines + self._new_states())

    def _new_states(self) -> list[str]:
        within = " under its constraints" if self.hull.question.constraints else ""
        lines = [f"New states to compute, as found by the search{within}: {len(self.new)}."]
        if not self.hull.proven:
            lines[0] += " Its hull is not proven, so there may be lower ones."
        for row in self.new[:_LISTED]:
            depth = 1000 * row.below_training_hull
            place = f"{depth:.2f} meV/site below the training structures' hull in the new fit"
            if math.isnan(depth):
                place = "beyond the compositions of the training structures that count"
            lines.append(f"  {row.state.formula} ({row.state.sites}-site cell), {place}")
        return [*lines, "  ..."] if len(self.new) > _LISTED else lines

    def as_dict(self) -> dict[str, Any]:
        """The report and its hull, as monty writes them."""
        new = [
            [self.hull.states.index(row.state), encoding.finite(row.below_training_hull)]
            for row in self.new
        ]
        return {
            **monty_keys("RefitReport"),
            "format": FORMAT,
            "version": VERSION,
            **{name: getattr(self, name) for name in _ERRORS},
            **{name: list(getattr(self, name)) for name in _POSITIONS},
            "hull": self.hull.as_dict(),
            "new": new,
            "set_aside": [list(pair) for pair in self.set_aside.items()],
            "weighted": self.weighted,
        }

    @classmethod
    def from_dict(cls, d: dict[str, Any]) -> RefitReport:
        """The inverse of `as_dict`."""
        with encoding.decoding(d, FORMAT, VERSION, "The saved report"):
            hull = cast(Hull, Hull.from_dict(d["hull"]))
            new = tuple(
                Comparison(hull.states[n], True, encoding.number(depth, math.nan))
                for n, depth in d["new"]
            )
            fields = {name: d[name] for name in _ERRORS}
            fields |= {name: tuple(d[name]) for name in _POSITIONS}
            if d["version"] > 1:  # the first set nothing aside, and did not record weights
                fields |= {"set_aside": dict(d["set_aside"]), "weighted": d["weighted"]}
            return cls(**fields, hull=hull, new=new)

    def __reduce__(self) -> tuple[Any, ...]:
        return through_json(self.as_dict())


def _listed(positions: Sequence[int]) -> str:
    more = ", ..." if len(positions) > _LISTED else ""
    return f"[{', '.join(map(str, positions[:_LISTED]))}{more}]"
