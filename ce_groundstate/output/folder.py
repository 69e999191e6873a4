"""The files of a result, and writing them into a folder that may hold an earlier one."""

from __future__ import annotations

import shutil
import sqlite3
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..analysis.voltage import VoltageCurve
from ..budget import is_out_of_memory
from ..crystal.species import has_mixtures
from ..crystal.units import Unit, given_unit
from ..exceptions import InputError
from ..results import encoding
from ..results.file import FILE_NAME, load_result
from ..results.ground_state import Ranking
from ..results.near_hull import NearHull
from ..results.result import Certified, Result, file_of, geometry_of, parts_of
from .folder_files import Folder, locked
from .kinds import kind_of, listing
from .listing import DATABASE, Item, checked_formats, csv_text, find_space_groups
from .tables import voltage_csv
from .wording import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TABLE, _ORDERINGS, _PICTURE = "ground_states.csv", "orderings.csv", "hull.png"
_VOLTAGE_TABLE, _VOLTAGE_PICTURE = "voltages.csv", "voltage.png"
_TABLES = {"state": _TABLE, "ordering": _ORDERINGS, "near": "near.csv", "sample": "samples.csv"}
_ROUNDING = 1e-10  # eV per active site, by which two runs may differ and be equally good


def usual_names(ranking: bool, voltages: bool) -> list[str]:
    """The files that are known before there is a result."""
    names = [_ORDERINGS] if ranking else [_TABLE, _PICTURE]
    return [*names, _VOLTAGE_TABLE, _VOLTAGE_PICTURE] if voltages else names


def write(
    result: Result, folder: str | PathLike[str], formats: str | Sequence[str], per: str | None
) -> list[Path]:
    """See `Result.write`."""
    given_unit(geometry_of(result).space, per)
    formats = checked_formats(formats)
    with locked(folder) as held:
        held.refuse_foreign(usual_names(bool(parts_of(result)[0].question.ranked), False))
        return write_into(held, result, formats, per)


def write_into(
    folder: Folder,
    result: Result,
    formats: Sequence[str],
    per: str | None = None,
    curve: VoltageCurve | None = None,
    *,
    command: str = "",
    is_late: Callable[[], bool] = lambda: False,
) -> list[Path]:
    """All else can be made again from ``result.json``, so that is saved whatever else fails.

    Parameters
    ----------
    command
        For `Folder.was_written_by`.
    is_late
        Says when to leave out the remaining structure files and space groups.
    """
    saved, stage = folder.saved, folder.stage
    text = encoding.dumps(file_of(result))
    first = not saved.exists()
    # Writing a result again must not leave it with fewer files than it had, by a fault or in haste.
    again = not first and saved.read_bytes() == text.encode()
    stage.mkdir()
    kept = []
    try:
        encoding.write_atomically(stage / FILE_NAME, text)
        if first:
            folder.exchange([], command)
            encoding.write_atomically(stage / FILE_NAME, text)
        elif not again:
            kept = _keep_earlier(folder, result)
        try:
            left_out = _fill(stage, result, formats, per, curve, is_late)
            names = sorted(path.name for path in stage.iterdir() if path.name != FILE_NAME)
            folder.refuse_foreign(names)
        except BaseException as error:
            if not again:
                folder.exchange([], command)
            remedy = "Clear the cause, then call load_result(folder).write(folder)."
            message = f"{saved} was written, but the files beside it were not"
            if isinstance(error, KeyboardInterrupt):
                raise KeyboardInterrupt(f"{message}.") from None
            if is_out_of_memory(error):
                raise InputError(f"{message}: the memory ran out. {remedy}") from None
            if isinstance(error, OSError | sqlite3.Error | InputError):
                raise InputError(f"{message}: {str(error).rstrip('.')}. {remedy}") from error
            raise
        had_table = any((folder.path / name).exists() for name in (_TABLE, _ORDERINGS))
        if again and had_table and left_out:
            return [saved]
        folder.exchange(names, command)
        if left_out:
            warnings.warn(
                f"To end soon after the signal, {left_out} are left out. {saved} is whole: for "
                "the rest, call load_result(folder).write(folder).",
                stacklevel=2,
            )
        return [saved, *kept, *(folder.path / name for name in names)]
    except OSError as error:
        raise InputError(
            f"{folder.path} cannot be written to: {error}. Check its permissions and space."
        ) from error
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def _keep_earlier(folder: Folder, result: Result) -> list[Path]:
    """Copy the folder's result aside, unless the new one holds all that it does."""
    try:
        earlier = load_result(folder.saved)
    except InputError:  # such as one of a later release
        return [folder.keep(folder.saved)]
    asked = [[(part.model, part.question) for part in parts_of(r)] for r in (earlier, result)]
    if (
        folder.is_edited
        or asked[0] != asked[1]
        or _list_of(earlier) not in (None, _list_of(result))
    ):
        return [folder.keep(folder.saved)]
    if all(map(_is_as_good, parts_of(result), parts_of(earlier))):
        return []
    kept = folder.keep(folder.saved)
    message = f"The folder's result for this question was better in part. It is kept as {kept}."
    warnings.warn(message, stacklevel=5)
    return [kept]


