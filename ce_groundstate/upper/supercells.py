"""Supercells: one Hermite normal form from each symmetry class.

The supercells of n cells are the integer matrices, with the supercell's vectors as rows,

    a 0 0
    b c 0    with a c f = n,  0 <= b, d < a  and  0 <= e < c.
    d e f

Two are equivalent if a rotation of the model turns one into a basis of the other. See G. L. W. Hart
and R. W. Forcade, Phys. Rev. B 77, 224115 (2008).
"""

from __future__ import annotations

from functools import lru_cache
from itertools import product

import numpy as np

from ..model.hamiltonian import Hamiltonian
from ..model.kernel import compiled


def hermite_forms(cells: int, axes: tuple[bool, ...]) -> np.ndarray:
    """All supercells of this many cells that grow only along these axes."""
    divisors = [n for n in range(1, cells + 1) if cells % n == 0]
    x, y, z = axes
    forms = []
    for a, c in product(divisors if x else [1], divisors if y else [1]):
        f, rest = divmod(cells, a * c)
        if not rest and (z or f == 1):
            b, d, e = np.indices([a if y else 1, a if z else 1, c if z else 1]).reshape(3, -1)
            form = np.zeros((len(b), 3, 3), dtype=np.int64)
            form[:, 1, 0], form[:, 2, 0], form[:, 2, 1] = b, d, e
            forms.append(form + np.diag([a, c, f]))
    return np.concatenate(forms)


@lru_cache(maxsize=256)
def supercells(model: Hamiltonian, cells: int, stacked: bool = False) -> np.ndarray:
    """The inequivalent supercells of this many cells, along the axes on which sites interact.

    If `stacked`, so are stacks of them along another axis. Layers that do not interact may be
    shifted at no cost, so straight stacks are enough.
    """
    if stacked:
        divisors = [n for n in range(1, cells + 1) if cells % n == 0]
        heights = np.ones((len(divisors), 3), dtype=np.int64)
        heights[:, model.axes.index(False)] = divisors
        return np.concatenate([supercells(model, cells // int(h.prod())) * h for h in heights])
    candidates = hermite_forms(cells, model.axes)
    rotations = np.unique([op.rotation for op in model.operations], axis=0)
    return candidates[_first_of_class(candidates, rotations)]


@compiled()
def _first_of_class(forms: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    """Which forms no rotation turns into a lexicographically smaller one."""
    first = np.ones(len(forms), dtype=np.bool_)
    m = np.empty((3, 3), dtype=np.int64)
    for n in range(len(forms)):
        for g in range(len(rotations)):
            for row in range(3):
                for column in range(3):
                    m[row, column] = 0
                    for k in range(3):
                        m[row, column] += forms[n, row, k] * rotations[g, column, k]
            _make_hermite(m)
            entry = 0
            while entry < 8 and m[entry // 3, entry % 3] == forms[n, entry // 3, entry % 3]:
                entry += 1
            if m[entry // 3, entry % 3] < forms[n, entry // 3, entry % 3]:
                first[n] = False
                break
    return first


@compiled()
def _make_hermite(m: np.ndarray) -> None:
    """`hermite_normal_form` of three rows, in place."""
    for column in range(2, -1, -1):
        for row in range(column):
            while m[row, column]:
                times = m[column, column] // m[row, column]
                for k in range(3):
                    m[column, k], m[row, k] = m[row, k], m[column, k] - times * m[row, k]
        sign = 1 if m[column, column] > 0 else -1
        for k in range(3):
            m[column, k] *= sign
        for row in range(column + 1, 3):
            times = m[row, column] // m[column, column]
            for k in range(3):
                m[row, k] -= times * m[column, k]
