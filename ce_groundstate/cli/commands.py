"""The ``ce-groundstate`` command. Each subcommand imports what it needs, to keep starts quick."""

from __future__ import annotations

import json
import os
import re
import sys
import traceback
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext, redirect_stdout
from functools import partial
from typing import TYPE_CHECKING, Any

from ..budget import handling_signals, is_out_of_memory
from ..checks import at, check_arguments
from ..exceptions import InputError, VerificationError
from .arguments import parse
from .session import showing_log

if TYPE_CHECKING:
    from pathlib import Path

    from ..analysis.voltage import VoltageCurve
    from ..budget import Patience
    from ..building.model import Model
    from ..model.composition import CompositionSpace
    from ..output.folder_files import Folder
    from ..results.result import Certified, Result

REJECTED, BAD_INPUT, FAULT, INTERRUPTED = 1, 2, 70, 130

_SEARCH = ("constraints", "charge_neutral", "time_limit", "max_sites", "tolerance", "workers")
_RUN = ("checkpoint", "resume", "engine", "progress", "seeds")
_QUESTION = ("chemical_potentials", "composition", "supercell", "orderings", "conserve")
_OCCUPANCIES = ("max_atoms", "charges", "counts", "disordered", "pool")
_DISORDER = (*_OCCUPANCIES, "count", "random", "seed", "min_distance", "symprec")
_STUDY = ("max_sites", "tolerance", "constraints", "cutoffs", "seed")
_CALCULATOR = ("relax", "fmax", "batch")
_MAPPING = ("max_displacement", "max_strain")
_VOLTAGE = {"species": "--ion", "charge": "--ion-charge"}  # the library's names for two options
_NAME = re.compile(r"(?<!\S)([a-z_]+)(=|(?=[.,]?(?:\s|$)))")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    options = Namespace(flags={})
    try:
        options = parse(arguments)
        with warnings.catch_warnings(), showing_log(options.verbose):
            warnings.showwarning = lambda text, *_, **__: _tell(f"warning: {text}", options)
            warnings.filterwarnings("ignore", "Interrupted")  # the summary says so
            commands = {"energy": _energy, "fit": _fit, "study": _study}
            commands |= {"verify": _verify, "show": _show_saved}
            commands.get(options.command, _search)(options)
        sys.stdout.flush()
    except VerificationError as error:
        _tell(str(error), options)
        return REJECTED
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except InputError as error:
        _tell(f"error: {error}", options, error.parameter)
        return BAD_INPUT
    except KeyboardInterrupt as interrupt:
        _tell(f"interrupted. {interrupt}".strip(), options)
        return INTERRUPTED
    except Exception as error:
        return _report_fault(error, options)
    return 0


def _report_fault(error: Exception, options: Namespace) -> int:
    if is_out_of_memory(error):
        _tell(
            "error: The memory ran out. Use more memory, fewer workers or a smaller cell.", options
        )
    elif isinstance(error, OSError):
        _tell(f"error: {error}. Check the path, its permissions and the free space.", options)
    else:
        traceback.print_exception(error)
        return FAULT  # Python's own status would be 1, which says that a proof was rejected
    return BAD_INPUT


