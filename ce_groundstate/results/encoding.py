"""What results and checkpoints share as JSON, and writing a file all at once or not at all."""

from __future__ import annotations

import copy
import hashlib
import json
import math
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from fractions import Fraction
from itertools import zip_longest
from pathlib import Path
from reprlib import repr as brief
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..checks import reading
from ..exceptions import InputError
from ..model.composition import Constraint
from ..model.lattice import Lattice, Matrix, as_matrix
from ..model.ordering import Ordering, hermite_normal_form
from ..model.question import Question, SiteCount
from ..model.symmetry import Operation
from ..proof.certificate import Block, Certificate, Joint, Multipliers, Squares, Tree
from .packing import pack_integers, pack_tables, unpack_integers, unpack_tables

_DIGITS = np.frombuffer(b"0123456789abcdefghijklmnopqrstuvwxyz", dtype=np.uint8)

_FEWEST_PACKED = 100  # coefficients of squares


def write_atomically(path: Path, text: str) -> None:
    """Replace a file in one step, so that a crash or a full disk leaves the old one whole."""
    temporary = path.parent / f".{path.name}.{secrets.token_hex(4)}.partial"
    try:
        with open(temporary, "x", encoding="utf-8", newline="") as file:  # as the umask says
            with suppress(FileNotFoundError):
                shutil.copymode(path, temporary)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        with suppress(OSError):
            os.unlink(temporary)
        raise InputError(
            f"{path} cannot be written: {error.strerror}. Any earlier version is intact. Free "
            "some space, or choose another place."
        ) from error
    for stale in path.parent.iterdir():  # left by a process that was killed while writing
        if stale.name.startswith(f".{path.name}.") and stale.suffix == ".partial":
            stale.unlink(missing_ok=True)


def dumps(data: dict[str, Any]) -> str:
    """JSON with one line for each top-level key, or for each object in a list of them."""

    def value(item: Any) -> str:
        if isinstance(item, list) and item and isinstance(item[0], dict):
            return "[\n  " + ",\n  ".join(map(value, item)) + "\n ]"
        return json.dumps(item, allow_nan=False, separators=(",", ":"))

    return "{\n" + ",\n".join(f" {json.dumps(k)}: {value(v)}" for k, v in data.items()) + "\n}\n"


def with_checksum(data: dict[str, Any]) -> dict[str, Any]:
    """The data, with the SHA-256 of all its other keys as ``checksum``."""
    content = {key: value for key, value in data.items() if key != "checksum"}
    digest = hashlib.sha256(json.dumps(content, sort_keys=True).encode())
    return content | {"checksum": digest.hexdigest()}


@contextmanager
def decoding(
    data: Any,
    name: str,
    version: int,
    source: str,
    remedy: str = "Run the search again to replace it.",
) -> Iterator[None]:
    """Check a file's format and version, and turn whatever is wrong inside into one error."""
    what = name.removeprefix("ce-groundstate-")
    if not isinstance(data, dict) or data.get("format") != name:
        raise InputError(f"{source} is not a {what} of ce-groundstate. Check the path.")
    if data.get("version") not in range(1, version + 1):
        raise InputError(
            f"{source} has format version {brief(data.get('version'))}, and this release reads up "
            f"to {version}. Upgrade ce-groundstate."
        )
    with reading(f"{source} is damaged", remedy):
        yield


def finite(value: float) -> float | None:
    """JSON has no infinity, so a bound that does not exist is null."""
    return value if math.isfinite(value) else None


def number(value: Any, null: float | None = None) -> float:
    """A finite JSON number, or what null stands for where it is allowed."""
    if value is None and null is not None:
        return null
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"{brief(value)} is not a finite number")
    return float(value)


def integer(value: Any) -> int:
    """A JSON integer."""
    if type(value) is not int or value.bit_length() > 2000:
        raise ValueError(f"{brief(value)} is not a usable integer")
    return value


def integers(rows: Any, *shape: int, largest: int = 2**62) -> np.ndarray:
    """Nested JSON integers as an array of this shape (-1 for any length)."""
    if rows == [] and shape[0] == -1 and -1 not in shape[1:]:
        return np.zeros((0, *shape[1:]), dtype=np.int64)
    array = np.array(rows, dtype=object)  # left to guess, NumPy could make every entry a long text
    if not all(type(entry) is int and abs(entry) < largest for entry in array.ravel().tolist()):
        raise ValueError("a list holds something other than integers of a usable size")
    if array.ndim != len(shape) or any(
        n not in (-1, m) for n, m in zip(shape, array.shape, strict=True)
    ):
        raise ValueError("a list of integers has the wrong length")
    return array.astype(np.int64)


