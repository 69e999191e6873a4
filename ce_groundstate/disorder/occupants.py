"""What each site holds, under the names that a user may call it by, and how a user changes that."""

from __future__ import annotations

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pymatgen.core import Composition, DummySpecies, Element, PeriodicSite, Structure

from ..checks import integer, names, sequence
from ..crystal.species import EXACT, may_be_vacant, occupancies, symbol_of
from ..exceptions import InputError
from .site_sets import own_label

Rows = Mapping[str, Mapping[str, Any]]
"""A CIF's rows by label, each with its ``species``, ``occupancy`` and ``uncertainty``."""

_MOST_NAMED = 30  # labels in one message


@dataclass(frozen=True)
class Occupant:
    """One kind of atom on a site.

    Attributes
    ----------
    uncertainty
        The standard uncertainty of its `share`, or 0.
    counted
        The name under which a user has fixed its number, together with others of that name.
    """

    kind: Any
    share: float
    labels: tuple[str, ...] = ()
    uncertainty: float = 0.0
    counted: str = ""

    @property
    def names(self) -> list[str]:
        """What a user may call it, the most particular first."""
        ion = [] if isinstance(self.kind, Element) else [str(self.kind)]
        return [*self.labels, *ion, symbol_of(self.kind)]


@dataclass(frozen=True)
class Filling:
    """The occupants of one site."""

    occupants: tuple[Occupant, ...]
    may_be_vacant: bool
    label: str | None

    @property
    def is_mixed(self) -> bool:
        """Whether there is a choice of what to put there."""
        return len(self.occupants) + self.may_be_vacant > 1

    def is_called(self, name: str) -> bool:
        """Whether this is the site's label, or a name of one of its occupants."""
        return name == self.label or any(name in own.names for own in self.occupants)

    def merged(self) -> Filling:
        """With one occupant for each species."""
        by_kind: dict[Any, list[Occupant]] = defaultdict(list)
        for own in self.occupants:
            by_kind[own.kind].append(own)
        occupants = (
            Occupant(
                kind,
                sum(own.share for own in alike),
                tuple(dict.fromkeys(label for own in alike for label in own.labels)),
                math.hypot(*(own.uncertainty for own in alike)),
                alike[0].counted,
            )
            for kind, alike in by_kind.items()
        )
        return replace(self, occupants=tuple(occupants))


def fillings_of(structure: Structure, rows: Rows) -> list[Filling]:
    """The filling of each site. Two `rows` of one species on a site stay two occupants."""
    found: dict[Any, Filling] = {}
    looks = [(tuple(site.species.items()), site.label) for site in structure]
    for look, site in zip(looks, structure, strict=True):
        if look not in found:
            occupants = (own for kind in occupancies(site) for own in _occupants(site, kind, rows))
            found[look] = Filling(tuple(occupants), may_be_vacant(site), own_label(site))
    return [found[look] for look in looks]


def _occupants(site: PeriodicSite, kind: Any, rows: Rows) -> list[Occupant]:
    share, parts = occupancies(site)[kind], str(site.label).split("/")
    own = {label: rows[label] for label in parts if rows.get(label, {}).get("species") == str(kind)}
    if total := sum(row["occupancy"] for row in own.values()):
        return [
            Occupant(kind, share * (row["occupancy"] / total), (label,), row["uncertainty"] or 0.0)
            for label, row in own.items()
            if row["occupancy"]
        ]
    pattern = f"{re.escape(symbol_of(kind))}[^a-z]"
    labels = [part for part in parts if own_label(site) and re.match(pattern, part)]
    # Without rows, nothing says how much of the species belongs to each of two labels.
    return [Occupant(kind, share, tuple(labels) if len(labels) == 1 else ())]


def filled(structure: Structure, fillings: Sequence[Filling]) -> Structure:
    """The structure with these fillings on its sites."""
    contents = {}
    for filling in set(fillings):
        shares = {own.kind: own.share for own in filling.merged().occupants}
        if filling.may_be_vacant and (len(shares) > 1 or not shares):  # or it might pass for full
            shares[DummySpecies("X", 0)] = max(0, 1 - sum(shares.values()))
        contents[filling] = Composition(shares)
    return Structure(
        structure.lattice,
        [contents[filling] for filling in fillings],
        structure.frac_coords,
        site_properties=structure.site_properties,
        labels=[filling.label for filling in fillings],
    )


def unknown_name(fillings: Iterable[Filling], name: str, purpose: str) -> InputError:
    """The error for a name that no atom has."""
    occupants = [own for filling in dict.fromkeys(fillings) for own in filling.occupants]
    symbols = dict.fromkeys(symbol_of(own.kind) for own in occupants)
    labels = list(dict.fromkeys(label for own in occupants for label in own.labels))
    shown = ", ".join(labels[:_MOST_NAMED]) + (" and more" if labels[_MOST_NAMED:] else "")
    known = f"an element ({', '.join(symbols)})" + (f" or a label ({shown})" if labels else "")
    return InputError(f"There is no {name} to {purpose}. Name {known}.")


def sites_called(fillings: Sequence[Filling], given: object, what: str, purpose: str) -> list[int]:
    """The sites with these names. An element means its mixed sites, if it has any."""
    found = set()
    for name in names(given, what):
        called = [n for n, filling in enumerate(fillings) if filling.is_called(name)]
        if not called:
            raise unknown_name(fillings, name, purpose)
        found |= {n for n in called if fillings[n].is_mixed} or set(called)
    return sorted(found)