def _search(options: Namespace) -> None:
    from ..solver.runtime.processes import start_workers

    if options.scheduler is None and getattr(options, "supercell", None) is None:
        start_workers(options.workers)  # they get ready while the imports below run

    from ..budget import Patience
    from ..crystal.conservation import hull_space
    from ..output.folder import usual_names
    from ..output.folder_files import locked
    from ..solver.api import find_ground_state, find_hull
    from ..solver.runtime.checkpoint import AlreadyProven, Rerun, checkpoint_file
    from . import session

    formats = _formats(options)
    keywords = _given(options, *_QUESTION, *_SEARCH, *_RUN)
    search: Callable[..., Certified]
    if options.command == "order":
        from ..adapters.load import load
        from ..solver.order import order

        disorder = _given(options, *_DISORDER)
        if options.seed is not None and not options.random:
            raise InputError("--random-seed has no effect alone. Add --random N.")
        if options.model is None:
            _refuse_unused(options, ["energy_per"], "--model MODEL")
        else:
            disorder["model"] = load(options.model, energy_per=options.energy_per)
        search = partial(order, options.file, **disorder)
    else:
        model = _load(options)
        _check_output_options(options, hull_space(model, **keywords))
        if options.host is None:
            _refuse_unused(options, _MAPPING, "--host FILE")
        search = partial(find_hull if options.command == "hull" else find_ground_state, model)

    with ExitStack() as stack:
        patience = Patience()
        stack.enter_context(handling_signals(patience))
        folder = None
        if options.output is not None:
            folder = stack.enter_context(locked(options.output))
            voltages = getattr(options, "voltage", None) is not None
            folder.refuse_foreign(usual_names(options.command == "order", voltages))
            session.import_writers()
            same = folder.was_written_by(_beyond_the_question(options))
            finished = folder.saved if same else None
            keywords["resume"] = Rerun(folder.path, folder.results, finished, options.resume)
            keywords.setdefault("checkpoint", folder.path)
        keywords |= stack.enter_context(session.cluster(options.scheduler, options.workers))
        remark = ""
        result: Certified
        try:
            result = search(**keywords)
        except AlreadyProven as found:
            result = found.result
            remark = ", which held this proof already. It was checked again."
        _deliver(result, folder, formats, patience, options, remark)
        if folder is not None and options.checkpoint is None and result.proven:
            checkpoint_file(folder.path, result.model.lattice).unlink(missing_ok=True)


def _deliver(
    result: Result,
    folder: Folder | None,
    formats: Sequence[str],
    patience: Patience,
    options: Namespace,
    remark: str = "",
) -> None:
    """Save a result and print it. Neither a full disk nor a bad voltage curve prevents both."""
    from ..output.folder import write_into
    from ..output.kinds import listing
    from ..output.listing import find_space_groups
    from ..results.result import geometry_of

    curve = None
    written: list[Path] = []
    try:
        try:
            curve = _curve(result, options)
            if _given(options, "near") and result.status != "interrupted":
                result = result.near(options.near, max_sites=options.near_sites)  # type: ignore[attr-defined]
        finally:
            if folder is not None:
                written = write_into(
                    folder,
                    result,
                    formats,
                    _per(geometry_of(result).space, options),
                    curve,
                    command=_beyond_the_question(options),
                    is_late=patience.is_over,
                )
        if folder is not None:
            for kept in set(written) & set(folder.results[1:]):
                _tell(f"The folder held the result of another search. It is now {kept}.", options)
    finally:
        if not patience.insisted:
            if find_space_groups(listing(result, ()), patience.is_over) and len(written) < 2:
                _tell(
                    "warning: To end soon after the signal, some space groups are left out.",
                    options,
                )
            _show(result, curve, formats if written else (), written, options)
    if folder is not None and not options.json:
        print(f"\nWritten to {folder.path}{remark}")


def _curve(result: Result, options: Namespace) -> VoltageCurve | None:
    from ..analysis.voltage import voltage_curve

    if not _given(options, "voltage"):
        return None
    return voltage_curve(
        getattr(result, "hull", result),  # type: ignore[arg-type]
        options.voltage,
        species=options.ion,
        charge=options.ion_charge,
        end_members=options.end_members,
        per=options.per,
    )


def _per(space: CompositionSpace, options: Namespace) -> str | None:
    """The formula unit, unless it is only that of a voltage curve's line through the hull."""
    from ..crystal.units import given_unit

    try:
        given_unit(space, options.per)
    except InputError as error:
        if not _given(options, "voltage"):  # the unit of an ordered crystal is known only now
            warnings.warn(f"{error} The result is per site.", stacklevel=1)
        return None
    return options.per


def _beyond_the_question(options: Namespace) -> str:
    """The options that shape a proven result, but that its file does not record."""
    names = ["max_sites", "max_atoms", "supercell", "orderings", "random", "seed"]
    if _given(options, "orderings", "composition"):  # no proof ends the search for single orderings
        names.append("time_limit")
    return json.dumps(_given(options, *names))


