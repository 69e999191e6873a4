"""What `Hull.near` returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from monty.json import MSONable

from ..model.ordering import Ordering
from ..pickling import monty_keys, through_json
from . import encoding, file
from .hull import Hull
from .result import geometry_of
from .state import State

if TYPE_CHECKING:
    from os import PathLike
    from pathlib import Path

    from matplotlib.axes import Axes

FORMAT = "ce-groundstate-near-hull"
VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class NearHull(Sequence[State], MSONable):
    """Every distinct ordering close to a hull, as states in order of composition, then of energy.

    Attributes
    ----------
    window
        How far above the hull they may lie, in eV per active site.
    max_sites
        The list is complete for cells of up to this many active sites, and has no larger ones.
        This is a record of the enumeration, and no certificate covers it.
    """

    hull: Hull
    window: float
    max_sites: int
    orderings: tuple[Ordering, ...]

    @cached_property
    def states(self) -> tuple[State, ...]:
        """The same as a tuple. Those that are ground states equal the hull's own."""
        # Only they would have ranges of stability, and all rows of a table need the same columns.
        own = {state.ordering: replace(state, stability={}) for state in self.hull.states}
        return tuple(own.get(ordering) or self._state(ordering) for ordering in self.orderings)

    def _state(self, ordering: Ordering) -> State:
        model, geometry = self.hull.model, geometry_of(self.hull)
        energy = float(model.energy_of(ordering))
        x = np.array(ordering.fractions(model.lattice), dtype=float)
        return State(
            model,
            ordering,
            energy,
            max(energy - float(geometry.lower_bound(x)), 0.0),
            False,
            geometry.formation_energy(ordering, energy),
            geometry.above_hull(ordering, energy),
        )

    def __len__(self) -> int:
        return len(self.orderings)

    @overload
    def __getitem__(self, index: int) -> State: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[State, ...]: ...
    def __getitem__(self, index: int | slice) -> State | tuple[State, ...]:
        return self.states[index]

    def table(self, *, per: str | None = None) -> str:
        """Every ordering and a summary, of which `print` shows a part. `per` is as for a hull."""
        from ..output.near_hull import near_table

        return near_table(self, per)

    def plot(self, ax: Axes | None = None, *, per: str | None = None) -> Axes:
        """Draw each ordering's energy above the hull against its composition."""
        from ..output.plots.near_hull import plot_near

        return plot_near(self, ax, per)

    def write(
        self,
        folder: str | PathLike[str],
        *,
        formats: str | Sequence[str] = ("cif", "vasp"),
        per: str | None = None,
    ) -> list[Path]:
        """Save all that `Hull.write` does, ``near.csv``, ``near.png`` and each ordering's files."""
        from ..output.folder import write

        return write(self.hull, folder, formats, per, near=self)

    def __repr__(self) -> str:
        from ..output.near_hull import near_table

        return str(near_table(self, None, brief=True))

    def _repr_html_(self) -> str:
        from ..output.near_hull import near_table

        return near_table(self, None, brief=True).html

    def as_dict(self) -> dict[str, Any]:
        """The orderings and their hull, as monty writes them."""
        return {
            **monty_keys("NearHull"),
            "format": FORMAT,
            "version": VERSION,
            "window": self.window,
            "max_sites": self.max_sites,
            "orderings": list(map(encoding.encode_ordering, self.orderings)),
            "hull": file.encode(self.hull),
        }

    @classmethod
    def from_dict(cls, d: dict[str, Any]) -> NearHull:
        """The inverse of `as_dict`."""
        source = "The saved list of orderings"
        with encoding.decoding(d, FORMAT, VERSION, source):
            hull = file.decode(d["hull"], source)
            if not isinstance(hull, Hull):
                raise ValueError("it holds no hull")
            orderings = tuple(map(encoding.decode_ordering, d["orderings"]))
            for ordering in orderings:
                ordering.validate(hull.model.lattice)
            window, max_sites = encoding.number(d["window"]), encoding.integer(d["max_sites"])
            return cls(hull, window, max_sites, orderings)

    def __reduce__(self) -> tuple[Any, ...]:
        return through_json(self.as_dict())
