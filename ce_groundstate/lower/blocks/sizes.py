"""The sizes of block that are tried, in order, and how far a facet has come through them.

Sizes are in bits: log2 of the number of a block's configurations.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ...model.basis import orders
from ...model.hamiltonian import Hamiltonian
from ..shapes import shapes

_MOSTLY_PAIRS = 0.1  # the share of many-body terms up to which branch and bound has a chance
_QUICK_BITS = 22  # below this, a whole relaxation takes a fraction of a second
_THIN_BITS = 20  # below this, a block may hold too little of the fit to be worth a try
_THIN_COVERAGE = 0.4  # too little, as a share of the best shape's coverage
_KNOWN_SHAPES = 2  # the best so far, against which untried shapes are compared


@dataclass(frozen=True)
class BlockSize:
    """Limits on a block.

    Attributes
    ----------
    bits
        The range of its size: up to symmetry, unless it is `wide`.
    most_weights
        How many weights it may have with new clusters.
    most_candidates
        How many shapes are compared.
    spectral
        The size of the spectral part, relative to the least that holds every pair.
    exact_seconds
        The time that its exact minimum may take.
    """

    bits: tuple[float, float]
    most_weights: int
    most_candidates: int
    spectral: float = 1.0
    exact_seconds: float = math.inf

    @property
    def wide(self) -> bool:
        """Whether it is too large to scan, and left to branch and bound.

        That needs two species and mostly pairs, so a wide block gets no new clusters.
        """
        return not self.most_weights

    @property
    def quick(self) -> bool:
        """Whether a whole relaxation takes a fraction of a second."""
        return self.bits[1] < _QUICK_BITS

    def candidates(self, model: Hamiltonian, scores: Mapping[int, float]) -> tuple[int, ...]:
        """The indices in `shapes` to compare, given their scores (lower is better) so far."""
        if self.wide and not _suits_branch_and_bound(model):
            return ()
        every = shapes(model)
        low, high = self.bits
        sizes = [shape.bits if self.wide else shape.reduced_bits for shape in every]
        fitting = [n for n, size in enumerate(sizes) if low < size <= high]
        fitting = fitting[: 2 * self.most_candidates]
        if high < _THIN_BITS:
            enough = _THIN_COVERAGE * max((shape.coverage for shape in every), default=0)
            fitting = [n for n in fitting if every[n].coverage >= enough]
        tried = sorted((n for n in fitting if n in scores), key=scores.__getitem__)
        untried = [n for n in fitting if n not in scores]
        if untried:
            return (*tried[:_KNOWN_SHAPES], *untried)[: self.most_candidates]
        return tuple(tried[: 1 + self.most_candidates // 2])  # the worse half has had its chance


def _suits_branch_and_bound(model: Hamiltonian) -> bool:
    many_body = np.abs(model.coefficients[orders(model.factors) > 2]).sum()
    mostly_pairs = many_body <= _MOSTLY_PAIRS * model.scale * model.lattice.size
    return bool(mostly_pairs and model.lattice.radices.max() <= 2)


# In order of cost. The time of a scan doubles with each bit, so the steps shorten towards the end.
BLOCK_SIZES = (
    BlockSize((-math.inf, 7), most_weights=120, most_candidates=1),
    BlockSize((7, 12), most_weights=150, most_candidates=1),
    BlockSize((12, 17), most_weights=200, most_candidates=2),
    BlockSize((17, 21.5), most_weights=350, most_candidates=3),
    BlockSize((21.5, 25), most_weights=600, most_candidates=4, spectral=1.3),
    BlockSize((33, 42), most_weights=0, most_candidates=2, spectral=1.3, exact_seconds=2),
    BlockSize((25, 28), most_weights=900, most_candidates=4, spectral=1.5),
    BlockSize((42, 56), most_weights=0, most_candidates=2, spectral=1.5, exact_seconds=20),
    BlockSize((28, 31), most_weights=1300, most_candidates=4, spectral=1.5),
    BlockSize((56, 64), most_weights=0, most_candidates=2, spectral=1.5, exact_seconds=60),
    BlockSize((31, 33.5), most_weights=1800, most_candidates=3, spectral=2.0),
    BlockSize((33.5, 36), most_weights=2500, most_candidates=3, spectral=2.0),
)


@dataclass(frozen=True, eq=False)
class RelaxationStart:
    """A block and what was learnt on it, from which a similar goal's relaxation can start.

    Attributes
    ----------
    sites
        The main block.
    spectral
        The size of the spectral part, relative to the least that holds every pair.
    clusters
        One monomial of each added orbit.
    pool
        Configurations of the main block.
    weights
        By name of group, the weight in eV beyond an even share of its orbit.
    """

    sites: np.ndarray
    spectral: float
    clusters: np.ndarray = field(default_factory=lambda: np.zeros((0, 1, 5), dtype=np.int64))
    pool: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), dtype=np.int8))
    weights: Mapping[int, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class BlockStart:
    """How far the blocks have grown at one set of chemical potentials.

    Attributes
    ----------
    size
        The index in `BLOCK_SIZES` that is being worked on.
    candidates
        Indices into `shapes` that are still to be tried at this size, or None until they are
        chosen.
    best, best_size
        The best relaxation of the last comparison of shapes, and the size at which that was.
    estimate, smaller_estimate
        About the bound that `best` can give, and the highest that a smaller block could.
    stalled_rounds
        Rounds of new clusters that did not pay.
    """

    size: int = 0
    candidates: tuple[int, ...] | None = None
    best: RelaxationStart | None = None
    best_size: int = 0
    estimate: float = -math.inf
    smaller_estimate: float = -math.inf
    stalled_rounds: int = 0

    @property
    def finished(self) -> bool:
        """Whether there is no larger block to try."""
        return self.size >= len(BLOCK_SIZES)

    def inherited(self) -> BlockStart:
        """The same block and clusters, with no other shape tried at their size.

        The clusters have been chosen once already, so one poor round of new ones is enough.
        """
        if self.best is None:
            return BlockStart()
        return BlockStart(self.best_size, (), self.best, self.best_size, stalled_rounds=1)

    def at_next_size(self) -> BlockStart:
        """The start for the next block size. The best block is kept for other facets."""
        estimate = max(self.smaller_estimate, self.estimate)
        return BlockStart(self.size + 1, None, self.best, self.best_size, smaller_estimate=estimate)
