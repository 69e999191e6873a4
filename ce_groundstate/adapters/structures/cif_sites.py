"""From a CIF's rows to the sites of its cell: special positions, and rows that share a site.

Positions too close for an Ewald sum to tell apart are one site. Any others stay a split site.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from ...model.ewald import SHORTEST
from .cif_rows import Row
from .cif_symmetry import Group
from .cif_text import Measured, some

MOST_OCCUPANCY = 1.02
"""On one site. Refinements overshoot by their error."""

_SAME = 9e-5  # in fractional coordinates; what five decimals leave open, and kept as it is given
_NOISE = 0.005  # angstrom; no refinement tells two positions as close as this apart
_WORTH_A_NOTE = 1e-3  # angstrom
_SIGMAS = 2  # standard uncertainties that explain a larger excess
_MOST_STEPS = 8  # towards the centre of a ring of images, each from the nearest of them


@dataclass
class Site:
    """One crystallographic site: its positions in the cell, and each row's occupancy of them."""

    points: np.ndarray
    shares: list[tuple[Row, float]]

    @property
    def label(self) -> str:
        """Its rows' labels, as in Li1/Ni2."""
        return "/".join(dict.fromkeys(row.label for row, _ in self.shares))

    @property
    def total(self) -> float:
        """The sum of its occupancies."""
        return math.fsum(share for _, share in self.shares)

    @property
    def is_overfull(self) -> bool:
        """Whether it holds more than the errors of a refinement explain."""
        error = math.hypot(*(row.occupancy.uncertainty or 0 for row, _ in self.shares))
        return self.total > max(MOST_OCCUPANCY, 1 + _SIGMAS * error) + 1e-9


@dataclass
class Crystal:
    """What the rows make in one setting of the space group.

    Attributes
    ----------
    miscounted
        The rows whose stated multiplicity is not the number of their sites, with that number.
    repeated
        The labels of the rows that symmetry had already made from another.
    """

    group: Group
    cell: np.ndarray
    sites: list[Site] = field(default_factory=list)
    miscounted: list[tuple[Row, int]] = field(default_factory=list)
    repeated: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def amounts(self) -> dict[str, float]:
        """The atoms of each element in the cell."""
        amounts: dict[str, float] = Counter()  # type: ignore[assignment]
        for site in self.sites:
            for row, share in site.shares:
                amounts[row.species.symbol] += share * len(site.points)
        amounts.pop("X", None)
        return dict(amounts)

    def distances(self, points: np.ndarray, point: np.ndarray) -> np.ndarray:
        """From a point to the copy of each of these that is nearest in fractional coordinates."""
        return np.linalg.norm(_wrapped(points - point) @ self.cell, axis=-1)


def build(rows: list[Row], group: Group, cell: np.ndarray) -> Crystal:
    """Apply the symmetry to each row, and join the rows that share a site."""
    crystal = Crystal(group, cell)
    taken, owners = np.empty((0, 3)), np.empty(0, int)
    moved, joined = {}, {}
    for row in rows:
        site = _site_of(row, crystal)
        given = np.array([x.value for x in row.place])
        if (shift := crystal.distances(site.points, given).min()) > _WORTH_A_NOTE:
            summed = (
                f", to an occupancy of {site.total:.4g}" if site.total > row.occupancy.value else ""
            )
            moved[row.label] = f"{row.label} by {shift:.2g} A{summed}"
        apart = crystal.distances(taken, site.points[0])
        if apart.min(initial=math.inf) >= SHORTEST:
            n = len(crystal.sites)
            crystal.sites.append(site)
        else:
            n = owners[apart.argmin()]
            earlier = crystal.sites[n]
            site = _joined(earlier, site, taken[apart.argmin()], crystal)
            # Some programs list every atom of the cell as well as the symmetry, or both 0 and 1.
            twins = [(other.species, other.occupancy) for other, _ in earlier.shares]
            if site.is_overfull and (row.species, row.occupancy) in twins and apart.min() < _NOISE:
                crystal.repeated.append(row.label)
                continue
            crystal.sites[n] = site
            if apart.min() > _WORTH_A_NOTE:
                joined[n] = f"{site.label} ({apart.min():.2g} A apart)"
        taken = np.vstack([taken[owners != n], site.points])
        owners = np.append(owners[owners != n], [n] * len(site.points))
    for text, names in (
        ("These atoms were moved onto a special position", moved.values()),
        ("These rows repeat an earlier atom, and are left out", crystal.repeated),
        ("These rows are read as one site, at their mean position", joined.values()),
    ):
        if names:
            crystal.notes.append(f"{text}: {some(names)}.")
    return crystal


