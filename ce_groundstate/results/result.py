"""What every result has: its states, the evidence for them, and ways to show and save it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from monty.json import MSONable

from ..building.model import Model
from ..crystal.units import shown_unit
from ..model.ordering import Ordering, Tiles
from ..model.question import Question
from ..pickling import monty_keys, through_json
from ..proof.certificate import Certificate
from ..proof.verdict import Verdict
from .geometry import Geometry
from .state import State

if TYPE_CHECKING:
    from os import PathLike
    from pathlib import Path

    from matplotlib.axes import Axes
    from pymatgen.entries.computed_entries import ComputedStructureEntry


class Result(MSONable):
    """What every search returns. It can be printed, written, loaded and verified."""

    @property
    def proven(self) -> bool:
        """Whether checked certificates put `gap` within the tolerance."""
        return all(part.verdict.overall.proven for part in self._parts)

    @property
    def gap(self) -> float:
        """How far below this result any ordering can lie; infinite if there is no bound."""
        return max(part.verdict.overall.gap for part in self._parts)

    @property
    def status(self) -> str:
        """``"proven"``, or why not: ``"interrupted"``, ``"time limit"`` or ``"exhausted"``.

        The last says that the search had nothing left to try.
        """
        unproven = [part for part in self._parts if not part.proven]
        if not unproven:
            return "proven"
        if any(part.interrupted for part in unproven):
            return "interrupted"
        return "exhausted" if all(part.exhausted for part in unproven) else "time limit"

    def table(self, *, per: str | None = None) -> str:
        """The states and the summary. `print` and Jupyter show it too, or a part of a long list.

        Parameters
        ----------
        per
            A formula unit such as ``"NiO2"``, or ``"site"`` for an active site. The default is the
            framework's formula unit if there is a plain one.
        """
        from ..output.kinds import table

        return table(self, per)

    def summary(self, *, per: str | None = None) -> str:
        """What was found and what is proven, in one paragraph. `per` is as in `table`."""
        from ..output.kinds import summary

        return summary(self, per)

    def write(
        self,
        folder: str | PathLike[str],
        *,
        formats: str | Sequence[str] = ("cif", "vasp"),
        per: str | None = None,
    ) -> list[Path]:
        """Save ``result.json``, ``ground_states.csv``, ``hull.png`` and files for each state.

        Files that an earlier call left in the folder are removed, unless they were edited since.
        Nothing else is removed. A `Ranking` has ``orderings.csv`` and perhaps ``samples.csv``,
        and no picture.
        A `NearHull` adds ``near.csv``, ``near.png`` and its own orderings to its hull's files.

        Parameters
        ----------
        folder
            It is made if it does not exist.
        formats
            Any of ``"cif"``, ``"vasp"`` (POSCAR), ``"atat"`` (str.out), ``"extxyz"``,
            ``"pattern"`` (text) and ``"db"`` (one ASE database). A state without geometry or
            without atoms is written as a pattern.
        per
            The unit of the picture, as in `table`. A formula unit given here also adds amounts
            and energies per formula unit to the CSV files.

        Returns
        -------
        list of Path
            The files written, ``result.json`` first.
        """
        from ..output.folder import write

        return write(self, folder, formats, per)

    def __repr__(self) -> str:
        from ..output.kinds import table

        return str(table(self, brief=True))

    def _repr_html_(self) -> str:
        from ..output.kinds import table

        return table(self, brief=True).html

    def __reduce__(self) -> tuple[Any, ...]:
        return through_json(self.as_dict())

    @property
    def _parts(self) -> Sequence[Certified]:
        """The results that hold its certificates."""
        raise NotImplementedError

    def _file(self) -> dict[str, Any]:
        """The content of ``result.json``."""
        return {key: value for key, value in self.as_dict().items() if not key.startswith("@")}


@dataclass(frozen=True, eq=False, repr=False)
class Certified(Result):
    """States, and the evidence for them. Energies are in eV per active site.

    Attributes
    ----------
    certificates
        The proofs of the lower bounds, which `verify` checks again.
    exhaustive_up_to
        Every cell with up to this many active sites was solved exactly. This is a record of the
        search, and no certificate covers it.
    complete_up_to
        No cell with up to this many active sites holds an ordering that is missing from
        `orderings` and below the last of them. This too is a record of the search.
    history
        Rows (seconds, upper bound, lower bound, gap). For a hull the two bounds are averages
        over the compositions, and the gap is the largest.
    notes
        The known reasons why a gap stayed open, and whatever else bears on the answer.
    tiles
        Block configurations of the least energy that tile a patch, if no periodic state does.
    interrupted
        Whether a signal or the callback ended the search.
    exhausted
        Whether it ended with nothing left to try.
    uncapped_states
        If `max_sites` hides a lower ordering that the search met, the hull that includes it.
    """

    model: Model
    question: Question
    state_orderings: tuple[Ordering, ...]
    certificates: tuple[Certificate, ...]
    verdict: Verdict
    end_members: tuple[Ordering, ...] = ()
    exhaustive_up_to: int = 0
    history: tuple[tuple[float, float, float, float], ...] = ()
    notes: tuple[str, ...] = ()
    tiles: Tiles | None = None
    interrupted: bool = False
    search_state: Any = field(default=None, compare=False)
    uncapped_states: tuple[Ordering, ...] = field(default=(), kw_only=True)
    complete_up_to: int = field(default=0, kw_only=True)
    exhausted: bool = field(default=False, kw_only=True)

    @property
    def axes(self) -> tuple[str, ...]:
        """The species whose amounts vary independently, or the element if it merges several."""
        space = self._geometry.space
        return tuple(space.names[n] for n in space.axes)

    @cached_property
    def states(self) -> tuple[State, ...]:
        """The ground states, in order of composition."""
        facts = zip(self.state_orderings, self.verdict.energies, self.verdict.states, strict=True)
        return tuple(
            State(
                self.model,
                ordering,
                energy,
                gap.gap,
                gap.proven,
                self._geometry.formation_energy(ordering, energy),
                self._geometry.above_uncapped(ordering, energy),
                self._stable_ranges(n),
                "lattice" if self.question.supercell is None else "supercell",
            )
            for n, (ordering, energy, gap) in enumerate(facts)
        )

    @property
    def entries(self) -> list[ComputedStructureEntry]:
        """The states, then any other single orderings, for pymatgen's phase diagrams.

        An entry's energy is that of its whole cell, on the fit's own energy zero. A state with no
        atoms has no entry.
        """
        from ..output.structure_files import to_entries

        return to_entries(self)

    def plot_convergence(self, ax: Axes | None = None, *, per: str | None = None) -> Axes:
        """Draw the upper and the lower bound against time. `per` is as in `table`."""
        from ..output.plots.convergence import plot_convergence

        return plot_convergence(self, ax, shown_unit(self._geometry.space, per))

    def as_dict(self) -> dict[str, Any]:
        """The content of ``result.json``, with the two keys that monty needs."""
        from .file import encode

        return monty_keys(type(self).__name__) | encode(self)

    @classmethod
    def from_dict(cls, d: dict[str, Any]) -> Certified:
        """The result as it was saved. Its claims are not checked: `verify` does that."""
        from .file import decode

        return replace(decode(d, "The saved result"), search_state=d.get("search_state"))

    def __reduce__(self) -> tuple[Any, ...]:
        return through_json(self.as_dict() | {"search_state": self._search_data()})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take a pickle of release 0.1 the way that its ``result.json`` would go."""
        self.__dict__.update({f.name: state[f.name] for f in fields(self) if f.name in state})
        data = self.as_dict() | {"version": 1, "search_state": self._search_data()}
        self.__dict__.update(vars(self.from_dict(data)))

    def _search_data(self) -> dict[str, Any] | None:
        state = self.search_state
        return state if state is None or isinstance(state, dict) else state.as_dict()

    @property
    def _parts(self) -> Sequence[Certified]:
        return (self,)

    @cached_property
    def _geometry(self) -> Geometry:
        return Geometry(
            self.model,
            self.question,
            self.state_orderings,
            self.end_members,
            self.uncapped_states,
            self.certificates,
        )

    def _stable_ranges(self, index: int) -> dict[str, tuple[float, float]]:
        return {}


# The next three are for the rest of the package, and no part of the public interface.


def parts_of(result: Result) -> Sequence[Certified]:
    """The result itself, or the hulls that it is made of."""
    return result._parts


def geometry_of(result: Result) -> Geometry:
    """The geometry of a result, or of its first hull."""
    return result._parts[0]._geometry


def file_of(result: Result) -> dict[str, Any]:
    """The content of a result's ``result.json``."""
    return result._file()