def _check_output_options(options: Namespace, space: CompositionSpace) -> None:
    """Refuse now what could otherwise fail only after a long search."""
    from ..analysis.near import most_cells
    from ..analysis.voltage import line_through
    from ..crystal.units import given_unit

    if getattr(options, "voltage", None) is not None:
        line_through(space, options.ion, options.ion_charge, options.per)
    else:
        if options.per is not None:
            given_unit(space, options.per)
        _refuse_unused(options, ("end_members", "ion", "ion_charge"), "--voltage EV")
    if _given(options, "near"):
        check_arguments(window=options.near)
        most_cells(space.lattice, options.near_sites)
    else:
        _refuse_unused(options, ["near_sites"], "--near EV")


def _refuse_unused(options: Namespace, names: Sequence[str], needed: str) -> None:
    for name in _given(options, *names):
        raise InputError(f"--{name.replace('_', '-')} has no effect alone. Add {needed}.")


def _show(
    result: Result,
    curve: VoltageCurve | None,
    formats: Sequence[str],
    written: Sequence[Path],
    options: Namespace,
) -> None:
    from ..output.kinds import listing, report, table
    from ..output.tables import voltage_records, voltage_table
    from ..output.wording import printable
    from ..results.result import geometry_of

    if options.json:
        data = report(
            result,
            formats,
            _per(geometry_of(result).space, options),
            {path.name for path in written},
        )
        if curve is not None:
            data["voltages"] = voltage_records(curve)
        data["summary"] = _flags(data["summary"], options)
        data["notes"] = [_flags(note, options) for note in data["notes"]]
        print(json.dumps(data, allow_nan=False), flush=True)
        return
    print(_flags(table(result, _per(geometry_of(result).space, options)), options), flush=True)
    if curve is not None:
        print(f"\n{voltage_table(curve)}", flush=True)
    if geometry_of(result).model.lattice.cell is None and not formats:  # nothing else shows them
        for n, item in enumerate(item for item in listing(result, ()) if item.kind == "state"):
            print("", *map(printable, f"State {n}, {item.state.pattern}".split("\n")), sep="\n")


def _show_saved(options: Namespace) -> None:
    from ..budget import Patience
    from ..output.folder_files import locked
    from ..results.file import load_result
    from ..results.result import geometry_of

    formats = _formats(options)
    result = load_result(options.result)
    if _given(options, "voltage", "near") and not hasattr(result, "facets"):
        raise InputError(f"{options.result} holds no single hull. Leave out --voltage and --near.")
    _check_output_options(options, geometry_of(result).space)
    with nullcontext() if options.output is None else locked(options.output) as folder:
        _deliver(result, folder, formats, Patience(), options)


def _study(options: Namespace) -> None:
    from ..output.tables import voltage_records, voltage_table
    from ..study import report
    from ..study.calculators import named
    from ..study.study import BATCH, Study, standing_of, subject_of
    from .session import side_by_side

    formats = _formats(options)
    if options.calculator is None:
        _refuse_unused(options, (*_CALCULATOR, "workers", "scheduler"), "--calculator NAME")
    elif options.suggest is not None:
        raise InputError("--suggest writes folders, and --calculator needs none. Leave one out.")
    with redirect_stdout(sys.stderr):  # a calculator's own remarks would spoil the JSON
        calculator = None if options.calculator is None else named(options.calculator)
    study = Study(options.host, options.output, **_given(options, *_STUDY, *_MAPPING))
    space = subject_of(study).space
    _check_output_options(options, space)
    if options.add:
        study.add(options.add, energy_key=options.energy_key)
    else:
        _refuse_unused(options, ["energy_key"], "--add PATH")
    for path in options.skip or ():
        study.skip(path, "It was skipped on request.")
    new: list[Path] = []
    limits = _given(options, "max_calculations", "proof_time", "progress")
    try:
        if calculator is None:
            new = study.update(options.suggest, **limits)
        else:
            running = side_by_side(options.scheduler, options.workers)
            with running as (executor, workers), redirect_stdout(sys.stderr):
                keywords = {"batch": max(BATCH, workers), **_given(options, *_CALCULATOR)}
                study.run(calculator, executor=executor, **keywords, **limits)
    except KeyboardInterrupt:
        raise KeyboardInterrupt("What has finished is saved. The same command goes on.") from None

    standing = standing_of(study)
    computed, per, curve = standing.review.computed, _per(space, options), None
    if computed is not None:
        curve = _curve(computed.hull, options) if computed.hull.states[1:] else None
        if curve or per or options.formats:
            report.write(standing, None, formats, per, curve)
    if options.json:
        data = report.as_json(standing, formats, per) | {"folders": list(map(str, new))}
        data |= {"voltages": voltage_records(curve)} if curve else {}
        print(json.dumps(data, allow_nan=False))
        return
    print(report.table(standing, per))
    if curve is not None:
        print(f"\n{voltage_table(curve)}")
    print(f"\nWritten to {options.output}")
    if new:
        print("Compute these, then give the same command again:", *new, sep="\n  ")


