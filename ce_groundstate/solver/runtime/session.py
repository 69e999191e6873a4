"""What every search runs inside: the clock, signals, workers, the checkpoint and the bar."""

from __future__ import annotations

import logging
import math
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import wait
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from ...budget import (
    Budget,
    MemoryWatch,
    OutOfTime,
    available_cores,
    is_out_of_memory,
    stop_on_signals,
)
from ..options import Options, Progress
from .checkpoint import Checkpoint, CheckpointFile
from .workers import GRACE_SECONDS, Workers, in_background, linear_algebra, starve_threads

Value = TypeVar("Value")

_log = logging.getLogger(__name__)

_RECHECK_GRACE = 1.0  # seconds after a signal, within which saved certificates are still checked
_POLL_SECONDS = 0.05  # between two looks at the clock while another thread works
_CALLER = 7  # the stack level of the user's call, above two context managers and the search

_DELAY = 0.5  # seconds; a quick search shows no bar
_INTERVAL = 0.3  # seconds between updates, which a notebook is slow to draw


class Session:
    """The surroundings of one search. It holds none of the search's state.

    Parameters
    ----------
    snapshot
        Gives that state whenever it is time to save it.
    measure
        Gives its gap and its `exhaustive_up_to`, for the callback.

    Attributes
    ----------
    budget
        The whole time limit. It exists inside `running`.
    out_of_memory
        Whether that is what ended the search.
    """

    def __init__(
        self,
        options: Options,
        snapshot: Callable[[], Checkpoint],
        measure: Callable[[], tuple[float, int]],
    ) -> None:
        self.options = options
        self.workers = Workers(int(options.workers or available_cores()), options.executor)
        self.file = CheckpointFile(options.checkpoint_path)
        self.out_of_memory = False
        self._snapshot = snapshot
        self._measure = measure
        self._stopped = False  # by the callback

    @contextmanager
    def running(self, supercell: bool = False) -> Iterator[None]:
        """Compile the kernels, start the clock, and let signals end the search early."""
        options = self.options
        self.workers.compile(supercell, options.time_limit)
        self.workers.wake()  # now, so that forked workers do not inherit our signal handlers
        self._memory = MemoryWatch()
        threads = available_cores() if options.executor else self.workers.count
        self._started_at = time.monotonic()
        self.budget = Budget(options.time_limit, threads)
        self._bar = ProgressBar(options.time_limit, options.progress)
        try:
            with stop_on_signals(self.budget), linear_algebra().limit(limits=1):
                yield
                self._tell("finished")
        except BaseException as error:
            if isinstance(error, KeyboardInterrupt) or is_out_of_memory(error):
                self.file.save(self._snapshot, now=True)
            raise
        finally:
            self.workers.close()
            self._bar.close()
        if self.budget.cancelled and not self._stopped:
            cause = "The memory ran out" if self.out_of_memory else "Interrupted"
            remedy = " Use more memory or fewer workers." if self.out_of_memory else ""
            message = f"{cause}. This result holds the best bounds so far.{remedy}"
            warnings.warn(message, stacklevel=_CALLER)

    @contextmanager
    def within_memory(self) -> Iterator[None]:
        """If the memory runs out in this step, end it and the search, as a signal would."""
        try:
            yield
        except Exception as error:
            # At the cap, libraries fail with errors of any kind.
            if not (is_out_of_memory(error) or self._memory.is_low):
                raise
            self.out_of_memory = True
            self.budget.cancel()
            starve_threads()
            traceback.clear_frames(error.__traceback__)  # they hold the step's arrays

    def report(self, text: str) -> None:
        """Update the progress bar, and save the checkpoint if that is due.

        Raises `MemoryError`, for `within_memory`, if there is little left.
        """
        if not self.out_of_memory and self._memory.is_low:
            raise MemoryError
        self._bar.show(text)
        self.file.save(self._snapshot)
        self._tell(text)

    def _tell(self, text: str) -> None:
        callback, seconds = self.options.callback, time.monotonic() - self._started_at
        if callback and callback(Progress(seconds, *self._measure(), text)):
            self._stopped = True
            self.budget.cancel()

    def attend(self, activity: str, work: Callable[[], Value]) -> Value:
        """Do one long step on another thread, so that no kernel can hold up a signal.

        Raises `OutOfTime` if the step outlasts the budget, or the memory runs out.
        """
        self.budget.check()
        _log.debug("Now %s", activity)
        report = partial(self.report, activity)
        with self.within_memory():
            return _wait_for(work, report, lambda: not self.budget.remaining, GRACE_SECONDS)
        raise OutOfTime

    def recheck(self, work: Callable[[Budget], Value]) -> Value:
        """Check what was saved, however long that takes.

        A result without the saved bounds might be written over the one that has them. So the time
        limit does not cut this short, and a signal that does leaves no result.
        """
        if self.options.resume is not None:
            self.file.create(self._snapshot())
        unlimited = Budget(math.inf, self.budget.workers)
        try:
            return _wait_for(
                partial(work, unlimited),
                partial(self._bar.show, "checking the saved certificates"),
                lambda: self.budget.cancelled,
                _RECHECK_GRACE,
            )
        except OutOfTime:
            raise KeyboardInterrupt(
                "Stopped while checking the saved certificates. What was saved is unchanged."
            ) from None
        finally:
            unlimited.cancel()


