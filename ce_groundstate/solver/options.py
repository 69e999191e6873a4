"""How a search is to be run, as opposed to what it is asked."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, fields
from os import PathLike
from os.path import expanduser
from pathlib import Path
from typing import Any, NamedTuple

from ..checks import check_arguments
from ..exceptions import InputError
from ..model.ordering import Ordering
from ..results.result import Result
from .runtime.checkpoint import Checkpoint

TIME_LIMIT = 300.0
TOLERANCE = 1e-6


class Progress(NamedTuple):
    """What a `callback` is told. No certificate has confirmed these numbers yet.

    Attributes
    ----------
    gap
        The largest gap so far, in eV per active site. It is infinite until there is a bound.
    exhaustive_up_to
        As in a result.
    activity
        The text of the progress bar.
    """

    seconds: float
    gap: float
    exhaustive_up_to: int
    activity: str


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options that `find_hull` describes."""

    time_limit: float = TIME_LIMIT
    max_sites: int | None = None
    tolerance: float = TOLERANCE
    workers: int | None = None
    executor: Executor | None = None
    checkpoint: str | PathLike[str] | None = None
    resume: Result | Checkpoint | str | PathLike[str] | None = None
    engine: str = "scan"
    progress: bool | None = None
    callback: Callable[[Progress], Any] | None = None
    seeds: tuple[Ordering, ...] = ()

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Options:
        """Those of a public function's ``locals()`` that are options. Seeds are mapped later."""
        names = {field.name for field in fields(cls)} - {"seeds"}
        return cls(**{name: value for name, value in arguments.items() if name in names})

    @property
    def checkpoint_path(self) -> Path | None:
        """`checkpoint`, with ``~`` expanded."""
        return None if self.checkpoint is None else Path(expanduser(self.checkpoint))

    def __post_init__(self) -> None:
        numbers = ("time_limit", "max_sites", "tolerance", "workers")
        check_arguments(**{name: getattr(self, name) for name in numbers})
        if not (self.callback is None or callable(self.callback)):
            raise InputError(f"callback is {self.callback!r}. Give a function of one argument.")
        if self.engine not in ("scan", "maxsat"):
            raise InputError(f"engine is {self.engine!r}. Use 'scan' or 'maxsat'.")
        if not (self.executor is None or isinstance(self.executor, Executor)):
            raise InputError(
                f"executor is a {type(self.executor).__name__}. Give a concurrent.futures.Executor,"
                " such as a Dask client's get_executor()."
            )
        if not isinstance(self.checkpoint, str | PathLike | None) or self.checkpoint == "":
            raise InputError(f"checkpoint is {self.checkpoint!r}. Give the path of a file.")
        if not isinstance(self.resume, Result | Checkpoint | str | PathLike | None):
            raise InputError(
                f"resume is a {type(self.resume).__name__}. Give an earlier result, or the path "
                "of a result or a checkpoint."
            )
