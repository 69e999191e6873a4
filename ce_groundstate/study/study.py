"""`Study`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..building.model import mapping_limits
from ..checks import check_arguments
from ..crystal.conservation import conserving
from ..crystal.units import shown_unit
from ..exceptions import InputError
from ..fitting.fit import Fit
from ..fitting.host import checked_cutoffs, host_space
from ..model.ordering import Ordering
from ..model.question import Question
from ..model.request import constraints_of
from ..results import encoding
from ..results.hull import Hull
from ..results.result import file_of
from ..results.state import State
from ..solver.api import find_hull
from . import folders, report
from .calculators import FMAX, Job, named
from .computed import ComputedHull
from .intake import Intake
from .log import FIT_HULL, Bound, Log, Record
from .loop import Loop
from .review import Proposal, Review, Subject

if TYPE_CHECKING:
    from ase import Atoms
    from matplotlib.axes import Axes

    from ..analysis.voltage import VoltageStep

BATCH, MAX_CALCULATIONS, PROOF_TIME = 5, 100, 30.0
_MAX_SITES, _TOLERANCE = 16, 0.001


class Study:
    """Chooses calculations until the hull of their energies is unlikely to fall any further.

    The answer is the hull of the computed energies. A `fit` only says where to look. An option
    that is left out keeps the value that the folder has for it.

    Parameters
    ----------
    host
        A disordered structure or its file, as for `fit`.
    folder
        Where each calculation is saved. A study that is there already goes on.
    max_sites
        The most active sites in a suggested cell: 16 by default, or two cells of a larger host.
    tolerance
        The study has `converged` when its `risk` is within this, by default 0.001 eV per site.
    candidates
        Structures to which the suggestions are confined, whatever their size.
    constraints
        As in `find_hull`, except that each suggestion obeys the inequalities too.
    cutoffs, max_displacement, max_strain
        As in `fit`.
    seed
        Fixes the random numbers.

    Examples
    --------
    >>> study = Study("example:naxnio2", max_sites=4)
    >>> [suggestion.structure.reduced_formula for suggestion in study.suggest(2)]
    ['NaNiO2', 'NiO2']
    """

    def __init__(
        self,
        host: Any,
        folder: str | PathLike[str] | None = None,
        *,
        max_sites: int | None = None,
        tolerance: float | None = None,
        candidates: Iterable[Any] | None = None,
        constraints: str | Sequence[str] | None = None,
        cutoffs: Sequence[float] | None = None,
        max_displacement: float | None = None,
        max_strain: float | None = None,
        seed: int | None = None,
    ) -> None:
        numbers = {"max_sites": max_sites, "tolerance": tolerance, "seed": seed}
        check_arguments(**{name: value for name, value in numbers.items() if value is not None})
        empty, _ = host_space(host, ())
        lattice = empty.lattice
        self._log = log = Log(empty, folder)
        given = mapping_limits(max_displacement=max_displacement, max_strain=max_strain) | {
            "max_sites": max_sites and int(max_sites),
            "tolerance": tolerance and float(tolerance),
            "seed": seed and int(seed),
            "constraints": [constraints] if isinstance(constraints, str) else constraints,
            "cutoffs": None if cutoffs is None else checked_cutoffs(cutoffs),
        }
        own = {
            "max_sites": max(_MAX_SITES, 2 * lattice.size),
            "tolerance": _TOLERANCE,
            "seed": 0,
            "constraints": [],
            **log.settings,
            **{name: value for name, value in given.items() if value is not None},
        }
        check_arguments(**{name: own[name] for name in numbers})
        self._intake = Intake(log, own.get("max_displacement"), own.get("max_strain"))
        if candidates is not None:
            own["candidates"] = list(map(encoding.encode_ordering, self._intake.map(candidates)))
        elif own["max_sites"] < lattice.size:
            raise InputError(
                f"max_sites is {own['max_sites']}, and the host's smallest cell has {lattice.size} "
                "active sites. Give at least that.",
                parameter="max_sites",
            )
        own["constraints"] = list(own["constraints"])
        question = Question(constraints_of(empty, own["constraints"], None))
        question.space(lattice)  # which refuses constraints that nothing obeys
        listed: dict[Ordering, int] | None = None
        if "candidates" in own:
            listed = {}
            for n, ordering in enumerate(encoding.decode_orderings(own["candidates"], lattice)):
                listed.setdefault(ordering, n)
        self._subject = Subject(
            empty,
            host_space(host, own.get("cutoffs"))[1],
            conserving(lattice, question, None),
            own["max_sites"],
            listed,
            own["tolerance"],
            own["seed"],
        )
        self._last: tuple[list[Record], Review] | None = None
        if own != log.settings:
            log.settings, log.bound = own, None
            with log.open():
                pass  # which saves them

    @property
    def states(self) -> tuple[State, ...]:
        """The hull of the computed energies, in order of composition. None of them is proven."""
        return self._review.computed.states if self._review.computed else ()

    @property
    def risk(self) -> float:
        """An estimate of how far the candidates would still lower the hull, in eV per active site.

        It is the 90th percentile of the deepest fall, and infinite until the end members and
        enough other energies for a fit are known.
        """
        self._log.history[self.calculations] = risk = self._review.risk
        return risk

    @property
    def converged(self) -> bool:
        """Whether `risk` is within the tolerance. This is no proof."""
        return bool(self.states) and self.risk <= self._subject.tolerance

    @property
    def calculations(self) -> int:
        """How many are recorded, those that are `set_aside` included."""
        return len(self._review.records)

    @property
    def set_aside(self) -> list[str]:
        """Each calculation that gave no energy on the lattice, with the reason."""
        return [f"{r.label}: {r.reason}" for r in self._review.records if r.energy is None]

    @property
    def fit(self) -> Fit | None:
        """The fit to the energies so far, or None before there are two."""
        return self._review.fit

    @property
    def bound(self) -> float:
        """What `prove` found for the present energies, or infinity."""
        return self._log.bound.depth if self._log.bound else math.inf

    def suggest(self, count: int = BATCH) -> list[Proposal]:
        """The orderings that are most worth computing. They are pending until added or skipped.

        Returns
        -------
        list
            Each has a `structure`, its `state` and a `reason`, and with `candidates` its index
            among those as `candidate`. It is shorter than `count` if no other candidate is left.
        """
        check_arguments(count=count)
        with self._log.open():
            chosen = self._next(count, self._log.pending)
            self._log.pending |= {proposal.state.ordering: "" for proposal in chosen}
        return chosen

    def add(
        self, training: Any, *, started_from: Any = None, energy_key: str | None = None
    ) -> None:
        """Record calculations. One that is recorded already is passed over.

        Parameters
        ----------
        training
            Whatever `fit` takes. A calculation that cannot be used is set aside, with a warning.
        started_from
            The suggestion or the structure that one calculation began with. It is not suggested
            again, even if it has relaxed into another ordering.
        energy_key
            As in `fit`.
        """
        with self._log.open():
            start = None if started_from is None else self._intake.ordering(started_from)
            self._intake.warn(self._intake.add(training, start, energy_key))

    def skip(self, structure: Any, reason: str = "Its calculation failed.") -> None:
        """Never suggest a structure again, and withdraw any energy that it has.

        It may be given as a suggestion, as a file, or as the folder that `update` wrote for it.
        """
        with self._log.open():
            start = folders.start_of(self._log, structure) or self._intake.ordering(structure)
            self._intake.skip(start, str(reason))

    def run(
        self,
        calculator: Any,
        *,
        max_calculations: int = MAX_CALCULATIONS,
        relax: str | Callable[[Atoms], Any] = "all",
        fmax: float = FMAX,
        batch: int = BATCH,
        executor: Executor | None = None,
        proof_time: float = PROOF_TIME,
        progress: bool | None = None,
    ) -> Study:
        """Compute suggestions until the study has converged, then `prove` and `write` it.

        Parameters
        ----------
        calculator
            An ASE calculator, a function that makes one, or a name such as ``"emt"``. Or a
            function that takes ``Atoms``, may move them, and returns their total energy in eV or
            anything that `add` takes as one calculation.
        max_calculations
            It stops when the study has this many, those of earlier runs included.
        relax
            What an ASE calculator relaxes: ``"all"``, ``"positions"``, ``"cell"``, ``"volume"``
            or ``"none"``. Or a function that relaxes ``Atoms`` which have the calculator.
        fmax
            The largest force that is left, in eV per angstrom.
        batch
            How many calculations are chosen with one fit.
        executor
            Runs a batch side by side, such as a Dask client's ``get_executor()``.
        proof_time
            Seconds for `prove`, or 0 to leave that out.
        progress
            Whether to show a progress bar. By default, in a terminal or a notebook.

        Returns
        -------
        Study
            The study itself.
        """
        check_arguments(
            max_calculations=max_calculations, fmax=fmax, batch=batch, proof_time=proof_time
        )
        job = Job(named(calculator) if isinstance(calculator, str) else calculator, relax, fmax)
        with self._log.open():
            Loop(self, self._intake, self._next, job, executor).run(
                max_calculations, batch, progress
            )
            self._finish(proof_time, progress)
        return self

    def update(
        self,
        count: int | None = None,
        *,
        max_calculations: int | None = None,
        proof_time: float = PROOF_TIME,
        progress: bool | None = None,
    ) -> list[Path]:
        """One round with a queue: read the finished folders, and write new ones to compute.

        Parameters
        ----------
        count
            How many new folders. By default, enough to keep five waiting. There are none once
            the study has converged, and `prove` then runs.
        max_calculations
            No folder is written beyond this many calculations, pending ones included.
        proof_time, progress
            As in `run`.

        Returns
        -------
        list of Path
            The new folders.
        """
        log = self._log
        if log.folder is None:
            raise InputError("This study has no folder. Give it one, or use suggest and add.")
        check_arguments(suggest=count or 0, max_calculations=max_calculations or 0)
        check_arguments(proof_time=proof_time)
        with log.open():
            self._intake.warn(folders.collect(log, self._intake))
            if count is None:
                count = BATCH - len(log.pending)
            if max_calculations is not None:
                count = min(count, max_calculations - self.calculations - len(log.pending))
            chosen = [] if count < 1 or self.converged else self._next(count, log.pending)
            written = [path for proposal in chosen for path in folders.submit(log, proposal)]
            self._finish(proof_time if self.converged or not log.pending else 0, progress)
        return written

    def prove(self, time_limit: float = PROOF_TIME, **options: Any) -> Hull:
        """Find the hull of the fit, in cells of any size, and set `bound` from its certificates.

        By that fit, no ordering lies more than `bound` below the computed hull. The options are
        those of `find_hull`. The hull is saved in the study's folder as ``fit_hull.json``.
        """
        with self._log.open():
            computed, fit = self._computed, self.fit
            if fit is None:
                raise InputError("A fit needs two energies. Run the study, or add some.")
            hull = find_hull(
                fit.model,
                constraints=self._log.settings["constraints"],
                seeds=list(computed.states),
                time_limit=time_limit,
                **options,
            )
            x = np.array([list(state.fractions.values()) for state in hull.states])
            falls = computed.height(x) - [state.energy for state in hull.states]
            n = int(np.where(np.isfinite(falls), falls, -math.inf).argmax())
            found = max(float(falls[n]), 0.0) if np.isfinite(falls[n]) else 0.0
            if self._log.folder is not None:
                encoding.write_atomically(
                    self._log.folder / FIT_HULL, encoding.dumps(file_of(hull))
                )
            depth = computed.depth_allowed_by(hull)
            self._log.bound = Bound(len(self._log.records), depth, found, hull.states[n].sites)
        return hull

    def table(self, *, per: str | None = None) -> str:
        """The computed hull and the summary. `per` is as in `Result.table`."""
        return report.table(standing_of(self), per)

    def summary(self, *, per: str | None = None) -> str:
        """What was computed, what may still be missing, and what the fit proves."""
        return report.summary(standing_of(self), per)

    def voltages(self, reference: float, **options: Any) -> tuple[VoltageStep, ...]:
        """The voltage curve of the computed hull. The arguments are those of `Hull.voltages`."""
        hull = self._computed.hull
        own = dict(zip(hull.state_orderings, self.states, strict=True))
        return tuple(
            replace(step, coexisting=tuple(own[state.ordering] for state in step.phases))
            for step in hull.voltages(reference, **options)
        )

    def plot(self, ax: Axes | None = None, *, labels: bool = True, per: str | None = None) -> Axes:
        """Draw the computed energies, their hull, and how far below it the fit allows others."""
        from .plots import plot_hull

        unit = shown_unit(self._computed.space, per)
        return plot_hull(self._computed, self._review.outlook, ax, labels, unit)

    def plot_risk(self, ax: Axes | None = None) -> Axes:
        """Draw the risk against the number of calculations."""
        from .plots import plot_risk

        return plot_risk(standing_of(self).log.history, self._subject.tolerance, ax)

    def plot_voltage(self, reference: float, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw `voltages`, as `Hull.plot_voltage` does."""
        return self._computed.hull.plot_voltage(reference, ax, **options)

    def write(
        self,
        folder: str | PathLike[str] | None = None,
        *,
        formats: str | Sequence[str] = ("cif", "vasp"),
        per: str | None = None,
    ) -> list[Path]:
        """Save the table, the plots, the fit and the states, by default in the study's folder.

        `formats` and `per` are as in `Result.write`. The files that were written are returned.
        """
        return report.write(standing_of(self), folder, formats, per)

    def __repr__(self) -> str:
        return str(self.table())

    def _repr_html_(self) -> str:
        return report.table(standing_of(self), None).html

    @property
    def _review(self) -> Review:
        if self._last is None or self._last[0] != self._log.records:
            review = Review(self._subject, self._log.current, self._log.pending)
            self._last = list(self._log.records), review
        return self._last[1]

    @property
    def _computed(self) -> ComputedHull:
        if self._review.computed is None:
            raise InputError("The study has no energy yet. Run it, or add some calculations.")
        return self._review.computed

    def _next(self, count: int, busy: Any) -> list[Proposal]:
        _ = self.risk  # for the history
        return list(islice(self._review.proposals(busy), count))

    def _finish(self, proof_time: float, progress: bool | None) -> None:
        if proof_time and math.isfinite(self.risk) and self.fit and not self._log.bound:
            self.prove(proof_time, progress=progress)
        if self._log.folder is not None and self.states:
            self.write()


# These two are for the command line, and no part of the public interface.


def subject_of(study: Study) -> Subject:
    """What a study is about."""
    return study._subject


def standing_of(study: Study) -> report.Standing:
    """Where it stands."""
    return report.Standing(study._review, study.converged, study._log)
