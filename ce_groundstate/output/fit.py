"""What is said of a `Fit`: its summary, its two tables, and its folder."""

from __future__ import annotations

import csv
import io
import math
import os
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..adapters.format import UnknownFile
from ..adapters.formats.fit_file import is_fit_file
from ..crystal.structures import formula
from ..exceptions import InputError
from ..fitting.expansion import list_ecis
from ..fitting.fit import OPEN_COMPOSITIONS, Fit
from ..results.encoding import finite, write_atomically
from .folder import draw
from .folder_files import locked
from .tables import Column, Table
from .wording import counted, fixed, listed, printable

FILES = ("fit.json", "ecis.csv", "structures.csv", "ecis.png", "parity.png")
_ORDERS = ("constant", "point", "pair", "triplet", "quadruplet")
_MOST_NAMED = 5


def order_name(order: int) -> str:
    """What a cluster of this many sites is called."""
    return _ORDERS[order] if order < len(_ORDERS) else f"{order}-site cluster"


def eci_rows(fit: Fit) -> list[dict[str, Any]]:
    """`list_ecis`, with each one's standard deviation and its number of terms in a cell."""
    widths = np.linalg.norm(fit.posterior.root, axis=1).tolist()
    parts = zip(list_ecis(fit), widths, fit.clusters.functions, strict=True)
    return [row | {"uncertainty": width, "multiplicity": len(f.terms)} for row, width, f in parts]


def structure_rows(fit: Fit) -> list[dict[str, Any]]:
    """One row for each structure in use. Energies are in eV per active site."""
    training, fitted = fit.training, fit.correlations @ fit.parameters
    left_out = training.computed - fit.posterior.leave_one_out
    return [
        {
            "label": sample.label,
            "formula": formula(training.host, ordering),
            "sites": len(ordering.occupation),
            "energy": sample.energy,
            "fitted": float(fitted[n]),
            "left_out": finite(float(left_out[n])),
            "strain": sample.strain,
            "displacement": sample.displacement,
            "outlier": sample.label in fit.outliers,
        }
        for n, (sample, ordering) in enumerate(
            zip(training.samples, training.orderings, strict=True)
        )
    ]


def report(fit: Fit) -> dict[str, Any]:
    """What ``--json`` prints."""
    return {
        "summary": summary(fit),
        "error": finite(fit.error),
        "cutoffs": list(fit.cutoffs),
        "ecis": eci_rows(fit),
        "structures": structure_rows(fit),
        "outliers": list(fit.outliers),
        "set_aside": list(fit.set_aside.values()),
    }


def summary(fit: Fit) -> str:
    """See `Fit.summary`."""
    samples, fitted = fit.training.samples, fit.correlations @ fit.parameters
    reach = [f"{order_name(n)}s to {c:g} A" for n, c in enumerate(fit.cutoffs, 2)]
    sentences = [
        f"A fit of {counted(len(fit.parameters), 'ECI')} to {counted(len(samples), 'structure')}"
        + (f", with {listed(reach)}." if reach else "."),
        _error(fit),
    ]
    for factor in fit.parameters[fit.clusters.is_ewald]:
        sentences.append(
            f"The Ewald factor is {factor:.3g}, as for a dielectric constant of {1 / factor:.3g}."
            if factor
            else "The Ewald factor came out negative, so that term is left out."
        )
    hull = fit.training_hull
    total, spurious = len(hull.ground_states), len(hull.spurious(fitted))
    sentences.append(
        f"Among these structures it keeps {total - len(hull.lost(fitted))} of "
        f"{counted(total, 'ground state')}, and has {spurious} spurious."
    )
    strain, moved = max(s.strain for s in samples), max(s.displacement for s in samples)
    if round(strain, 3) or round(moved, 2):
        sentences.append(f"Strains reach {strain:.1%}, and displacements {moved:.2f} A.")
    if fit.open_compositions:
        sentences.append(OPEN_COMPOSITIONS)
    if names := list(map(printable, fit.outliers[:_MOST_NAMED])):
        names += [f"{len(rest)} more"] if (rest := fit.outliers[_MOST_NAMED:]) else []
        sentences.append(f"Outliers, which are still in the fit: {listed(names)}.")
    if fit.set_aside:
        sentences.append(f"Set aside: {counted(len(fit.set_aside), 'calculation')}.")
    return " ".join(sentences)


def _error(fit: Fit) -> str:
    if math.isnan(fit.error):
        return "There are too few structures for a leave-one-out error."
    changed = not np.allclose(fit.parameters, fit.posterior.mean, rtol=0, atol=1e-9)
    when = ", before the change that keeps ground states" if changed else ""
    return f"The leave-one-out error is {1000 * fit.error:.2f} meV per active site{when}."


def table(fit: Fit, of: str) -> Table:
    """See `Fit.table`."""
    if of not in ("ecis", "structures"):
        raise InputError(f"of is {of!r}. Use 'ecis' or 'structures'.")
    rows = eci_rows(fit) if of == "ecis" else structure_rows(fit)

    def column(key: str, unit: str, digits: int, scale: float = 1, title: str = "") -> Column:
        return Column(title or key, unit, [fixed(scale * row[key], digits) for row in rows])

    if of == "ecis":
        kinds = [
            "1000 x Ewald factor" if row["ewald"] else order_name(row["order"]) for row in rows
        ]
        columns = [
            Column("#", "", [str(n) for n in range(len(rows))]),
            Column("cluster", "", kinds, False),
            column("diameter", "A", 2),
            column("multiplicity", "per cell", 0),
            column("eci", "meV", 3, 1000, "ECI"),
            column("uncertainty", "meV", 3, 1000),
        ]
    else:
        errors = [fixed(-1000 * error, 2) for error in fit.posterior.leave_one_out]
        columns = [
            Column("calculation", "", [row["label"] for row in rows], False),
            Column("formula", "", [row["formula"] for row in rows], False),
            column("energy", "eV/site", 6),
            column("fitted", "eV/site", 6),
            Column("error if left out", "meV/site", errors),
            column("strain", "%", 1, 100),
            column("displacement", "A", 2),
            Column("", "", ["outlier" if row["outlier"] else "" for row in rows], False),
        ]
    return Table.of([("", columns)], summary(fit))


def check_folder(folder: Path) -> None:
    """Refuse a folder in which `write` would replace anything but an earlier fit."""
    with suppress(InputError):
        if is_fit_file(UnknownFile(folder / FILES[0])):
            return
    for name in FILES:
        if os.path.lexists(folder / name):
            raise InputError(
                f"{folder / name} is not from an earlier fit. Move it, or choose another output "
                "folder."
            )


def write(fit: Fit, folder: str | PathLike[str]) -> list[Path]:
    """See `Fit.write`."""
    with locked(folder) as held:
        check_folder(held.path)
        saved, ecis, structures, eci_plot, parity = paths = [held.path / name for name in FILES]
        fit.save(saved)
        write_atomically(ecis, _csv(eci_rows(fit)))
        write_atomically(structures, _csv(structure_rows(fit)))
        draw(eci_plot, fit.plot_ecis)
        draw(parity, fit.plot)
    return paths


def _csv(rows: list[dict[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]))
    writer.writeheader()
    for row in rows:
        # A spreadsheet would run a path that starts like a formula.
        risky = row.get("label", "").lstrip().startswith(("=", "+", "-", "@"))
        writer.writerow(row | {"label": f"./{row['label']}"} if risky else row)
    return text.getvalue()