def _site_of(row: Row, crystal: Crystal) -> Site:
    """A row's images. Those that nearly coincide are one atom, or else parts of one."""
    group = crystal.group
    given = np.array([x.value for x in row.place])
    offsets = _wrapped(group.images(given) - given)
    reach = np.abs(group.operations[:, :3, :3] - np.eye(3)) @ list(map(_error, row.place))
    rounded = (np.abs(offsets) < np.maximum(0.999 * reach, _SAME)).all(axis=1)
    rounded |= np.linalg.norm(offsets @ crystal.cell, axis=1) < _NOISE
    point = (
        given + offsets[rounded].mean(axis=0) if np.abs(offsets[rounded]).max() > _SAME else given
    )
    apart, points = _orbit(point, group), _orbit(_centre(point, crystal), group)

    # A site that is split too finely to resolve holds the sum of its parts, if that can be.
    site = Site(points, [(row, row.occupancy.value * (len(apart) / len(points)))])
    if site.is_overfull or row.multiplicity == len(points):
        site = Site(points, [(row, row.occupancy.value)])
    # SHELX gives the order of the site's symmetry under the same tag.
    fitting = {None, len(apart), len(points), len(group.operations) // len(points)}
    if row.multiplicity not in fitting:
        crystal.miscounted.append((row, len(points)))
    return site


def _error(x: Measured) -> float:
    """How far a coordinate may be from what is meant. 0.6666 is cut off, and 0.33300 padded."""
    if x.decimals is None or (8 * x.value).is_integer():
        return 0.0
    if x.decimals < 3:
        return 0.005
    decimals = next((n for n in range(3, x.decimals) if round(x.value, n) == x.value), x.decimals)
    return max(10.0**-decimals, x.uncertainty or 0)


def _centre(point: np.ndarray, crystal: Crystal) -> np.ndarray:
    """The special position among a point's images that are too close to be told apart."""
    for _ in range(_MOST_STEPS):
        offsets = _wrapped(crystal.group.images(point) - point)
        near = offsets[np.linalg.norm(offsets @ crystal.cell, axis=1) < SHORTEST]
        if np.abs(near).max() <= _SAME:
            break
        point = point + near.mean(axis=0)
    return point


def _orbit(point: np.ndarray, group: Group) -> np.ndarray:
    """A point's distinct images, in the order of the operations."""
    images = group.images(point)
    images -= np.floor(images)
    same = (np.abs(_wrapped(images[:, None] - images)) < 3 * _SAME).all(axis=2)
    return images[~np.tril(same, -1).any(axis=1)]


def _joined(first: Site, second: Site, nearest: np.ndarray, crystal: Crystal) -> Site:
    """One site with the atoms of two. `nearest` is the point of the first beside the second's."""
    points, offset = first.points, _wrapped(second.points[0] - nearest)
    if np.abs(offset).max() > _SAME or len(first.points) != len(second.points):
        weights = [site.total * len(site.points) for site in (first, second)]
        mean = nearest + offset * weights[1] / sum(weights)
        points = _orbit(_centre(mean, crystal), crystal.group)
    shares = [
        (row, share * (len(site.points) / len(points)))
        for site in (first, second)
        for row, share in site.shares
    ]
    return Site(points, shares)


def _wrapped(offsets: np.ndarray) -> np.ndarray:
    return offsets - np.rint(offsets)