def _formats(options: Namespace) -> Sequence[str]:
    from ..output.listing import checked_formats

    if options.formats and options.output is None:
        raise InputError("--formats has no effect without an output folder. Add -o DIR.")
    return checked_formats(options.formats or ("cif", "vasp"))


def _fit(options: Namespace) -> None:
    from pathlib import Path

    from ..fitting.fit import fit
    from ..output.fit import check_folder, report
    from ..output.wording import printable

    if options.output is not None:
        check_folder(Path(options.output).expanduser())
    keywords = _given(options, "cutoffs", "ewald", "keep_ground_states", "energy_key", *_MAPPING)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Set aside|The training set does not")  # shown below
        result = fit(options.file, options.data, **keywords)
    if options.output is not None:
        result.write(options.output)
    if options.json:
        print(json.dumps(report(result), allow_nan=False))
        return
    print(result.table())
    for reason in result.set_aside.values():
        print(f"  {printable(_flags(reason, options))}")
    if options.output is not None:
        print(f"\nWritten to {options.output}")


def _energy(options: Namespace) -> None:
    from ..adapters.structures.load import load_structure
    from ..crystal.mapping import to_ordering
    from ..crystal.structures import require_geometry
    from ..crystal.units import given_unit
    from ..model.composition import CompositionSpace
    from ..output.listing import per_formula_unit

    model = _load(options)
    require_geometry(model)
    unit = given_unit(CompositionSpace(model.lattice), options.per)
    structure = load_structure(options.file)
    with at(options.file):
        ordering = to_ordering(model, structure, **_given(options, *_MAPPING))
    energy = float(model.energy_of(ordering))
    data: dict[str, Any] = {"energy": energy}
    text = f"{energy:z.9f} eV per active site"
    if unit.is_formula:
        data["per_formula_unit"] = per_formula_unit(model.lattice, ordering, energy, unit)
        text += f", {unit.energy(energy):z.9f} eV per {unit.name}"
    print(json.dumps(data) if options.json else text)


def _verify(options: Namespace) -> None:
    from ..output.wording import verified
    from ..results.file import load_result
    from ..results.verification import verify

    verify(options.result, time_limit=options.time_limit)
    print(verified(load_result(options.result)))


def _load(options: Namespace) -> Model:
    from ..adapters.load import load

    keywords = _given(options, "energy_per", "structure", "species")
    if options.species and len(options.species) == 1:
        keywords["species"] = options.species[0]
    model = load(options.model, **keywords)
    if options.host is not None:
        return model.restrict(options.host, **_given(options, *_MAPPING))
    return model


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


def _flags(text: str, options: Namespace, parameter: str | None = None) -> str:
    """The text with each keyword of the library spelled as its option.

    A keyword is the `parameter` that an error carries, or a name with an underscore or an ``=``.
    """
    flags = options.flags | (_VOLTAGE if _given(options, "voltage") else {})

    def spelled(match: re.Match[str]) -> str:
        name, equals = match.groups()
        if name not in flags or not (equals or "_" in name or name == parameter):
            return match[0]
        has_value = equals and text[match.end() : match.end() + 1].strip(" ,.")
        return f"{flags[name]} " if has_value else flags[name]

    return _NAME.sub(spelled, text)


def _tell(message: str, options: Namespace, parameter: str | None = None) -> None:
    print(f"ce-groundstate: {_flags(message, options, parameter)}", file=sys.stderr)
