"""What `find_hulls` returns."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from ..model.ordering import Ordering
from ..pickling import monty_keys
from . import encoding, file
from .hull import Hull
from .result import Result
from .tally import Candidate, Tally

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..analysis.bands import VoltageBand
    from ..analysis.training import Suggestion

FORMAT = "ce-groundstate-ensemble"
VERSION = 1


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
        return self._tally.ground_states()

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
        from ..analysis.bands import voltage_bands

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
        return {
            **monty_keys("Ensemble"),
            "format": FORMAT,
            "version": VERSION,
            "runners_up": list(map(encoding.encode_ordering, self.runners_up)),
            "hulls": list(map(file.encode, self.hulls)),
        }

    @classmethod
    def from_dict(cls, d: dict[str, Any], source: str = "The saved ensemble") -> Ensemble:
        """The ensemble as it was saved. Its claims are not checked: `verify` does that."""
        with encoding.decoding(d, FORMAT, VERSION, source):
            results = [file.decode(data, source) for data in d["hulls"]]
            hulls = tuple(result for result in results if isinstance(result, Hull))
            asked = {(hull.model.lattice, hull.question) for hull in hulls}
            if len(hulls) < len(results) or len(asked) != 1:
                raise ValueError("it does not hold hulls that answer one question on one lattice")
            return cls(hulls, encoding.decode_orderings(d["runners_up"], hulls[0].model.lattice))

    @property
    def _parts(self) -> Sequence[Hull]:
        return self.hulls

    @cached_property
    def _tally(self) -> Tally:
        return Tally(self.hulls)


def tally_of(ensemble: Ensemble) -> Tally:
    """An ensemble's tally, for the rest of the package. It is no part of the public interface."""
    return ensemble._tally