def _wait_for(
    work: Callable[[], Value], report: Callable[[], None], over: Callable[[], bool], grace: float
) -> Value:
    """The value of the work, unless it goes on for `grace` seconds after its time is `over`."""
    future = in_background(work)
    end = math.inf
    while not wait([future], _POLL_SECONDS).done:
        if over():
            end = min(end, time.monotonic() + grace)
        if time.monotonic() > end:
            raise OutOfTime
        report()
    return future.result()


def gap_text(gaps: Sequence[float], tolerance: float) -> str:
    """The largest of the facets' gaps, and how many are closed."""
    closed = sum(gap <= tolerance for gap in gaps)
    gap = max(gaps)
    shown = f"gap {1000 * max(gap, 0):.3f} meV/site" if math.isfinite(gap) else "no bound"
    return f"{shown}, {closed} of {len(gaps)} facets closed" if len(gaps) > 1 else shown


class ProgressBar:
    """The time used and a line of text, in a notebook or on standard error, until `close`."""

    def __init__(self, time_limit: float, wanted: bool | None) -> None:
        self._start = time.monotonic()
        self._limit = time_limit
        self._notebook = _in_notebook()
        if wanted is None:
            wanted = self._notebook or bool(sys.stderr and sys.stderr.isatty())
        self._due = _DELAY if wanted else math.inf
        self._shown: Any = None

    def show(self, text: str, share: float | None = None) -> None:
        """Update the bar, unless it shows the time and that was done a moment ago."""
        elapsed = time.monotonic() - self._start
        if elapsed >= self._due or (share is not None and self._due < math.inf):
            self._due = elapsed + _INTERVAL
            limited = 0 < self._limit < math.inf
            clock = f"{elapsed:.0f}/{self._limit:g} s" if limited else f"{elapsed:.0f} s"
            share = min(elapsed / self._limit, 1.0) if limited else share
            (self._display if self._notebook else self._print)(text, share, clock)

    def close(self) -> None:
        """Remove the bar."""
        if self._shown is not None and self._notebook:
            self._shown.update({"text/plain": ""}, raw=True)
        elif self._shown is not None:
            self._shown.close()

    def _print(self, text: str, share: float | None, clock: str) -> None:
        from tqdm import tqdm

        if self._shown is None:
            self._shown = tqdm(total=1, bar_format="{desc}", leave=False, dynamic_ncols=True)
        self._shown.bar_format = f"{text} |{'' if share is None else '{bar}|'} {clock}"
        self._shown.n = share or 0
        self._shown.refresh()

    def _display(self, text: str, share: float | None, clock: str) -> None:
        """Plain HTML needs no widget extension, and is not coloured as an error."""
        from IPython.display import display

        value = "" if share is None else f' value="{share:.3f}"'
        html = f"<progress{value}></progress> {clock}, {text}"
        data = {"text/html": html, "text/plain": f"{clock}, {text}"}
        if self._shown is None:
            self._shown = display(data, raw=True, display_id=True)
        else:
            self._shown.update(data, raw=True)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")
