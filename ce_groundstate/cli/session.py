"""What a long run from the command line needs around the solver."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

from ..exceptions import InputError

_CONNECT_SECONDS = 10.0


def import_writers() -> None:
    """Spend the seconds that these imports take now, and not after a signal to stop."""
    for name in ("structure_files", "plots.hull", "plots.projection", "plots.voltage"):
        import_module(f"..output.{name}", __package__)
    import_module("matplotlib.figure")
    import_module("matplotlib.backends.backend_agg")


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