def _list_of(result: Result) -> object:
    if isinstance(result, Ranking):
        return [sample.ordering for sample in result.drawn] or None
    return set(result.orderings) if isinstance(result, NearHull) else None


def _is_as_good(new: Certified, old: Certified) -> bool:
    """Of two answers to one question: whether no energy or gap of the new one is higher."""

    def lower(mine: Sequence[float], theirs: Sequence[float]) -> bool:
        pairs = zip(mine, theirs, strict=False)
        return len(mine) >= len(theirs) and all(a <= b + _ROUNDING for a, b in pairs)

    singles = [getattr(each, "orderings", ()) for each in (new, old)]
    if not lower(*([state.energy for state in states] for states in singles)):
        return False
    if new.complete_up_to < old.complete_up_to and not (new.proven and new.question.ranked):
        return False
    if new.proven or old.proven:
        return new.proven
    if new.verdict.facets:
        heights = geometry_of(new).height(np.array(geometry_of(old).points, dtype=float))
        return lower([new.gap, *heights], [old.gap, *old.verdict.energies])
    return lower(*([each.verdict.energy, -each.verdict.lower_bound] for each in (new, old)))


def _fill(
    folder: Path,
    result: Result,
    formats: Sequence[str],
    per: str | None,
    curve: VoltageCurve | None,
    is_late: Callable[[], bool],
) -> str:
    """Make every file but ``result.json``, and name what there was no time for."""
    for name, drawn in kind_of(result).pictures(result).items():
        draw(folder / name, partial(drawn.plot, per=per))
    if curve is not None:
        fill_voltages(folder, curve)
    unit = given_unit(geometry_of(result).space, per)
    return fill_items(folder, listing(result, formats), formats, unit, is_late)


def fill_voltages(folder: Path, curve: VoltageCurve) -> None:
    """Make a voltage curve's table and picture."""
    from .plots.voltage import plot_voltage_curve

    _save(folder / _VOLTAGE_TABLE, voltage_csv(curve))
    draw(folder / _VOLTAGE_PICTURE, partial(plot_voltage_curve, curve))


def fill_items(
    folder: Path,
    items: list[Item],
    formats: Sequence[str],
    unit: Unit,
    is_late: Callable[[], bool] = lambda: False,
) -> str:
    """Make the orderings' files and tables, and name what there was no time for."""
    from .structure_files import file_text, write_database

    done = 0
    while done < len(items) and not (done and is_late()):
        for form, name in items[done].files.items():
            _save(folder / name, file_text(items[done], form))
        done += 1
    lattices = (item.state.model.lattice for item in items)
    if DATABASE in formats and any(own.cell and not has_mixtures(own) for own in lattices):
        write_database(folder / "ground_states.db", items[:done])
    items[done:] = [replace(item, files={}) for item in items[done:]]
    counts = {
        "structure files": len(items) - done,
        "space groups": find_space_groups(items, is_late),
    }
    for kind, name in _TABLES.items():
        if own := [item for item in items if item.kind == kind]:
            _save(folder / name, csv_text(own, unit))
    return " and ".join(
        f"the {what} of {counted(n, 'ordering')}" for what, n in counts.items() if n
    )


def _save(path: Path, text: str) -> None:
    path.write_bytes(text.encode(errors="backslashreplace"))


def draw(path: Path, plot: Callable[[Axes], object]) -> None:
    """Save a picture."""
    from matplotlib.figure import Figure

    from .plots.style import FOR_A_FILE

    # Not through pyplot, which would open a window or show the figure in a notebook.
    figure = Figure(figsize=(7.5, 5), layout="constrained")
    figure.set_label(FOR_A_FILE)
    plot(figure.add_subplot())
    figure.savefig(path, dpi=150)
