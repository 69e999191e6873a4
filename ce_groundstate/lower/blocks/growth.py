"""From small blocks to large ones, with new clusters before each step up.

At each size, a few candidate shapes are compared without new clusters and on tabu search alone.
The best gets new clusters for as long as they pay, and only it is minimised exactly. The
*shortfall* of a bound is its distance below the goal's level.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np

from ...budget import UNLIMITED, Budget
from ...model.hamiltonian import Hamiltonian
from ...proof.certificate import Certificate
from ...proof.check import check
from ..method import Goal, Method, Stalled, Stretch
from ..orbits import images
from ..shapes import shapes
from .block import TooLarge
from .level_method import BlockRelaxation
from .sizes import BLOCK_SIZES, BlockSize, BlockStart, RelaxationStart

# How closely a relaxation is solved, as a share of its shortfall.
_TO_COMPARE = 0.3  # enough to rank shapes, and to see whether new clusters paid
_TO_RETRY = 0.2  # after the exact minimum has added cuts that tabu search missed
_TO_CERTIFY = 0.1  # a larger block will soon do better anyway
_TO_TILE = 0.01  # tiles are told apart only near the optimum
_MOST_STEPS = 400  # of one relaxation; a few dozen are usual

# New clusters. A gain is the share of the shortfall that one round of them closes.
_USEFUL_GAIN = 0.08
_NEGLIGIBLE_GAIN = 0.02
_MOST_STALLED_ROUNDS = 2  # one poor round may be bad luck

# If a larger block leaves this share of a smaller one's shortfall, an ordering may be missing.
_UNMOVED = 0.9
_UNMOVED_IF_SATURATED = 0.75  # suspicion comes sooner if new clusters gain nothing either
_TILE_EXCESS = 0.03  # of the shortfall: how far above the block's minimum a tile may lie
_FIRST_TILING_SECONDS = 0.1  # doubled with each size, to keep in step with the blocks' cost
_MOST_TILING_DOUBLINGS = 6

# Certificates, each of which costs an exact minimum here and another in the checker.
_WORTH_CERTIFYING = 0.97  # the largest share of the certified shortfall that a new one may leave
_LEAST_RISE = 0.1  # of the goal's slack; less is rounding
_CERTIFY_EVERY_SECONDS = 2  # so that a search that is cut short loses little
_CERTIFY_EVERY_SCANS = 20  # and yet spends little of its time on exact minima
_AS_EXPECTED = 1.1  # a shortfall beyond this multiple of the estimate means that cuts were missed
_CERTIFY_ATTEMPTS = 3

_WORST_RATIO = 10  # to the best shape's shortfall, so that one failure does not bar a shape

_UNWORKABLE = (TooLarge, np.linalg.LinAlgError)  # either rules out a block, and not the method

_LARGEST_SAVED_INDEX = 2**10  # far beyond any block, so a larger one means a damaged file


class Growth(Stretch[BlockStart]):
    """One stretch of the block method.

    Parameters
    ----------
    scores
        How shapes have done for other goals; lower is better.

    Attributes
    ----------
    experience
        For each shape that was compared with others, log(its shortfall / the best one's).
    """

    def __init__(
        self,
        model: Hamiltonian,
        goal: Goal,
        start: BlockStart,
        scores: Mapping[int, float],
        budget: Budget,
    ) -> None:
        self.model = model
        self.goal = goal
        self.start = start
        self.budget = budget
        self.experience: dict[int, float] = {}
        self._scores = scores
        self._bound = goal.bound
        self._shortfalls: dict[int, float] = {}
        self._best: BlockRelaxation | None = None  # `start.best`, once it is set up in this stretch
        self._certified_at = time.monotonic()

    def run(self, seconds: float) -> Iterator[Certificate | Stalled]:
        """Grow until the goal is met, or for about this long. A comparison is never cut short."""
        end = time.monotonic() + seconds
        while not (self.start.finished or self._met):
            if self.start.candidates is None:
                candidates = self._size.candidates(self.model, self._scores)
                self.start = replace(self.start, candidates=candidates)
            elif self.start.candidates:
                yield from self._try_shape(*self.start.candidates)
            else:
                try:
                    yield from self._improve_best()
                except _UNWORKABLE:
                    self._go_to_next_size()
            if time.monotonic() > end and not self.start.candidates:
                break
        if self._best is not None:
            with suppress(*_UNWORKABLE):
                yield from self._certify(self._best)

    @property
    def _met(self) -> bool:
        return self.goal.is_met_by(self._bound)

    @property
    def _size(self) -> BlockSize:
        return BLOCK_SIZES[self.start.size]

    def _go_to_next_size(self) -> None:
        self._best = None
        self.start = self.start.at_next_size()

    def _try_shape(self, shape: int, *others: int) -> Iterator[Certificate]:
        """Solve one candidate roughly, and keep it if it is the best so far."""
        cold = RelaxationStart(shapes(self.model)[shape].sites, self._size.spectral)
        self._score(shape, math.inf)  # which stands if the block proves unworkable
        with suppress(*_UNWORKABLE):
            relaxation = BlockRelaxation(self.model, self.goal, cold, seed=shape)
            yield from self._solve(relaxation, _TO_COMPARE, to_beat=self.start.estimate)
            self._score(shape, max(self.goal.level - relaxation.estimate, 0.0))
            if relaxation.estimate > self.start.estimate or self._met:
                self._keep(relaxation, stalled_rounds=0)
        self.start = replace(self.start, candidates=() if self._met else others)

    def _score(self, shape: int, shortfall: float) -> None:
        # With the tolerance added, shapes that all meet the goal score alike.
        self._shortfalls[shape] = shortfall + 2 * self.goal.slack
        if len(self._shortfalls) > 1:
            best = min(self._shortfalls.values())
            for n, own in self._shortfalls.items():
                ratio = own / best if own < _WORST_RATIO * best else _WORST_RATIO
                self.experience[n] = math.log(ratio)

    def _keep(self, relaxation: BlockRelaxation, stalled_rounds: int) -> None:
        self._best = relaxation
        self.start = replace(
            self.start,
            best=relaxation.warm_start(),
            best_size=self.start.size,
            estimate=min(relaxation.estimate, self.goal.level),
            stalled_rounds=stalled_rounds,
        )

    def _improve_best(self) -> Iterator[Certificate | Stalled]:
        """Give the best shape one round of new clusters, and leave its size if they do not pay."""
        start = self.start
        if start.best is None or start.best_size != start.size:  # no shape of this size worked
            self._go_to_next_size()
            return
        if self._best is None:
            shortfall = self.goal.level - self._bound
            self._best = BlockRelaxation(self.model, self.goal, start.best, shortfall=shortfall)
            yield from self._solve(self._best, _TO_COMPARE)
            self._keep(self._best, start.stalled_rounds)
            just_inherited = start.estimate == -math.inf
            if self._met or just_inherited:
                return

        best = self._best
        before = max(self.goal.level - best.estimate, self.goal.slack)
        gain = 0.0
        if not self._size.wide and best.add_clusters(self._size.most_weights, self.budget):
            yield from self._solve(best, _TO_COMPARE)
            gain = 1 - (self.goal.level - best.estimate) / before
        stalled_rounds = start.stalled_rounds
        if gain < _NEGLIGIBLE_GAIN:
            stalled_rounds += _MOST_STALLED_ROUNDS  # go to a larger block at once
        elif gain < _USEFUL_GAIN:
            stalled_rounds += 1
        self._keep(best, stalled_rounds)

        if stalled_rounds >= _MOST_STALLED_ROUNDS:
            yield from self._finish_size(best, saturated=gain < _NEGLIGIBLE_GAIN)
            return
        interval = _CERTIFY_EVERY_SECONDS + _CERTIFY_EVERY_SCANS * best.blocks[0].scan_seconds
        if time.monotonic() - self._certified_at > interval:
            yield from self._certify(best)

    def _finish_size(
        self, best: BlockRelaxation, saturated: bool
    ) -> Iterator[Certificate | Stalled]:
        """Certify the best block of this size, and offer its tiles if the bound may be tight."""
        level = self.goal.level
        share = _UNMOVED_IF_SATURATED if saturated else _UNMOVED
        unmoved = level - best.estimate > share * (level - self.start.smaller_estimate)
        may_be_tight = unmoved or self._size.wide
        if may_be_tight:
            yield from self._solve(best, 0.0 if self._size.quick else _TO_TILE)
            yield from self._certify(best, share=1.0)
        else:
            yield from self._solve(best, _TO_CERTIFY)
            yield from self._certify(best)
        if self._met:
            return
        if may_be_tight and (found := best.tiles(_TILE_EXCESS * (level - best.value), self.budget)):
            tiles, complete = found
            block = best.blocks[0]
            seconds = _FIRST_TILING_SECONDS * 2 ** min(self.start.size, _MOST_TILING_DOUBLINGS)
            yield Stalled(tiles, complete, images(block.sites, block.operations), seconds)
        self._go_to_next_size()

    def _solve(
        self, relaxation: BlockRelaxation, precision: float, to_beat: float = -math.inf
    ) -> Iterator[Certificate]:
        """Step until the goal is met, the bound stalls, or it cannot reach `to_beat`."""
        if self._met:
            return
        for _ in range(_MOST_STEPS):
            status = relaxation.step(self.budget, precision)
            if status == "reached":
                certificate = relaxation.certify(self.budget, self._size.exact_seconds)
                if self.goal.is_met_by(certificate.bound):
                    yield from self._offer(certificate)
                    return
            elif status == "stalled" or (status == "settled" and relaxation.estimate < to_beat):
                return

    def _certify(
        self, relaxation: BlockRelaxation, share: float = _WORTH_CERTIFYING
    ) -> Iterator[Certificate]:
        """Certify a stalled relaxation, if that would leave under this share of the shortfall."""
        level = self.goal.level
        for attempt in range(1, _CERTIFY_ATTEMPTS + 1):
            expected = level - relaxation.value
            worthwhile = share * (level - self._bound) - _LEAST_RISE * self.goal.slack
            if self._met or expected > worthwhile:
                return
            certificate = relaxation.certify(self.budget, self._size.exact_seconds)
            if attempt == _CERTIFY_ATTEMPTS or level - certificate.bound < _AS_EXPECTED * expected:
                yield from self._offer(certificate)
                return
            yield from self._solve(relaxation, _TO_RETRY)

    def _offer(self, certificate: Certificate) -> Iterator[Certificate]:
        if certificate.bound > self._bound:
            self._bound = certificate.bound
            yield certificate
        self._certified_at = time.monotonic()


@dataclass(frozen=True, eq=False)
class BlockMethod(Method[BlockStart]):
    """Ever larger blocks with ever more clusters.

    Attributes
    ----------
    scores
        For each shape, its `Growth.experience` in every comparison so far. A shape that suits one
        facet usually suits the others, so the best are tried first.
    """

    name = "blocks"
    scores: Mapping[int, tuple[float, ...]] = field(default_factory=dict)

    def cold_start(self) -> BlockStart:
        return BlockStart()

    def stretch(self, model: Hamiltonian, goal: Goal, start: BlockStart, budget: Budget) -> Growth:
        mean_scores = {shape: float(np.mean(scores)) for shape, scores in self.scores.items()}
        return Growth(model, goal, start, mean_scores, budget)

    def informed_by(self, experience: Mapping[int, float]) -> BlockMethod:
        scores = dict(self.scores)
        for shape, score in experience.items():
            scores[shape] = (*scores.get(shape, ()), score)
        return BlockMethod(scores)

    def encode(self, start: BlockStart, encoding: ModuleType) -> dict[str, Any]:
        """The keys are those of version 1 of the checkpoint, where a size is called a rung."""
        best = start.best
        block = best and {
            "sites": best.sites.tolist(),
            "spectral": best.spectral,
            "clusters": best.clusters.tolist(),
            "pool": encoding.encode_digits(best.pool),
        }
        return {"rung": start.size, "block_rung": start.best_size, "block": block}

    def decode(self, data: dict[str, Any], model: Hamiltonian, encoding: ModuleType) -> BlockStart:
        best = None if data["block"] is None else _decode_block(data["block"], model, encoding)
        size = max(encoding.integer(data["rung"]), 0)
        best_size = max(encoding.integer(data["block_rung"]), 0)
        shape_is_chosen = best is not None and size == best_size
        return BlockStart(size, () if shape_is_chosen else None, best, best_size)

    def warm_up(self, chain: Hamiltonian) -> None:
        sites = np.array([(n, 0, 0, 0) for n in range(4)])
        goal = Goal(np.zeros(2), np.zeros((0, 2)), 0.0, (), 0.0)
        relaxation = BlockRelaxation(chain, goal, RelaxationStart(sites, 1.0))
        relaxation.step(UNLIMITED, 1.0)
        relaxation.add_clusters(100, UNLIMITED)
        check(chain, relaxation.certify(UNLIMITED))


def _decode_block(
    data: dict[str, Any], model: Hamiltonian, encoding: ModuleType
) -> RelaxationStart:
    radices = model.lattice.radices
    sites = encoding.decode_sites(data["sites"])
    pool = encoding.decode_digits(data["pool"], len(sites))
    listed = data["clusters"] or [[[0] * 5]]  # an empty list would have no shape
    clusters = encoding.integers(listed, -1, -1, 5, largest=_LARGEST_SAVED_INDEX)
    functions = clusters[..., 4]
    unknown_species = (pool >= radices[sites[:, 3]]).any()
    unknown_functions = ((functions < 0) | (functions >= radices[clusters[..., 3]])).any()
    if unknown_species or unknown_functions:
        raise ValueError("a block names species that its sites do not have")
    spectral = encoding.number(data["spectral"])
    return RelaxationStart(sites, spectral, clusters[functions[:, 0] > 0], pool)
