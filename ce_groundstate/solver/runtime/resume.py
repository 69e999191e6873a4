"""Going on from earlier searches: reading what they saved, and deciding what of it still holds."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from os import PathLike
from os.path import expanduser
from pathlib import Path

from ...adapters.parsing.text import read_json, unused_path
from ...budget import Budget
from ...exceptions import InputError, VerificationError
from ...lower.certifying import checked_bound
from ...model.hamiltonian import Hamiltonian
from ...model.question import Question
from ...proof.certificate import Certificate
from ...results import file
from ...results.result import Certified, Result, parts_of
from ...results.verification import verify
from ..lattice.finite_range import has_lower_bound, same_energies
from .checkpoint import Checkpoint, checkpoint_file

_VERIFY_SECONDS = 1e6  # a saved proof is checked however long that takes


@dataclass(frozen=True)
class Rerun(PathLike[str]):
    """An output folder to resume. Only its results for the same model and question are used.

    Attributes
    ----------
    results
        The files of all the results that it keeps.
    finished
        The one of those that this very command wrote, if any.
    resume
        What the user gave to resume as well.
    """

    folder: Path
    results: Sequence[Path]
    finished: Path | None
    resume: str | None

    def __fspath__(self) -> str:
        return str(self.folder)

    def left_for(self, start: Checkpoint) -> Iterator[Checkpoint]:
        """What there is to go on from. Raises `AlreadyProven` if there is nothing left to do."""
        for path in self.results:
            try:
                result = file.decode(read_json(path), str(path))
            except InputError:
                continue
            if (result.model, result.question) != (start.model, start.question):
                continue
            # No proof covers a list of single orderings.
            cut_short = result.interrupted and bool(getattr(result, "single_orderings", ()))
            if path == self.finished and result.proven and not cut_short:
                with suppress(VerificationError):
                    verify(path, time_limit=_VERIFY_SECONDS)
                    raise AlreadyProven(result)
            yield _left_by(result)


class AlreadyProven(Exception):
    """Ends a `Rerun` whose folder holds the answer, which has been checked again."""

    def __init__(self, result: Certified) -> None:
        self.result = result


def read_earlier(
    model: Hamiltonian,
    resume: Result | Checkpoint | str | PathLike[str] | None,
    checkpoint: Path | None,
) -> list[Checkpoint | Rerun]:
    """What there is to go on from."""
    if isinstance(resume, Rerun):
        return [resume, *read_earlier(model, resume.resume, checkpoint)]
    if checkpoint and checkpoint.is_dir():
        checkpoint = checkpoint_file(checkpoint, model.lattice)
        _move_if_unusable(checkpoint, model)
    found = {}
    if isinstance(resume, Checkpoint):
        found["The search to resume"] = resume
    elif isinstance(resume, Result):
        found["The result to resume"] = _left_by(parts_of(resume)[0])
    elif resume is not None:
        name = str(file.result_path(expanduser(resume)))
        data = read_json(name)
        if isinstance(data, dict) and data.get("format") == file.FORMAT:
            found[name] = _left_by(file.decode(data, name))
        else:
            found[name] = Checkpoint.from_dict(data, name)
    if checkpoint and checkpoint.exists():  # it will be overwritten, so no other format will do
        found[str(checkpoint)] = Checkpoint.from_dict(read_json(checkpoint), str(checkpoint))
    for name, saved in found.items():
        if not saved.model.lattice.has_sites_of(model.lattice):
            raise InputError(
                f"{name} is for another lattice than this model's, so the search cannot go on "
                "from it. Choose another file, or leave it out to start afresh."
            )
    return list(found.values())


def _move_if_unusable(path: Path, model: Hamiltonian) -> None:
    """The user did not name a folder's own checkpoint, so it must not stop the search."""
    with suppress(InputError), warnings.catch_warnings(action="ignore"):  # the search will warn
        saved = Checkpoint.from_dict(read_json(path), str(path))
        if saved.model.lattice.has_sites_of(model.lattice):
            return
    if path.exists():
        aside = path.rename(unused_path(path.with_suffix(".unusable")))
        warnings.warn(f"{path} cannot be used, and is now {aside.name}.", stacklevel=2)


def _left_by(result: Certified) -> Checkpoint:
    """A result from a file may have lost states to an edit, so its cells are searched again."""
    if isinstance(result.search_state, dict):  # from a pickle
        saved = Checkpoint.from_dict(result.search_state, "The result to resume")
        return replace(saved, certificates=result.certificates)
    if result.search_state is not None:
        return result.search_state
    orderings = (*result.state_orderings, *result.end_members, *result.uncapped_states)
    orderings += getattr(result, "single_orderings", ()) + getattr(result, "valence_states", ())
    return Checkpoint(result.model, result.question, None, orderings, result.certificates)


def restored(
    start: Checkpoint, earlier: Sequence[Checkpoint | Rerun], budget: Budget
) -> Checkpoint:
    """`start` with all that holds for its model and question, and every certificate checked."""
    model, question = start.model, start.question
    sources = (each.left_for(start) if isinstance(each, Rerun) else [each] for each in earlier)
    for saved in list(chain.from_iterable(sources)):
        start = start.adding(saved.orderings)
        if not same_energies(saved.model, model):  # a refit, of which only hints are of use
            inherited = tuple(s._replace(start=s.start.inherited()) for s in saved.warm_starts)
            start = replace(start, warm_starts=start.warm_starts + inherited)
            continue
        bounds = [bound for bound in saved.bounds if _applies(bound.certificate, saved, question)]
        for certificate in saved.certificates:
            if _applies(certificate, saved, question):
                with suppress(ValueError, IndexError, ArithmeticError):  # it costs only time
                    bounds.append(checked_bound(model, certificate, budget, question))
        start = replace(
            start.adding(bounds=bounds),
            warm_starts=start.warm_starts + saved.warm_starts,
            searched=tuple(map(max, start.searched, _searched(saved, question, start.max_sites))),
        )
    return start


def _applies(certificate: Certificate, saved: Checkpoint, question: Question) -> bool:
    if certificate.supercell is not None:
        return saved.question == question and certificate.supercell == question.supercell
    return has_lower_bound(saved.model, question)


def _searched(
    saved: Checkpoint, question: Question, max_sites: int | None
) -> tuple[tuple[int, int], ...]:
    """A search keeps only what its own question needs, so it stands in for no other."""
    if saved.question.on_the_lattice() != question.on_the_lattice():
        return (0, 0), (0, 0)
    if max_sites == saved.max_sites:
        return saved.searched
    # Tabu search is worth repeating under another cap. Exact solutions hold under a looser one.
    roomier = (max_sites or math.inf) > (saved.max_sites or math.inf)
    return saved.searched[0] if roomier else (0, 0), (0, 0)
