"""Choosing the joint relaxation's blocks: those that the bound rests on stay, and others grow
from them.

Each shape rules out another kind of frustration, and which kinds matter depends on the facet. A
block's *merit* is the mean of its table of energies, with each species as frequent as it is there.
Its *size* is the number of its configurations.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from ...model.geometry import cartesian
from ...model.hamiltonian import Hamiltonian
from ..orbits import orbit_keys
from ..shapes import nearest_sites
from .program import Block, as_block

_LARGEST = 0.8
"""One block's size is at most this power of the *room*, the total size of the chosen blocks. Even
the least room must admit four sites of many species, since triplets alone leave twice the gap."""

# Shares of the room.
_LUMPS = 0.85  # for compact blocks of that size, before any merits are known
_KEPT = 0.6  # for the best of the present blocks

_MERIT_KEPT = 0.97  # the blocks that share the rest are dropped, even if there is room
_SIZE_POWER = 0.5  # merit is divided by this power of the size, or large blocks crowd out the rest

_OFFSPRING = 400  # that are tried
_FROM_NOTHING = 0.1  # the odds that one begins as a single site,
_SWAPPED = 0.3  # and the share that lose a site of their parent
_NEIGHBOURS = 40  # of one of a block's sites, among which its next site is chosen
_COMPACT, _LOOSE = 0.15, 0.35  # the scatter of their distances; many good blocks are not compact


def pays_to_revise(model: Hamiltonian) -> bool:
    """With two species, a lump has so many sites that it holds most of the good small shapes."""
    return bool(model.lattice.radices.max() > 2)


def choose(
    model: Hamiltonian,
    fixed: Sequence[Block],
    merits: Mapping[Block, float],
    room: float,
    seed: int,
) -> tuple[Block, ...]:
    """Blocks to go beside the `fixed` ones: the best of those with `merits`, and new ones."""
    worth = _best_blocks(model, merits)
    choice = _Choice(model, room**_LARGEST, np.random.default_rng(seed))
    choice.bar(fixed)
    choice.admit(_padded([*worth]), _KEPT * room)
    choice.bar([*merits])

    points = [((0, 0, 0, p),) for p in range(model.lattice.size)]
    odds = np.array([*worth.values()]) / sum(worth.values())
    odds = np.append(odds, np.full(len(points), _FROM_NOTHING / len(points)))
    parents = choice.generator.choice(_padded([*worth, *points]), _OFFSPRING, p=odds / odds.sum())
    if not worth:
        full = np.full(_OFFSPRING, choice.largest / model.lattice.radices.max())
        choice.grow(parents, full, _COMPACT, _LUMPS * room)
    choice.grow(parents, choice.largest ** choice.generator.random(_OFFSPRING), _LOOSE, room)
    return tuple(choice.blocks)


def _best_blocks(model: Hamiltonian, merits: Mapping[Block, float]) -> dict[Block, float]:
    """The blocks beyond pairs that are worth their size, the best first, each with that worth."""
    species = model.lattice.species
    worth = {
        block: merit / math.prod(len(species[site[3]]) for site in block) ** _SIZE_POWER
        for block, merit in merits.items()
        if len(block) > 2
    }
    ranked = sorted(worth, key=worth.__getitem__, reverse=True)
    sums = np.cumsum([0.0, *map(worth.__getitem__, ranked)])
    return {b: worth[b] for b in ranked[: np.searchsorted(sums, _MERIT_KEPT * sums[-1])]}


class _Choice:
    """A growing list of blocks, no two of which are related by symmetry. Arrays are `_padded`."""

    def __init__(self, model: Hamiltonian, largest: float, generator: np.random.Generator) -> None:
        self._model, self.largest, self.generator = model, largest, generator
        self.blocks: list[Block] = []
        self._seen: set[int] = set()
        self._used = 0

    def bar(self, blocks: Sequence[Block]) -> None:
        """Admit none of these from now on."""
        self._seen.update(orbit_keys(_padded(blocks), self._model.operations).tolist())

    def admit(self, blocks: np.ndarray, room: float) -> np.ndarray:
        """Take each in turn that is new and keeps the total size within `room`, and say which."""
        taken = np.zeros(len(blocks), dtype=bool)
        keys = orbit_keys(blocks, self._model.operations).tolist()
        for n, size in enumerate(self._sizes(blocks).tolist()):
            if keys[n] not in self._seen and self._used + size <= room:
                self.blocks.append(as_block(self._model, blocks[n, blocks[n, :, 4] > 0, :4]))
                self._seen.add(keys[n])
                self._used += size
                taken[n] = True
        return taken

    def grow(self, parents: np.ndarray, least: np.ndarray, scatter: float, room: float) -> None:
        """Add sites to each parent until it is new and above its `least` size, and admit it."""
        young = self._with_another_site(parents, scatter)
        swapped = self.generator.random(len(young)) < _SWAPPED
        swapped |= self._sizes(young) > self.largest
        young[swapped, self._any_site(parents[swapped])] = 0
        while (fits := self._sizes(young) <= min(self.largest, room - self._used)).any():
            young, least = young[fits], least[fits]
            done = self._sizes(young) > least
            done[done] = self.admit(young[done], room)
            young, least = self._with_another_site(young[~done], scatter), least[~done]

    def _sizes(self, blocks: np.ndarray) -> np.ndarray:
        return (self._model.lattice.radices[blocks[..., 3]] ** blocks[..., 4]).prod(axis=1)

    def _any_site(self, blocks: np.ndarray) -> np.ndarray:
        return (blocks[..., 4] + self.generator.random(blocks.shape[:2])).argmax(axis=1)

    def _with_another_site(self, blocks: np.ndarray, scatter: float) -> np.ndarray:
        """Each block with one of the sites that are nearest to it on average."""
        each, geometry = np.arange(len(blocks)), self._model.geometry
        anchors = blocks[each, self._any_site(blocks)]
        sites = _neighbours(self._model)[anchors[:, 3]]
        sites[..., :3] += anchors[:, None, :3]
        offsets = cartesian(geometry, sites)[:, :, None] - cartesian(geometry, blocks)[:, None]
        remoteness = (np.linalg.norm(offsets, axis=3) * blocks[:, None, :, 4]).sum(axis=2)
        remoteness *= self.generator.lognormal(0, scatter, remoteness.shape)
        remoteness[(sites[:, :, None] == blocks[:, None]).all(axis=3).any(axis=2)] = np.inf
        return np.concatenate([blocks, sites[each, remoteness.argmin(axis=1), None]], axis=1)


def _padded(blocks: Sequence[Block]) -> np.ndarray:
    """As an array [block, site, 5], whose last column is 1 for a site and 0 for padding."""
    padded = np.zeros((len(blocks), max(map(len, blocks), default=1), 5), dtype=np.int64)
    for row, block in zip(padded, blocks, strict=True):
        row[: len(block)] = [(*site, 1) for site in block]
    return padded


@lru_cache(maxsize=8)
def _neighbours(model: Hamiltonian) -> np.ndarray:
    """The nearest sites to each sublattice's site in the first cell, as in `_padded`."""
    homes = cartesian(model.geometry, np.array([(0, 0, 0, p) for p in range(model.lattice.size)]))
    nearest = [nearest_sites(model, home, _NEIGHBOURS)[0][:_NEIGHBOURS] for home in homes]
    return np.insert(nearest, 4, 1, axis=2)
