"""Running a study's calculations, one by one or side by side."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import TYPE_CHECKING

from ..exceptions import InputError
from ..model.ordering import Ordering
from ..output.wording import counted, gap_size
from ..solver.runtime.session import ProgressBar
from .calculators import Job, Outcome
from .intake import Intake, starting_atoms
from .log import Record
from .review import Proposal

if TYPE_CHECKING:
    from .study import Study

_BROKEN = 8  # failures of one kind, and no success: the calculator is at fault, and no structure


class Loop:
    """One call of `Study.run`."""

    def __init__(
        self,
        study: Study,
        intake: Intake,
        choose: Callable[[int, Collection[Ordering]], list[Proposal]],
        job: Job,
        executor: Executor | None,
    ) -> None:
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise InputError(
                f"executor is {executor!r}. Give a concurrent.futures Executor.",
                parameter="executor",
            )
        if hasattr(executor, "get_executor"):  # a Dask client, whose own futures are another kind
            executor = executor.get_executor(pure=False)  # type: ignore[union-attr]
        self._study, self._intake, self._choose = study, intake, choose
        self._job, self._executor = job, executor
        self._running: dict[Future[Outcome], Ordering] = {}
        self._faults: list[str] = []
        self._set_aside: list[Record] = []

    def run(self, most: int, batch: int, progress: bool | None) -> None:
        """Compute until the study has converged, has `most` calculations, or has no candidate."""
        study, bar = self._study, ProgressBar(math.inf, progress)
        risk = "unknown"

        def show() -> None:
            done = study.calculations
            bar.show(f"{counted(done, 'calculation')}, risk {risk}", min(done / (most or 1), 1))

        try:
            show()
            while True:
                room = min(batch, most - study.calculations) - len(self._running)
                chosen = []
                if room > 0 and not study.converged:
                    chosen = self._choose(room, list(self._running.values()))
                    risk = f"about {gap_size(study.risk)}" if study.risk < math.inf else "unknown"
                if not chosen and not self._running:
                    break
                for proposal in chosen:
                    show()
                    self._start(proposal)
                self._wait()
        finally:
            bar.close()
            for future, start in self._running.items():  # after an interrupt or a fault
                if not future.cancel() and future.done() and not future.exception():
                    self._intake.outcome(future.result(), start)
        self._intake.warn(self._set_aside)

    def _start(self, proposal: Proposal) -> None:
        atoms, start = starting_atoms(proposal.state), proposal.state.ordering
        if self._executor is None:
            self._take(self._job(atoms), start)
        else:
            self._running[self._executor.submit(self._job.on_a_copy, atoms)] = start

    def _wait(self) -> None:
        """Take in at least one calculation, and all that end meanwhile."""
        done = wait(self._running, return_when=FIRST_COMPLETED).done if self._running else set()
        while done:
            for future in [future for future in self._running if future in done]:
                start = self._running.pop(future)
                if error := future.exception():
                    raise InputError(
                        f"The executor failed ({type(error).__name__}: {error}). The finished "
                        "calculations are kept. Check that the calculator can be pickled, or give "
                        "a function that makes it, and run again."
                    ) from error
                self._take(future.result(), start)
            done = {future for future in self._running if future.done()}

    def _take(self, outcome: Outcome, start: Ordering) -> None:
        self._set_aside += self._intake.outcome(outcome, start)
        self._faults.append(outcome.fault)
        if outcome.fault and self._faults == [outcome.fault] * _BROKEN:
            self._intake.log.forget(_BROKEN)
            raise InputError(
                f"The first {_BROKEN} calculations all failed ({outcome.fault}: "
                f"{outcome.message}). They are not recorded. Check the calculator, and run again."
            )
