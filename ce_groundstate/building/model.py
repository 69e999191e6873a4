"""The public model: a Hamiltonian that takes structures and can be saved."""

from __future__ import annotations

from os import PathLike, fsdecode
from typing import TYPE_CHECKING, Any

from monty.json import MSONable

from ..checks import at, number
from ..model.hamiltonian import Hamiltonian
from ..pickling import monty_keys, through_json

if TYPE_CHECKING:
    from ase import Atoms
    from pymatgen.core import Structure


class Model(Hamiltonian, MSONable):
    """A cluster expansion on the infinite lattice, from `load`, `from_structure` or the like.

    Models are immutable, compare by value, and survive `save`, monty and pickle bit for bit.

    Attributes
    ----------
    lattice
        The primitive cell, its active sites and the species each allows.
    terms
        The coefficient in eV of each product of site functions.
    ewald
        The factor on the Ewald energy of the species' oxidation states, or 0.
    """

    def energy(
        self,
        structure: Structure | Atoms,
        *,
        max_displacement: float | None = None,
        max_strain: float | None = None,
    ) -> float:
        """The energy of an ordered structure.

        Parameters
        ----------
        structure
            It may be rotated, shifted, in any cell, and slightly strained or relaxed.
            Vacancies may be left out or given as ``X``.
        max_displacement
            How far an atom may lie from its site, in angstrom. The default is 0.3 of the
            shortest distance between two sites for one element, and at most 1.
        max_strain
            The largest change of shape: the relative change of any length that is left after the
            best uniform scaling. The default is 0.13. The scaling itself may change all lengths
            by 0.2, or by `max_strain` if that is more.

        Returns
        -------
        float
            The energy in eV per active site, on the fit's own energy zero.

        Raises
        ------
        InputError
            If the mapping with the least strain and displacement is beyond a limit. The limits
            never select another mapping.

        Warns
        -----
        UserWarning
            If the mapping is within the limits, but the atoms as a whole are far from their sites.
        """
        from ..crystal.mapping import to_ordering

        limits = mapping_limits(max_displacement=max_displacement, max_strain=max_strain)
        return float(self.energy_of(to_ordering(self, structure, **limits)))

    def restrict(
        self,
        host: Structure | str | PathLike[str],
        *,
        max_displacement: float | None = None,
        max_strain: float | None = None,
    ) -> Model:
        """The same fit on a fixed host, such as the Mn framework of a spinel.

        Parameters
        ----------
        host
            A structure on the model's lattice, or its file, in any cell and orientation. Each site
            keeps only the species that it lists, and a vacancy if their occupancies sum to less
            than 1. The amounts do not matter otherwise. An ordered site is frozen, and a site
            that the host lacks stays empty. An element with no oxidation state stands for all of
            those that the model allows on that site.
        max_displacement, max_strain
            How far a relaxed host may be from the lattice, as in `energy`.

        Returns
        -------
        Model
            It has the host's smallest cell and its symmetry, and the frozen atoms as spectators.
            An ordering's total energy is the same in both models, but this one divides it by
            fewer active sites. A `supercell` refers to the host's cell.

        Raises
        ------
        InputError
            If the host is not on the lattice, lists a species where the model does not allow it,
            or leaves nothing to order.
        """
        from ..adapters.structures.load import load_structure
        from ..crystal.host import read_host
        from ..crystal.structures import checked_structure, require_geometry
        from .restriction import restrict

        require_geometry(self)
        limits = mapping_limits(max_displacement=max_displacement, max_strain=max_strain)
        source = ""
        if isinstance(host, str | PathLike):
            source, host = fsdecode(host), load_structure(host)
        with at(source):
            restricted = restrict(self, read_host(self, checked_structure(host, "host"), **limits))
        return Model(restricted.lattice, restricted.terms, restricted.ewald)

    def save(self, path: str | PathLike[str]) -> None:  # type: ignore[override]
        """Write the model as a JSON model file, which `load` reads back unchanged.

        Parameters
        ----------
        path
            The file to write. One that exists is replaced.
        """
        from ..adapters.formats.model_file import write_model_file

        write_model_file(self, path)

    def as_dict(self) -> dict[str, Any]:
        """The content of the model file, with the two keys that monty needs."""
        from ..adapters.formats.model_file import model_data

        return monty_keys("Model") | model_data(self)

    @classmethod
    def from_dict(cls, d: dict[str, Any]) -> Model:
        """The model that `as_dict` described, with its cell, species and terms as they were."""
        from ..adapters.formats.model_file import read_model_file

        return read_model_file(d, "The saved model")

    def __reduce__(self) -> tuple[Any, ...]:
        return through_json(self.as_dict())

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take the fields, and none of the caches, from a pickle of release 0.1."""
        self.__dict__.update({name: state[name] for name in ("lattice", "terms", "ewald")})

    def __repr__(self) -> str:
        kinds = ", ".join(dict.fromkeys("/".join(names) for names in self.lattice.species))
        sites = f"{self.lattice.size} active site{'' if self.lattice.size == 1 else 's'}"
        terms = f"{len(self.terms)} term{'' if len(self.terms) == 1 else 's'}"
        ewald = ", Ewald" if self.ewald else ""
        return f"<Model {kinds}: {self.dimension}D, {sites}, {terms}{ewald}>"


def mapping_limits(**given: float | None) -> dict[str, float]:
    """The limits of a mapping that the user gave."""
    return {name: number(value, name) for name, value in given.items() if value is not None}