def pools_of(fillings: Sequence[Filling], given: object) -> list[list[int]]:
    """The sites of each pool. A list of names is one pool, and a list of lists is several."""
    if given is None:
        return []
    lists = [given] if isinstance(given, str) else sequence(given, "pool")
    if lists and all(isinstance(item, str) for item in lists):
        lists = [lists]
    pools = [sites_called(fillings, own, "pool", "pool") for own in lists]
    if len({n for sites in pools for n in sites}) < sum(map(len, pools)):
        raise InputError("Two pools have a site in common. Make them one.")
    return pools


def pooled(fillings: Sequence[Filling]) -> Filling:
    """The mean of some sites' fillings, for each of them to have."""
    weights = {filling: n / len(fillings) for filling, n in Counter(fillings).items()}
    occupants = (
        replace(own, share=weight * own.share, uncertainty=weight * own.uncertainty)
        for filling, weight in weights.items()
        for own in filling.occupants
    )
    label = "+".join(dict.fromkeys(filling.label for filling in weights if filling.label))
    vacant = any(filling.may_be_vacant for filling in weights)
    return Filling(tuple(occupants), vacant, label or None).merged()


def with_counts(fillings: Sequence[Filling], given: object, copies: int | None) -> list[Filling]:
    """The fillings with so many atoms of each name, in so many `copies` of these sites.

    An element's sites are scaled alike. The other atoms of a site that was full take up the rest.
    """
    if not isinstance(given, Mapping):
        raise InputError(f'counts is {given!r}. Give a dict, such as {{"Li1": 24}}.')
    sizes = {filling: n * (copies or 1) for filling, n in Counter(fillings).items()}
    everyone = [(filling, own) for filling in sizes for own in filling.occupants]
    counts = {str(name): integer(n, f"The count of {name}") for name, n in given.items()}
    members = {name: [(f, own) for f, own in everyone if name in own.names] for name in counts}
    new: dict[tuple[Filling, Occupant], Occupant] = {}
    for name in sorted(counts, key=lambda name: len(members[name])):  # a label before its element
        if not members[name]:
            raise unknown_name(fillings, name, "count")
        if counts[name] and copies is None:
            raise InputError(f"The count of {name} is for one cell. Give supercell= as well.")
        for _, own in members[name]:
            if name in own.labels and own.labels[1:] and name != symbol_of(own.kind):
                raise InputError(
                    f"{' and '.join(own.labels)} are the same atoms on the same sites, so {name} "
                    f"has no count of its own. Give that of {symbol_of(own.kind)}."
                )
        free = [member for member in members[name] if member not in new]
        if counts[name]:
            free = [(filling, own) for filling, own in free if filling.is_mixed] or free
        rest = [(f, own) for f, own in members[name] if (f, own) not in free]
        elsewhere = sum(sizes[f] * new.get((f, own), own).share for f, own in rest)
        atoms = {(f, own): sizes[f] * own.share for f, own in free}
        room: dict[Filling, float] = {f: sizes[f] for f, _ in free}
        for (filling, _), own in new.items():
            if filling in room:
                room[filling] -= sizes[filling] * own.share
        least, most = round(elsewhere), round(elsewhere + sum(room.values()))
        if not least <= counts[name] <= most:
            raise InputError(
                f"The count of {name} is {counts[name]}, and this cell can hold from {least} to "
                f"{most}. Give such a count, or another supercell."
            )
        for (filling, own), n in _spread(counts[name] - least, atoms, room).items():
            new[filling, own] = replace(own, share=n / sizes[filling], counted=name)
    changed = {filling: _around(filling, new) for filling in sizes}
    return [changed[filling] for filling in fillings]


def _spread(
    total: float, atoms: Mapping[tuple[Filling, Occupant], float], room: Mapping[Filling, float]
) -> dict[tuple[Filling, Occupant], float]:
    """Scale the atoms to a total. What a site has no room for goes to the others."""
    held = {filling: sum(n for (f, _), n in atoms.items() if f == filling) for filling in room}
    left, scales = sum(held.values()), {}
    for filling in sorted(room, key=lambda filling: room[filling] / held[filling]):
        scales[filling] = min(total / left, room[filling] / held[filling])
        total, left = total - scales[filling] * held[filling], left - held[filling]
    return {(filling, own): n * scales[filling] for (filling, own), n in atoms.items()}


def _around(filling: Filling, new: Mapping[tuple[Filling, Occupant], Occupant]) -> Filling:
    """A filling with its `new` occupants, and the others scaled to the room that those leave."""
    counted = {own: new[filling, own] for own in filling.occupants if (filling, own) in new}
    if not counted:
        return filling
    room = 1 - sum(own.share for own in counted.values())
    others = sum(own.share for own in filling.occupants if own not in counted)
    scale = room / others if others and (others > room or not filling.may_be_vacant) else 1
    scaled = (counted.get(own, replace(own, share=scale * own.share)) for own in filling.occupants)
    occupants = tuple(own for own in scaled if own.share > EXACT)
    vacant = (filling.may_be_vacant or not others) and room - scale * others > EXACT
    return Filling(occupants, vacant, filling.label)
