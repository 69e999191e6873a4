"""The command line's arguments. Nothing slow is imported here, so that ``--help`` is quick."""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from typing import Any, NoReturn

from .. import __version__
from ..exceptions import InputError

_PAIR = re.compile(r"[^-].*=[-+\d\s./eE]+")
_LISTS = {
    **dict.fromkeys(("--supercell", "--cutoffs"), re.compile(r"[-+]?[\d.]+")),
    **dict.fromkeys(("--mu", "--composition", "--charges", "--counts"), _PAIR),
}
"""The options that take any number of values, and what one looks like."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


class _BySpecies(argparse.Action):
    """Collects SPECIES=NUMBER into a dict."""

    def __call__(self, _: Any, namespace: Any, values: Any, option: str | None = None) -> None:
        given = dict(getattr(namespace, self.dest) or {})
        for text in values:
            name, _, value = (part.strip() for part in text.rpartition("="))
            if name in given:
                raise argparse.ArgumentError(self, f"{name} is given twice")
            if not name or (number := _number(value)) is None:
                raise argparse.ArgumentError(
                    self, f"{text!r} is not {self.metavar}, with a number such as 0.5 or 1/3"
                )
            given[name] = number
        setattr(namespace, self.dest, given)


_PAIRS: dict[str, Any] = {"action": _BySpecies, "nargs": "+"}
_REPEATS: dict[str, Any] = {"type": int, "action": "extend", "nargs": "+", "metavar": "N"}


def _number(text: str) -> float | None:
    above, slash, below = text.partition("/")
    with suppress(ValueError, ArithmeticError):
        return float(Fraction(float(above)) / Fraction(float(below) if slash else 1))
    return None


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _finite(text: str) -> float:
    if (number := _number(text)) is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")
    return number


def _energy_per(text: str) -> str | float:
    return text if (number := _number(text)) is None else number


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    """Read a command line. An option that is not given is None, and keeps the API's default."""
    parser = _Parser(
        prog="ce-groundstate",
        description="Find and prove the ground states of a cluster expansion. Energies are in eV "
        "per active site, and fractions are shares of all active sites, unless the output names a "
        "formula unit.",
        epilog="Try: ce-groundstate hull example:naxnio2 -o out",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        description = f"{purpose[0].upper()}{purpose[1:]}."
        added = commands.add_parser(name, help=purpose, description=description, allow_abbrev=False)
        added.add_argument(
            "-v",
            "--verbose",
            action="count",
            default=0,
            help="log the work on standard error; give it twice for more detail",
        )
        return added

    hull = command("hull", "find the ground states at every composition")
    _add_search(hull)
    _add_model(hull)
    _add_analysis(hull)

    solve = command("solve", "find the ground state at given chemical potentials or composition")
    _add_question(solve)
    _add_search(solve)
    _add_model(solve)

    order = command("order", "list the lowest orderings of a crystal with partial occupancies")
    _add_disorder(order)
    _add_search(order, constraints=False)

    _add_fit(command("fit", "fit a cluster expansion to finished calculations"))
    _add_study(command("study", "choose calculations until the hull of their energies converges"))

    energy = command("energy", "print the energy of a structure")
    _add_model(energy)
    add = energy.add_argument
    add("file", metavar="STRUCTURE", help="a CIF, POSCAR, str.out, extended XYZ or pymatgen JSON")

    show = command("show", "print a saved result, or write it again in other formats")
    show.add_argument("result", metavar="RESULT", help="a result.json, or its folder")
    _add_display(show)
    _add_output(show)
    _add_analysis(show)

    verify = command("verify", "check every claim of a saved result again")
    verify.add_argument("result", metavar="RESULT", help="a result.json, or its folder")
    verify.add_argument(
        "--time-limit",
        type=float,
        default=3600,
        metavar="S",
        help="refuse a check that would take longer (3600)",
    )
    options = parser.parse_args(_attached(sys.argv[1:] if arguments is None else arguments))
    actions = commands.choices[options.command]._actions
    options.flags = {a.dest: max(a.option_strings, key=len) for a in actions if a.option_strings}
    return options


def _attached(arguments: Sequence[str]) -> Iterator[str]:
    """Bind each value of a list to its option, so that the list cannot swallow a file's name."""
    option = None
    for text, after in zip(arguments, [*arguments[1:], ""], strict=False):
        if option and _LISTS[option].fullmatch(text):
            yield f"{option}={text}"
        elif text in _LISTS and _LISTS[text].fullmatch(after):
            option = text
        else:
            option = None
            yield text


def _add_display(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument(
        "--per",
        metavar="FORMULA",
        help="show amounts and energies per this formula unit, such as NiO2, or per 'site'",
    )


def _add_energy_per(add: Callable[..., Any]) -> None:
    add(
        "--energy-per",
        type=_energy_per,
        metavar="UNIT",
        help="icet: what the energies were divided by: site (default), active_site, cell, or a "
        "count per primitive cell",
    )


def _add_mapping(add: Callable[..., Any]) -> None:
    add("--max-displacement", type=float, metavar="A", help="how far an atom may be from its site")
    add("--max-strain", type=float, metavar="X", help="the largest change of shape (default 0.13)")


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a fit's file or folder, or example:naxnio2")
    _add_display(parser)
    add = parser.add_argument_group("a fixed host, and structures that have relaxed").add_argument
    add(
        "--host",
        metavar="FILE",
        help="keep on each site only the species that this structure lists",
    )
    _add_mapping(add)

    add = parser.add_argument_group("reading the model").add_argument
    _add_energy_per(add)
    add("--structure", metavar="FILE", help="J_in.in: the crystal to put it on")
    add(
        "--species",
        action="append",
        type=lambda text: [name.strip() for name in text.split(",")],
        metavar="A,B",
        help="J_in.in: the species' names; repeat it to give each sublattice its own",
    )


def _add_analysis(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the orderings near the hull").add_argument
    add("--near", type=_finite, metavar="EV", help="list those up to this far above the hull")
    add("--near-sites", type=int, metavar="N", help="the most active sites in their cells")

    _add_voltage(parser)


def _add_voltage(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the voltage curve").add_argument
    add(
        "--voltage",
        type=_finite,
        metavar="EV",
        help="give the curve against an anode with this energy per atom",
    )
    add(
        "--end-members",
        type=_finite,
        nargs=2,
        metavar=("EMPTY", "FULL"),
        help="total energies, for a fit of formation energies: per active site, or per --per",
    )
    add("--ion", metavar="SPECIES", help="the working ion (default: the hull's axis)")
    add("--ion-charge", type=_finite, metavar="Z", help="its charge (default: the usual one)")


def _add_question(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the question").add_argument
    add(
        "--mu",
        dest="chemical_potentials",
        metavar="SPECIES=EV",
        help="minimise E - sum(mu x); species left out have 0",
        **_PAIRS,
    )
    add(
        "--composition",
        metavar="SPECIES=FRACTION",
        help="the overall composition, such as Na=1/3",
        **_PAIRS,
    )
    add(
        "--supercell",
        help="solve this cell alone: 3 repeats, or 9 integers by rows, in the fit's cell vectors",
        **_REPEATS,
    )
    add("--orderings", type=int, metavar="N", help="single orderings to list (default 5)")


def _add_disorder(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a CIF, or a pymatgen Structure as JSON")
    _add_display(parser)
    add = parser.add_argument_group("the question").add_argument
    add(
        "--supercell",
        help="3 repeats of the file's cell, or 9 integers by rows (default: cells of every shape)",
        **_REPEATS,
    )
    add("--max-atoms", type=int, metavar="N", help="choose a supercell of up to so many atoms")
    add(
        "--charges",
        metavar="NAME=CHARGE",
        help="by element or label, as in Fe2=3 O=-95/54 (default: the file's, or else a guess)",
        **_PAIRS,
    )
    add("--counts", metavar="NAME=N", help="atoms in the supercell, such as Li1=24", **_PAIRS)
    add(
        "--disordered",
        type=_names,
        action="extend",
        metavar="A,B",
        help="leave the sites with these labels or elements as they are",
    )
    add(
        "--pool",
        type=_names,
        action="append",
        metavar="A,B",
        help="let the sites with these labels or elements exchange atoms; may be repeated",
    )
    add(
        "--count", type=int, metavar="N", help="orderings to list, distinct by symmetry (default 1)"
    )
    add("--random", type=int, metavar="N", help="also draw so many distinct orderings at random")
    add("--random-seed", dest="seed", type=int, metavar="N", help="fixes that draw (default 0)")
    add("--model", metavar="MODEL", help="rank by this fit, and not by the Coulomb energy")
    _add_energy_per(add)
    add("--min-distance", type=float, metavar="A", help="never fill two sites closer than this")
    add(
        "--symprec", type=float, metavar="A", help="make symmetry exact within this (default 0.001)"
    )


def _add_fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        metavar="HOST",
        help="the disordered crystal: a CIF, or a pymatgen Structure as JSON",
    )
    add(
        "data", metavar="DATA", nargs="+", help="folders, VASP runs, or .db, .traj or .extxyz files"
    )
    add(
        "--cutoffs",
        type=_finite,
        action="extend",
        nargs="+",
        metavar="A",
        help="the diameters of pairs, triplets and so on (default: from the host)",
    )
    add(
        "--ewald",
        action=argparse.BooleanOptionalAction,
        help="fit an Ewald term (default: if the oxidation states allow)",
    )
    add("--keep-ground-states", action="store_true", help="keep the hull of the calculations")
    add("--energy-key", metavar="KEY", help="where ASE's files hold the whole cell's energy")
    _add_mapping(add)
    add("-o", "--output", metavar="DIR", help="write fit.json, its tables and its plots here")
    add("--json", action="store_true", help="print one JSON object")


def _add_study(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("host", metavar="HOST", help="a disordered CIF, or a Structure as JSON")
    _add_display(parser)
    _add_output(parser, required=True)
    add = parser.add_argument_group("the study, whose folder remembers these").add_argument
    add("--max-sites", type=int, metavar="N", help="the most active sites in a cell (default 16)")
    add("--tolerance", type=float, metavar="EV", help="the risk at which it stops (default 0.001)")
    add(
        "--constraint",
        dest="constraints",
        action="append",
        metavar="TEXT",
        help="such as 'Li >= 0.5', for every suggestion; may be repeated",
    )
    add("--cutoffs", type=_finite, action="extend", nargs="+", metavar="A", help="as for fit")
    _add_mapping(add)
    add("--random-seed", dest="seed", type=int, metavar="N", help="fixes the random numbers")

    add = parser.add_argument_group("calculations").add_argument
    paths: dict[str, Any] = {"action": "extend", "nargs": "+", "metavar": "PATH"}
    add("--add", help="finished calculations from elsewhere, as for fit", **paths)
    add("--energy-key", metavar="KEY", help="where those keep their energy, as for fit")
    add("--skip", help="give up on a structure, or on a folder of the study's", **paths)
    add("--suggest", type=int, metavar="N", help="folders to write (default: keep 5 waiting)")
    add("--max-calculations", type=int, metavar="N", help="in all (default: 100 with a calculator)")
    add("--proof-time", type=float, metavar="S", help="for the final fit's bound (default 30)")
    add("--progress", action=argparse.BooleanOptionalAction, help="a bar on standard error")

    add = parser.add_argument_group("a calculator, in place of folders").add_argument
    add("--calculator", metavar="NAME", help="emt, chgnet, mace, or MODULE:NAME")
    add("--relax", metavar="WHAT", help="all (default), positions, cell, volume or none")
    add("--fmax", type=float, metavar="F", help="the largest force left, in eV/A (default 0.02)")
    add("--batch", type=int, metavar="N", help="calculations chosen with one fit (default 5)")
    add("--workers", type=int, metavar="N", help="calculations at once (default 1)")
    add("--scheduler", metavar="ADDRESS", help="run them on this Dask scheduler's workers")
    _add_voltage(parser)


def _add_output(parser: argparse.ArgumentParser, required: bool = False) -> None:
    add = parser.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        required=required,
        metavar="DIR",
        help="write the result and the structures here",
    )
    add(
        "--formats",
        type=lambda text: [name.strip() for name in text.split(",")],
        metavar="LIST",
        help="any of cif,vasp,atat,extxyz,pattern,db (default cif,vasp)",
    )


def _add_search(parser: argparse.ArgumentParser, constraints: bool = True) -> None:
    switch = argparse.BooleanOptionalAction
    _add_output(parser)
    add = parser.add_argument_group("the search").add_argument
    add("--progress", action=switch, help="a bar on standard error (default: in a terminal)")
    add("--time-limit", type=float, metavar="S", help="seconds (default 300)")
    add("--max-sites", type=int, metavar="N", help="the most active sites in a state's cell")
    add("--tolerance", type=float, metavar="EV", help="the largest proven gap (default 1e-6)")
    if constraints:
        add(
            "--constraint",
            dest="constraints",
            action="append",
            metavar="TEXT",
            help="such as 'O = 1/3' or '0.2 <= Na <= 0.6'; may be repeated",
        )
        add("--charge-neutral", action=switch, help="default: on if species have oxidation states")
        add(
            "--conserve",
            choices=("elements", "species"),
            help="elements (default) minimises valences and spins out; species makes them axes",
        )
        add(
            "--seed",
            dest="seeds",
            action="append",
            metavar="FILE",
            help="a structure or an earlier result to start from; may be repeated",
        )
        add("--engine", choices=("scan", "maxsat"), help="what solves supercells (default scan)")

    add = parser.add_argument_group("long runs").add_argument
    add("--workers", type=int, metavar="N", help="jobs at once (default: the cores, up to 8)")
    add("--scheduler", metavar="ADDRESS", help="run the jobs on this Dask scheduler's workers")
    add(
        "--checkpoint", metavar="FILE", help="save the search here and go on from it (default: DIR)"
    )
    add("--resume", metavar="FILE", help="an earlier result or checkpoint to go on from")