def encode_digits(rows: np.ndarray) -> list[str]:
    """Rows of small integers as strings, one character each."""
    return [row.tobytes().decode() for row in _DIGITS[rows]]


def decode_digits(rows: list[str], width: int) -> np.ndarray:
    """The inverse of `encode_digits`."""
    codes = np.frombuffer("".join(rows).encode(), dtype=np.uint8)
    values = np.full(256, -1, dtype=np.int8)
    values[_DIGITS] = np.arange(len(_DIGITS))
    if any(len(row) != width for row in rows) or (values[codes] < 0).any():
        raise ValueError(f"a row of digits does not have {width} of them")
    return values[codes].reshape(len(rows), width)


def decode_sites(rows: Any, width: int = 4) -> np.ndarray:
    """Rows that begin with (i, j, k, p)."""
    return integers(rows, -1, width, largest=2**20)


def _matrix(rows: Any) -> Matrix:
    return as_matrix(integers(rows, 3, 3, largest=2**20))


def encode_ordering(ordering: Ordering) -> dict[str, Any]:
    """An ordering as JSON."""
    return {
        "supercell": list(map(list, ordering.supercell)),
        "occupation": list(ordering.occupation),
    }


def encode_orderings(orderings: Iterable[Ordering]) -> list[dict[str, Any]]:
    """A list of them."""
    return list(map(encode_ordering, orderings))


def decode_ordering(data: dict[str, Any]) -> Ordering:
    """The inverse of `encode_ordering`."""
    return Ordering(_matrix(data["supercell"]), tuple(integers(data["occupation"], -1)))


def decode_orderings(entries: list[dict[str, Any]], lattice: Lattice) -> tuple[Ordering, ...]:
    """A list of them, which must fit the lattice."""
    orderings = tuple(map(decode_ordering, entries))
    for ordering in orderings:
        ordering.validate(lattice)
    return orderings


def decode_vectors(rows: Any, supercell: Matrix | None) -> Matrix | None:
    """Another basis of a supercell, or None."""
    if rows is not None and hermite_normal_form(_matrix(rows)) != supercell:
        raise ValueError("its cell vectors do not span its supercell")
    return None if rows is None else _matrix(rows)


def encode_question(question: Question) -> dict[str, Any]:
    """A question as JSON. Exact fractions are strings."""
    rules = [[np.array(r.species).tolist(), list(r.sites), r.count] for r in question.site_counts]
    merged = {symbol: list(members) for symbol, members in question.merged}
    return {
        "constraints": [
            {
                "coefficients": list(map(str, c.coefficients)),
                "low": None if c.low is None else str(c.low),
                "high": None if c.high is None else str(c.high),
                "each_state": c.each_state,
            }
            for c in question.constraints
        ],
        "chemical_potentials": question.potentials and list(question.potentials),
        "supercell": question.supercell and list(map(list, question.supercell)),
        "tolerance": question.tolerance,
        **({"site_counts": rules} if rules else {}),
        **({"ranked": question.ranked} if question.ranked else {}),
        **({"merged": merged} if merged else {}),
        **({"barred": list(map(list, question.barred))} if question.barred else {}),
    }


