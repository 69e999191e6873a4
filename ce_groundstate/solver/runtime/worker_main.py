"""The program of a local worker process. `processes.py` starts it and talks to it.

The main thread runs jobs, and another listens for messages. Any exception ends the process. The
search then runs the job on a thread of its own, where a real fault will show.
"""

from __future__ import annotations

import os
import pickle
import queue
import signal
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from ... import __version__
from ...budget import Budget
from .processes import CANCEL, MAY_COMPILE, PACKAGE_ROOT, READY, send


class _NotCached(Exception):
    """A kernel would have to be compiled."""


def main() -> None:
    """Serve jobs until standard input closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.argv[1:] != [__version__, PACKAGE_ROOT]:
        sys.exit("The search is running another copy of this package.")
    with suppress(OSError):  # if Linux must kill for memory, let it spare the search itself
        Path("/proc/self/oom_score_adj").write_text("1000")
    incoming, outgoing = _private_pipes()
    jobs: queue.SimpleQueue[tuple[Any, ...]] = queue.SimpleQueue()
    may_compile = threading.Event()
    threading.Thread(target=_listen, args=(incoming, jobs, may_compile), daemon=True).start()
    _load_kernels(may_compile)
    outgoing.write(READY)
    outgoing.flush()
    while True:
        function, *arguments = jobs.get()
        start = time.monotonic()
        answer = function(*arguments)
        send(outgoing, (answer, time.monotonic() - start))


def _private_pipes() -> tuple[IO[bytes], IO[bytes]]:
    """Take the pipes away from standard input and output, so that no stray print reaches them."""
    incoming = os.fdopen(os.dup(0), "rb")
    outgoing = os.fdopen(os.dup(1), "wb")
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 0)
    os.dup2(nowhere, 1)
    return incoming, outgoing


def _listen(
    pipe: IO[bytes], jobs: queue.SimpleQueue[tuple[Any, ...]], may_compile: threading.Event
) -> None:
    """The pipe closes however the parent ends, and this process must not outlive it."""
    model = None
    budget = Budget()
    try:
        while True:
            message = pickle.load(pipe)
            if message == MAY_COMPILE:
                may_compile.set()
            elif message == CANCEL:
                budget.cancel()
            else:
                function, new_model, arguments, budget, threads = message
                model = new_model or model
                budget.workers = threads
                jobs.put((function, model, *arguments, budget))
    finally:
        os._exit(0)


def _load_kernels(may_compile: threading.Event) -> None:
    """Load them from numba's cache. If one is not there yet, wait for the word to compile it."""
    from ...model.kernel import before_compiling
    from .workers import warm_up_common

    def refuse() -> None:
        raise _NotCached

    try:
        with before_compiling(refuse):
            warm_up_common(backwards=True)
    except _NotCached:
        may_compile.wait()
        warm_up_common(backwards=True)


if __name__ == "__main__":
    main()
