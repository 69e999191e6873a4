"""Confirming the minimum that a block claims."""

from __future__ import annotations

import numpy as np

from .certificate import Block
from .exact import IntegerPolynomial, Mapper, never_below


def confirm_minimum(
    polynomial: IntegerPolynomial, block: Block, mapper: Mapper, charges: np.ndarray | None = None
) -> None:
    """Raise `ValueError` unless the symmetrised polynomial is nowhere below the block's claim."""
    if not never_below(
        polynomial, block.minimum, block.permutations, block.prefix, mapper, charges
    ):
        raise ValueError("a block has a configuration below its claimed minimum")
