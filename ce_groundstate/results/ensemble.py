"""What `find_hulls` returns: the hulls, and in how many fits an ordering is a ground state.

An ordering counts in a fit if it is a vertex of that fit's hull, or ties with one at the same
composition. One that is above a hull is certainly no ground state, since the hull is made of real
orderings. One that is on it may still be undercut within the gap. So an open gap can only have made
a probability too high, and by no more than the share of the fits in which the state is not proven.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..building.model import Model
from ..model.correlations import ModelStack
from ..model.ordering import Ordering
from ..model.polytope import Point
from ..pickling import monty_keys, through_fields
from . import encoding, file
from .hull import Hull
from .result import Result, geometry_of
from .state import State

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..analysis.training import Suggestion
    from ..analysis.voltage import VoltageBand

FORMAT = "ce-groundstate-ensemble"
VERSION = 2


@dataclass(frozen=True, repr=False)
class Candidate:
    """An ordering as all the fits see it.

    Attributes
    ----------
    state
        Its model is the mean of the fits, and its energies and its `gap` are means over them. It
        is `proven` if it is a proven ground state of every fit.
    probability
        The share of the fits in which it is a ground state.
    proven_probability
        The share in which it is proven to lie on the hull. Closing the gaps would leave it on the
        hull in a share between the two.
    fits
        The indices of the fits in which it is a ground state.
    energies_above_hull
        Its energy above each fit's hull, in eV per active site.
    """

    state: State
    probability: float
    proven_probability: float
    fits: tuple[int, ...]
    energies_above_hull: tuple[float, ...]

    __reduce__ = through_fields

    def __repr__(self) -> str:
        return (
            f"Candidate({self.state.formula}, sites={self.state.sites}, "
            f"probability={self.probability:.3g}, proven_probability={self.proven_probability:.3g})"
        )


class Census:
    """The hulls of many fits, against which any ordering can be set."""

    def __init__(self, hulls: Sequence[Hull]) -> None:
        self._hulls = hulls
        self._geometries = list(map(geometry_of, hulls))
        self.fits = ModelStack([hull.model for hull in hulls])
        self._mean = Model(self.fits.lattice, self.fits.mean.terms, self.fits.mean.ewald)
        self._vertices = [
            dict(zip(geometry.points, hull.states, strict=True))
            for hull, geometry in zip(hulls, self._geometries, strict=True)
        ]

    def ground_states(self) -> tuple[Candidate, ...]:
        """The states of all hulls, in order of composition, then of probability."""
        rows = self.candidates(o for hull in self._hulls for o in hull.state_orderings)
        on_axes = self._geometries[0].space.on_axes
        return tuple(sorted(rows, key=lambda r: (on_axes(self._x(r.state.ordering)), -len(r.fits))))

    def candidates(self, orderings: Iterable[Ordering]) -> list[Candidate]:
        """One for each ordering. Of those that no fit tells apart, the smallest stands for all."""
        seen: dict[Point, list[np.ndarray]] = {}
        rows = []
        for ordering in sorted(dict.fromkeys(orderings), key=lambda o: len(o.occupation)):
            energies = self.fits.energies(ordering)
            others = seen.setdefault(self._x(ordering), [])
            if all(np.abs(energies - other).max() > self.fits.noise for other in others):
                others.append(energies)
                rows.append(self._candidate(ordering, energies))
        return rows

    def _x(self, ordering: Ordering) -> Point:
        return self._geometries[0].conserved(ordering)

    def _candidate(self, ordering: Ordering, energies: np.ndarray) -> Candidate:
        x = self._x(ordering)
        fractions = np.array(x, dtype=float)
        tied = {
            n: vertices[x]
            for n, vertices in enumerate(self._vertices)
            if x in vertices and energies[n] <= vertices[x].energy + self.fits.noise
        }
        proven = [state for state in tied.values() if state.proven]
        above = (energies - [g.height(fractions) for g in self._geometries]).clip(min=0)
        above[list(tied)] = 0
        gaps = energies - [geometry.lower_bound(fractions) for geometry in self._geometries]
        gaps[list(tied)] = [state.gap for state in tied.values()]
        formation = energies - [geometry.reference(fractions) for geometry in self._geometries]
        count = len(self._hulls)
        state = State(
            self._mean,
            ordering,
            float(energies.mean()),
            float(gaps.mean()),
            sum(state.ordering == ordering for state in proven) == count,
            float(formation.mean()),
            float(above.mean()),
        )
        shares = len(tied) / count, len(proven) / count
        return Candidate(state, *shares, tuple(tied), tuple(above.tolist()))


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble(Result):
    """The hulls of many fits on one lattice. Energies are in eV per active site.

    It is `proven` if every hull is, and its `gap` is the largest of any.

    Attributes
    ----------
    hulls
        One for each fit, in the order given. Each has its own gap and certificates for `verify`.
    runners_up
        Orderings that the search found close to a hull but on none, for `suggest`.
    """

    hulls: tuple[Hull, ...]
    runners_up: tuple[Ordering, ...] = ()

    @property
    def interrupted(self) -> bool:
        """Whether a signal ended the search."""
        return any(hull.interrupted for hull in self.hulls)

    @cached_property
    def states(self) -> tuple[Candidate, ...]:
        """Each ordering that is a ground state of some fit, by composition, the likeliest first."""
        return self._census.ground_states()

    def suggest(
        self,
        count: int = 5,
        *,
        training: Iterable[Any] | None = None,
        max_sites: int | None = None,
        max_displacement: float | None = None,
        max_strain: float | None = None,
    ) -> tuple[Suggestion, ...]:
        """The orderings to compute next: those most likely to be ground states, for their size.

        They are ranked by probability per active site. If those are too few, orderings that are on
        no fit's hull follow, ranked by their least energy above a hull, times their size.

        Parameters
        ----------
        count
            The most to return.
        training
            The structures that are computed already, given as for `Hull.compare`. They are left
            out, in whatever cell or orientation they come.
        max_sites
            The most active sites that you can afford in a cell.
        max_displacement, max_strain
            For `training`, as in `Hull.compare`.

        Returns
        -------
        tuple of Suggestion
            Each has a `state`, its `structure`, its `probability` and a `reason` in words.
        """
        from ..analysis.training import suggest

        return suggest(self, count, training, max_sites, max_displacement, max_strain)

    def voltages(
        self,
        reference: float,
        *,
        coverage: float = 0.9,
        end_members: Sequence[float] | None = None,
        species: str | None = None,
        charge: float | None = None,
        per: str | None = None,
    ) -> tuple[VoltageBand, ...]:
        """The spread of the fits' voltage curves. The other arguments are `Hull.voltages`'s.

        Parameters
        ----------
        coverage
            The share of the fits, at each x, that lies within the band.

        Returns
        -------
        tuple of VoltageBand
            In order of x, each with `x_from`, `x_to`, the median `volts`, `low`, `high`, `proven`.
        """
        from ..analysis.voltage import voltage_bands

        options = {"end_members": end_members, "species": species, "charge": charge, "per": per}
        return voltage_bands(self, reference, coverage, options)

    def plot(
        self, ax: Axes | None = None, *, coverage: float = 0.9, per: str | None = None
    ) -> Axes:
        """Draw the states by their probability, and along one axis the band of the hulls."""
        from ..output.plots.ensemble import plot_ensemble

        return plot_ensemble(self, ax, coverage, per)

    def plot_voltage(
        self,
        reference: float,
        ax: Axes | None = None,
        *,
        coverage: float = 0.9,
        end_members: Sequence[float] | None = None,
        species: str | None = None,
        charge: float | None = None,
        per: str | None = None,
    ) -> Axes:
        """Draw the band that `voltages` gives for the same arguments."""
        from ..output.plots.ensemble import plot_voltage_band

        options = {"end_members": end_members, "species": species, "charge": charge, "per": per}
        return plot_voltage_band(self, reference, ax, coverage, options)

    def as_dict(self) -> dict[str, Any]:
        """The hulls, each as in its ``result.json``. All else follows from them."""
        shared = encoding.CertificateList()
        return {
            **monty_keys("Ensemble"),
            "format": FORMAT,
            "version": VERSION,
            "runners_up": encoding.encode_orderings(self.runners_up),
            "hulls": [file.encode(hull, shared) for hull in self.hulls],
        }

    @classmethod
    def from_dict(cls, d: dict[str, Any], source: str = "The saved ensemble") -> Ensemble:
        """The ensemble as it was saved. Its claims are not checked: `verify` does that."""
        with encoding.decoding(d, FORMAT, VERSION, source):
            shared = encoding.CertificateList()
            results = [file.decode(data, source, shared) for data in d["hulls"]]
            hulls = tuple(result for result in results if isinstance(result, Hull))
            asked = {(hull.model.lattice, hull.question) for hull in hulls}
            if len(hulls) < len(results) or len(asked) != 1:
                raise ValueError("it does not hold hulls that answer one question on one lattice")
            return cls(hulls, encoding.decode_orderings(d["runners_up"], hulls[0].model.lattice))

    @property
    def _parts(self) -> Sequence[Hull]:
        return self.hulls

    @cached_property
    def _census(self) -> Census:
        return Census(self.hulls)


def census_of(ensemble: Ensemble) -> Census:
    """An ensemble's census, for the rest of the package. It is no part of the public interface."""
    return ensemble._census
