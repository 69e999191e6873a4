"""Compiling the kernels, or loading them from numba's cache, before the clock starts."""

from __future__ import annotations

from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from ...budget import UNLIMITED
from ...lower.registry import METHODS
from ...model.hamiltonian import Hamiltonian
from ...model.lattice import Lattice
from ...model.question import Question
from ...upper.search import explore_cells, solve_cells
from ...upper.supercells import supercells
from ..supercell.best import BestOrderings
from ..supercell.proofs import Branching


@cache
def linear_algebra() -> ThreadpoolController:
    """The BLAS libraries. Our matrices are too small to share, so each job keeps to one thread."""
    import scipy.linalg  # noqa: F401  (loads its own BLAS, which must be found too)

    return ThreadpoolController()


@cache
def warm_up() -> None:
    """Run each kernel once on a small chain."""
    linear_algebra()
    chain = _chain()
    cells = supercells(chain, 2)
    potentials = np.zeros((1, 2))
    solve_cells(chain, cells, UNLIMITED)
    explore_cells(chain, cells, UNLIMITED, potentials=potentials, equations=(), sweeps=1, seed=0)
    for method in METHODS.values():
        method.warm_up(chain)


@cache
def warm_up_supercell() -> None:
    """The same for the kernels that only a given supercell needs."""
    question = Question((), (0.0, 0.0), ((3, 0, 0), (0, 1, 0), (0, 0, 1)), ranked=2)
    best = BestOrderings(_chain(), question)
    best.anneal(1, UNLIMITED)
    branching = Branching(best)
    branching.relax(UNLIMITED)
    branching.branch(UNLIMITED, gradually=False)


def _chain() -> Hamiltonian:
    bond = [(0, 0, 0, 0), (1, 0, 0, 0)]
    return Hamiltonian.from_tables(Lattice((("A", "B"),)), [(bond, np.eye(2))])