def decode_question(data: dict[str, Any], species: int) -> Question:
    """The inverse of `encode_question`, for a lattice with this many species."""

    def fraction(text: str) -> Fraction:
        return Fraction(*(integer(int(part)) for part in text.split("/")))

    def indices(values: Any) -> tuple[int, ...]:
        return tuple(integers(values, -1).tolist())

    constraints = tuple(
        Constraint(
            tuple(map(fraction, c["coefficients"])),
            None if c["low"] is None else fraction(c["low"]),
            None if c["high"] is None else fraction(c["high"]),
            c["each_state"] is True,
        )
        for c in data["constraints"]
    )
    given, supercell = data["chemical_potentials"], data["supercell"]
    potentials = None if given is None else tuple(map(number, given))
    vectors = [c.coefficients for c in constraints] + ([] if potentials is None else [potentials])
    if any(len(vector) != species for vector in vectors) or len(constraints) > 100:
        raise ValueError("the question does not fit the model's species")
    if any(c.each_state and (c.low is None or c.low != c.high) for c in constraints):
        raise ValueError("a constraint on each state is not an equation")
    cell = None if supercell is None else _matrix(supercell)
    if cell is not None and (potentials is None or hermite_normal_form(cell) != cell):
        raise ValueError("a supercell needs chemical potentials, and Hermite normal form")
    if (tolerance := number(data["tolerance"])) <= 0:
        raise ValueError("the tolerance is not positive")
    rules = tuple(
        SiteCount(
            indices(name) if type(name) is list else integer(name), indices(sites), integer(count)
        )
        for name, sites, count in data.get("site_counts", ())
    )
    for rule in rules:
        ascending = list(rule.sites) == sorted(set(rule.sites)) and min(rule.sites) >= 0
        if cell is None or not ascending or not 0 <= rule.count <= len(rule.sites):
            raise ValueError("a site count does not fit the supercell")
        if not set(np.atleast_1d(rule.species)) <= set(range(species)):
            raise ValueError("a site count names a species that the model does not have")
    merged = tuple((symbol, indices(own)) for symbol, own in data.get("merged", {}).items())
    members = [n for _, own in merged for n in own]
    if len(set(members) & set(range(species))) < len(members) or any(not m[1:] for _, m in merged):
        raise ValueError("the merged species are not sets of the model's")
    ranked = integer(data.get("ranked", 0))
    barred = as_matrix(decode_sites(data.get("barred", []), 7))
    if barred and not ranked:
        raise ValueError("only a ranked list may bar pairs of atoms")
    return Question(constraints, potentials, cell, tolerance, rules, ranked, merged, barred)


def _encode_maps(operations: tuple[Operation, ...]) -> list[list[list[int]]]:
    return [[list(row) for row in (*op.rotation, *op.images)] for op in operations]


def _decode_maps(rows: list[Any]) -> tuple[Operation, ...]:
    return tuple(Operation(_matrix(op[:3]), as_matrix(decode_sites(op[3:]))) for op in rows)


_ENCODED: WeakKeyDictionary[Joint, dict[str, Any]] = WeakKeyDictionary()
"""A checkpoint is rewritten often, and compressing all its certificates each time would be slow."""


def _encode_joint(joint: Joint) -> dict[str, Any]:
    if joint not in _ENCODED:
        _ENCODED[joint] = {
            "maps": _encode_maps(joint.operations),
            "factors": pack_integers(joint.factors),
            "rows": pack_integers(joint.rows),
            "forms": pack_integers(joint.forms, repeats=True),
            "form_exponent": joint.form_exponent,
            "tables": [
                pack_tables(sites, energies, radices)
                for (sites, energies), radices in zip_longest(joint.tables, joint.radices)
            ],
            "table_exponent": joint.table_exponent,
        }
    return copy.deepcopy(_ENCODED[joint])


def _decode_joint(data: dict[str, Any]) -> Joint:
    tables = list(map(unpack_tables, data["tables"]))
    return Joint(
        _decode_maps(data["maps"]),
        unpack_integers(data["factors"], -1, 5),
        unpack_integers(data["rows"], -1, 2),
        unpack_integers(data["forms"], -1, -1),
        integer(data["form_exponent"]),
        tuple((sites, energies) for sites, energies, _ in tables),
        integer(data["table_exponent"]),
        tuple(radices for *_, radices in tables),
    )


def _encode_forms(forms: np.ndarray) -> Any:
    """Those of `Squares` are Python's integers. A few, or huge ones, are written out."""
    if forms.size < _FEWEST_PACKED or np.abs(forms).max() >= 2**62:
        return forms.tolist()
    return pack_integers(forms, repeats=True)


def _encode_tree(tree: Tree) -> dict[str, Any]:
    multipliers = tree.multipliers
    return {
        "order": tree.order.tolist(),
        "listed": encode_digits(tree.listed),
        "minima": list(tree.minima),
        "exponent": multipliers.exponent,
        "entries": multipliers.entries.tolist(),
        "cut_sites": multipliers.sites.tolist(),
        "cut_functions": multipliers.functions.tolist(),
        "cut_weights": multipliers.weights.tolist(),
    }


def _decode_tree(data: dict[str, Any]) -> Tree:
    order = integers(data["order"], -1)
    weights = integers(data["cut_weights"], -1)
    sites = np.zeros((0, 1), dtype=np.int64)
    functions = np.zeros((0, 1, 1), dtype=np.int64)
    if len(weights):
        sites = integers(data["cut_sites"], len(weights), -1)
        functions = integers(data["cut_functions"], *sites.shape, -1, largest=2**20)
    entries = integers(data["entries"], -1, 5)
    return Tree(
        order,
        Multipliers(integer(data["exponent"]), entries, sites, functions, weights),
        decode_digits(data["listed"], len(order)),
        tuple(map(number, data["minima"])),
    )


