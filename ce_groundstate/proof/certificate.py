"""What a proof of a lower bound consists of. Nothing here is trusted until it is checked.

A *part* is a polynomial on finitely many sites whose minimum is known. Summed over all lattice
translations it is therefore bounded below, and so are its images under any bijection of the
lattice. A certificate lists parts that add up to the Hamiltonian, or nearly so.
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ..model.lattice import Matrix
from ..model.symmetry import Operation

MOST_ENTRIES = 2**23
"""In one array of a `Joint` certificate."""


@dataclass(frozen=True, eq=False)
class Block:
    """A polynomial with integer weights, and its claimed minimum.

    Attributes
    ----------
    sites
        Rows (i, j, k, p), in the order in which the checker is to fix them.
    terms
        One row for each monomial, with the index of its site function on each site (0 for none).
    weights
        The coefficient of each term, in units of 2 ** -`Certificate.exponent` eV.
    permutations
        A group of permutations of the sites. The polynomial is the sum of the terms' images.
    minimum
        No configuration of the sites is below this.
    operations
        The lattice maps whose images of the block are summed.
    prefix
        A hint: how many sites to fix before the scan. It affects only the checker's speed.
    triangle
        A hint that selects branch and bound: integer linear forms of (1, spins), as the rows of
        a lower triangular matrix, whose squares hold most of the pair terms.
    """

    sites: np.ndarray
    terms: np.ndarray
    weights: np.ndarray
    permutations: np.ndarray
    minimum: int
    operations: tuple[Operation, ...]
    prefix: int
    triangle: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Squares:
    """A sum of squares of integer linear forms, whose minimum is at least 0: the spectral part.

    Attributes
    ----------
    factors
        Rows (i, j, k, p, a): the site functions that the forms combine.
    forms
        One row for each form: its constant, then a coefficient for each factor, in units of
        2 ** -`Certificate.exponent` (eV)^(1/2).
    operations
        The lattice maps whose images of the squares are summed.
    """

    factors: np.ndarray
    forms: np.ndarray
    operations: tuple[Operation, ...]


@dataclass(frozen=True, eq=False)
class Joint:
    """Squares and tables, whose sum is nowhere negative, to be averaged over a group.

    Attributes
    ----------
    operations
        The group of lattice maps.
    factors
        Rows (i, j, k, p, a): site functions.
    rows
        Two indices into `factors`, whose product is a *row*. ``len(factors)`` stands for 1.
    forms
        For each square, its coefficient on each row, in units of 2 ** -`form_exponent` (eV)^(1/2).
    tables
        Pairs of blocks [block, site, 4] and their energies [block, configuration], in units of
        2 ** -`table_exponent` eV. The last site's species changes fastest.
    radices
        A hint for writing the tables briefly: for each pair, the number of species on each site.
    """

    operations: tuple[Operation, ...]
    factors: np.ndarray
    rows: np.ndarray
    forms: np.ndarray
    form_exponent: int
    tables: tuple[tuple[np.ndarray, np.ndarray], ...]
    table_exponent: int
    radices: tuple[tuple[int, ...], ...] = ()


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Pair energies of a supercell that are counted in tables, and not in the squares.

    Attributes
    ----------
    exponent
        Energies are in units of 2 ** -exponent eV.
    entries
        Rows (p, s, n, t, energy), for the places of `CellEnergy.pairs`.
    sites, functions, weights
        Each *cut* is its weight times the square of a sum over a few sites [cut, member] of
        integer functions [cut, member, species]. It is repeated in every cell.
    """

    exponent: int
    entries: np.ndarray
    sites: np.ndarray
    functions: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Tree:
    """Evidence for the lowest orderings of one supercell.

    Attributes
    ----------
    order
        The supercell's sites in the order in which they are fixed.
    listed, minima
        No ordering has E - mu.x below ``minima[k]`` eV per active site, other than symmetry images
        of the first k `listed` occupations.
    """

    order: np.ndarray
    multipliers: Multipliers
    listed: np.ndarray
    minima: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Certificate:
    """Evidence that E - sum(mu x) is at least `bound` for every ordering of the infinite lattice.

    Attributes
    ----------
    chemical_potentials
        mu in eV, in the order of `Lattice.names`.
    bound
        The claim, in eV per active site.
    exponent
        Sets the unit of the integers.
    ewald_reach
        For a model with an Ewald term, the range in angstrom of the pairs that stand in for it.
        The claim is then about neutral orderings.
    supercell
        If given, the claim is about the orderings of this supercell alone, among those that obey
        the result's constraints. There is then a `tree`, or one block with the supercell's sites
        and no terms, onto which the checker folds the Hamiltonian.
    joint, tree
        Evidence of other kinds, in place of `blocks` and `squares`.
    ewald_shape
        The `Cloud.shape` that goes with `ewald_reach`. With no weights it is a uniform ball.
    """

    chemical_potentials: tuple[float, ...]
    bound: float
    exponent: int = 0
    blocks: tuple[Block, ...] = ()
    squares: tuple[Squares, ...] = ()
    ewald_reach: float = 0.0
    supercell: Matrix | None = None
    joint: Joint | None = None
    ewald_shape: tuple[float, ...] = ()
    tree: Tree | None = None

    @property
    def unit(self) -> Fraction:
        """What a block's integer 1 stands for, in eV."""
        return Fraction(2) ** -int(self.exponent)
