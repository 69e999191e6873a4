"""What `Hull.near` returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

from ..model.ordering import Ordering
from ..pickling import monty_keys
from . import encoding, file
from .hull import Hull
from .result import Result, geometry_of
from .state import State

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT = "ce-groundstate-near-hull"
VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class NearHull(Sequence[State], Result):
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
        return tuple(own.get(o) or geometry_of(self).state(o) for o in self.orderings)

    def __len__(self) -> int:
        return len(self.orderings)

    @overload
    def __getitem__(self, index: int) -> State: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[State, ...]: ...
    def __getitem__(self, index: int | slice) -> State | tuple[State, ...]:
        return self.states[index]

    def plot(self, ax: Axes | None = None, *, per: str | None = None) -> Axes:
        """Draw each ordering's energy above the hull against its composition."""
        from ..output.plots.projection import plot_near

        return plot_near(self, ax, per)

    def as_dict(self) -> dict[str, Any]:
        """The orderings and their hull, as monty writes them."""
        header = {**monty_keys("NearHull"), "format": FORMAT, "version": VERSION}
        return header | self._list() | {"hull": file.encode(self.hull)}

    @classmethod
    def from_dict(cls, d: dict[str, Any], source: str = "The saved list") -> NearHull:
        """The inverse of `as_dict`."""
        with encoding.decoding(d, FORMAT, VERSION, source):
            hull = file.decode(d["hull"], source)
            if not isinstance(hull, Hull):
                raise ValueError("it holds no hull")
            orderings = encoding.decode_orderings(d["orderings"], hull.model.lattice)
            window, max_sites = encoding.number(d["window"]), encoding.integer(d["max_sites"])
            return cls(hull, window, max_sites, orderings)

    def __getattr__(self, name: str) -> Any:
        """Whatever else a hull has, such as `facets`, is that of its `hull`."""
        if name.startswith("_") or name == "hull":
            raise AttributeError(name)
        return getattr(self.hull, name)

    @property
    def _parts(self) -> Sequence[Hull]:
        return (self.hull,)

    def _file(self) -> dict[str, Any]:
        """Its hull's, with one more key, so that the stand-alone checker can read it."""
        return file.encode(self.hull) | {"near": self._list()}

    def _list(self) -> dict[str, Any]:
        orderings = encoding.encode_orderings(self.orderings)
        return {"window": self.window, "max_sites": self.max_sites, "orderings": orderings}