def encode_certificate(certificate: Certificate) -> dict[str, Any]:
    """A certificate as JSON."""
    return {
        "chemical_potentials": list(certificate.chemical_potentials),
        "bound": certificate.bound,
        "exponent": certificate.exponent,
        "ewald_reach": certificate.ewald_reach,
        **({"ewald_shape": list(certificate.ewald_shape)} if certificate.ewald_shape else {}),
        "supercell": certificate.supercell and list(map(list, certificate.supercell)),
        "blocks": [
            {
                "sites": block.sites.tolist(),
                "terms": encode_digits(block.terms),
                "weights": block.weights.tolist(),
                "minimum": block.minimum,
                "permutations": block.permutations.tolist(),
                "maps": _encode_maps(block.operations),
                "prefix": block.prefix,
                "triangle": None if block.triangle is None else block.triangle.tolist(),
            }
            for block in certificate.blocks
        ],
        "squares": [
            {
                "factors": s.factors.tolist(),
                "forms": _encode_forms(s.forms),
                "maps": _encode_maps(s.operations),
            }
            for s in certificate.squares
        ],
        **({"joint": _encode_joint(certificate.joint)} if certificate.joint else {}),
        **({"tree": _encode_tree(certificate.tree)} if certificate.tree else {}),
    }


def decode_certificate(data: dict[str, Any]) -> Certificate:
    """The inverse of `encode_certificate`. Only the checker can say whether it makes sense."""

    def block(entry: dict[str, Any]) -> Block:
        sites, triangle = decode_sites(entry["sites"]), entry["triangle"]
        return Block(
            sites,
            decode_digits(entry["terms"], len(sites)),
            integers(entry["weights"], -1),
            integers(entry["permutations"], -1, len(sites)),
            integer(entry["minimum"]),
            _decode_maps(entry["maps"]),
            integer(entry["prefix"]),
            None if triangle is None else integers(triangle, len(sites) + 1, len(sites) + 1),
        )

    def squares(entry: dict[str, Any]) -> Squares:
        factors = decode_sites(entry["factors"], 5)
        rows = entry["forms"]
        if isinstance(rows, dict):
            forms = unpack_integers(rows, -1, len(factors) + 1).astype(object)
        else:
            forms = np.array([list(map(integer, row)) for row in rows], dtype=object)
        return Squares(
            factors, forms.reshape(len(forms), len(factors) + 1), _decode_maps(entry["maps"])
        )

    return Certificate(
        tuple(map(number, data["chemical_potentials"])),
        number(data["bound"]),
        integer(data["exponent"]),
        tuple(map(block, data["blocks"])),
        tuple(map(squares, data["squares"])),
        number(data["ewald_reach"]),
        None if data["supercell"] is None else _matrix(data["supercell"]),
        _decode_joint(data["joint"]) if "joint" in data else None,
        tuple(map(number, data.get("ewald_shape", ()))),
        _decode_tree(data["tree"]) if "tree" in data else None,
    )


class CertificateList:
    """The certificates of one file, in which those of several fits may share their parts.

    The parts are written once. A later entry gives its own bound, and the number of the entry that
    has them, counting only those that have parts.
    """

    def __init__(self) -> None:
        self._whole: list[Certificate] = []
        self._numbers: dict[tuple[int, ...], int] = {}

    def encode(self, certificates: Iterable[Certificate]) -> list[dict[str, Any]]:
        """Those of one more fit."""
        entries, earlier = [], len(self._whole)
        for certificate in certificates:
            key = tuple(id(value) for name, value in vars(certificate).items() if name != "bound")
            if self._numbers.get(key, earlier) < earlier:
                entries.append({"same_as": self._numbers[key], "bound": certificate.bound})
            else:
                self._numbers[key] = len(self._whole)
                self._whole.append(certificate)
                entries.append(encode_certificate(certificate))
        return entries

    def decode(self, entries: list[dict[str, Any]]) -> tuple[Certificate, ...]:
        """The inverse of `encode`."""
        certificates = []
        for entry in entries:
            if "same_as" not in entry:
                self._whole.append(decode_certificate(entry))
                certificates.append(self._whole[-1])
            elif 0 <= (n := integer(entry["same_as"])) < len(self._whole):
                certificates.append(replace(self._whole[n], bound=number(entry["bound"])))
            else:
                raise ValueError("a certificate refers to one that does not come before it")
        return tuple(certificates)
