"""From weights to a bound that the solver may use: rounding to integers, and the check."""

from __future__ import annotations

import math
from dataclasses import replace

from ..budget import Budget
from ..model.hamiltonian import Hamiltonian
from ..model.question import Question
from ..proof.certificate import Certificate
from ..proof.check import Checked, check
from ..proof.verdict import round_down

_BITS = 50  # integers below 2^53 are exact in floating point, and sums need some headroom
_LARGEST_EXPONENT = 200  # for weights that are all but zero

CLAIM_MARGIN = 0.25
"""Of the tolerance. A supercell's claimed minimum is this far below its best, for rounding."""


def exponent_for(span: float) -> int:
    """The `Certificate.exponent` for a polynomial whose values are at most `span` eV in size."""
    return min(_BITS - math.frexp(span)[1], _LARGEST_EXPONENT)


def checked_bound(
    model: Hamiltonian,
    certificate: Certificate,
    budget: Budget,
    question: Question | None = None,
) -> Checked:
    """Check a certificate, and make it claim no more than it was found to prove.

    Raises `ValueError` if the checker rejects it.
    """
    return as_proven(check(model, certificate, question, budget.map))


def as_proven(found: Checked) -> Checked:
    """With a certificate that claims what it was found to prove."""
    return Checked(replace(found.certificate, bound=round_down(found.bound)), found.bound)
