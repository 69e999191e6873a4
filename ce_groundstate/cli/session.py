"""What a run from the command line needs around the solver: the log, and a cluster."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from importlib import import_module
from multiprocessing import get_context
from typing import Any

from ..checks import check_arguments
from ..exceptions import InputError

_CONNECT_SECONDS = 10.0


def import_writers() -> None:
    """Spend the seconds that these imports take now, and not after a signal to stop."""
    for name in ("structure_files", "plots.hull", "plots.projection", "plots.voltage"):
        import_module(f"..output.{name}", __package__)
    import_module("matplotlib.figure")
    import_module("matplotlib.backends.backend_agg")


@contextmanager
def side_by_side(address: str | None, workers: int | None) -> Iterator[tuple[Executor | None, int]]:
    """What runs a study's calculations, if this process does not, and how many it runs at once."""
    check_arguments(workers=workers)
    if address is None and workers and workers > 1:
        with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
            yield pool, workers
    else:
        with cluster(address, workers) as options:
            yield options.get("executor"), options.get("workers", 1)


@contextmanager
def cluster(address: str | None, workers: int | None) -> Iterator[dict[str, Any]]:
    """The options that send a search to a Dask scheduler, or none without an address."""
    if address is None:
        yield {}
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install it with: pip install 'ce-groundstate[dask]'"
        ) from None
    try:
        if not address.strip():
            raise ValueError("the address is empty")
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # each transport has its own
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). Check that one is running, and "
            "give the address that it prints, such as tcp://HOST:8786."
        ) from None
    try:
        threads = sum(client.nthreads().values())
        if not threads and workers is None:
            raise InputError(
                f"The Dask scheduler at {address} has no workers. Start some first, or say how "
                "many threads will join with --workers."
            )
        count = threads if workers is None else workers
        yield {"executor": client.get_executor(pure=False), "workers": count}
    finally:
        with suppress(OSError):  # the scheduler may be gone, and the result matters more
            client.close(timeout=1)


@contextmanager
def showing_log(verbosity: int) -> Iterator[None]:
    """Show the records of level INFO at verbosity 1, and those of level DEBUG too above that."""
    if not verbosity:
        yield
        return
    logger = logging.getLogger("ce_groundstate")
    level_before = logger.level
    handler = _AboveTheBar()
    logger.setLevel(logging.INFO if verbosity == 1 else logging.DEBUG)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level_before)


class _AboveTheBar(logging.Handler):
    """Writes through tqdm, which clears the progress bar first and draws it again afterwards."""

    def __init__(self) -> None:
        super().__init__()
        self._start = time.time()

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        from ..output.wording import printable

        try:
            # A record may quote a species' name from a file.
            text = "\n".join(map(printable, self.format(record).split("\n")))
            tqdm.write(f"{record.created - self._start:7.1f} s  {text}", file=sys.stderr)
        except Exception:  # a closed stream must not end the search
            self.handleError(record)
