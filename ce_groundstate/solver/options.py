"""How a search is to be run, as opposed to what it is asked."""

from __future__ import annotations

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from numbers import Integral, Real
from os import PathLike
from os.path import expanduser
from pathlib import Path

from ..exceptions import InputError
from ..model.ordering import Ordering
from ..results.result import Result
from .runtime.checkpoint import Checkpoint


@dataclass(frozen=True)
class Options:
    """The options that `find_hull` describes."""

    time_limit: float
    max_sites: int | None
    tolerance: float
    workers: int | None
    executor: Executor | None
    checkpoint: str | PathLike[str] | None
    resume: Result | Checkpoint | str | PathLike[str] | None
    engine: str
    progress: bool | None
    seeds: tuple[Ordering, ...] = ()

    @property
    def checkpoint_path(self) -> Path | None:
        """`checkpoint`, with ``~`` expanded."""
        return None if self.checkpoint is None else Path(expanduser(self.checkpoint))

    def __post_init__(self) -> None:
        for name in ("max_sites", "workers"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Integral) and int(value) >= 1):
                raise InputError(f"{name} is {value!r}. Give a whole number of at least 1.")
        if not (isinstance(self.time_limit, Real) and self.time_limit >= 0):
            raise InputError(f"time_limit is {self.time_limit!r}. Give a number of seconds.")
        if not (isinstance(self.tolerance, Real) and 0 < self.tolerance < math.inf):
            raise InputError(f"tolerance is {self.tolerance!r}. Give a positive number of eV.")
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
