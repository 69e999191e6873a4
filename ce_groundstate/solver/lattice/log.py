"""What the search on the lattice says about itself. All of it comes from the scheduler's thread."""

from __future__ import annotations

import logging
from collections.abc import Sequence

from ...model.lattice import Lattice
from ...model.ordering import Ordering
from ...proof.certificate import Certificate
from .hulls import Known
from .tasks import FacetTask

_log = logging.getLogger(__name__)


def new_states(lattice: Lattice, before: Sequence[Known], after: Sequence[Known]) -> None:
    """Report the states that have joined the hull."""
    if _log.isEnabledFor(logging.INFO):
        old = set(before)
        for known in after:
            if known not in old:
                name = _composition(lattice, known.ordering)
                _log.info(
                    "New state %s: %d-site cell, %.6f eV/site", name, known.sites, known.energy
                )


def new_certificate(
    lattice: Lattice, task: FacetTask, method: str, certificate: Certificate, gap: float
) -> None:
    """Report a checked certificate, and the gap that it leaves."""
    if _log.isEnabledFor(logging.INFO):
        _log.info(
            "Certificate for the facet %s by %s (%s): gap %.4f meV/site",
            _facet(lattice, task),
            method,
            _size(certificate),
            1000 * max(gap, 0.0),
        )


def bound_job(lattice: Lattice, task: FacetTask, method: str, seconds: float) -> None:
    """Report the end of a job on a lower bound."""
    if _log.isEnabledFor(logging.DEBUG):
        facet = _facet(lattice, task)
        _log.debug(
            "%.2f s of %s on the facet %s; loose bound: %s", seconds, method, facet, task.loose
        )


def _composition(lattice: Lattice, ordering: Ordering) -> str:
    fractions = zip(lattice.names, ordering.fractions(lattice), strict=True)
    return "(" + ", ".join(f"{name} {x}" for name, x in fractions if x) + ")"


def _facet(lattice: Lattice, task: FacetTask) -> str:
    return " - ".join(_composition(lattice, state) for state in task.facet.states)


def _size(certificate: Certificate) -> str:
    if joint := certificate.joint:
        return f"rows: {len(joint.rows)}, tables: {sum(len(sites) for sites, _ in joint.tables)}"
    sites = [len(block.sites) for block in certificate.blocks]
    squares = sum(len(part.forms) for part in certificate.squares)
    return (
        f"blocks: {len(sites)}, sites in the largest: {max(sites, default=0)}, squares: {squares}"
    )
