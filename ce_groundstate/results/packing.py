"""Large arrays of integers as short text. ``docs/certificate.md`` specifies the format."""

from __future__ import annotations

import base64
import math
import zlib
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from ..model.basis import coefficients_from, energies_from, size_bits
from ..proof.certificate import MOST_ENTRIES

_FARTHEST_REPEAT = 255  # a distance takes one byte
_BITS = 62  # of an entry that has been shifted, and of any sum in a table


def pack_integers(array: np.ndarray, repeats: bool = False) -> dict[str, Any]:
    """An array as JSON. Ask for `repeats` if symmetry makes many nearby entries equal."""
    entries = array.astype(np.int64).ravel()
    ones = int(np.bitwise_or.reduce(entries))
    small = max(int(entries.max()), -int(entries.min())) < 2**_BITS
    shift = (ones & -ones).bit_length() - 1 if ones and small else 0
    packed: dict[str, Any] = {"shape": list(array.shape), **({"shift": shift} if shift else {})}
    if repeats:
        order = np.argsort(entries, kind="stable")
        steps = np.diff(order)
        near = (np.diff(entries[order]) == 0) & (steps <= _FARTHEST_REPEAT)
        distances = np.zeros(len(entries), dtype=np.uint8)
        distances[order[1:][near]] = steps[near]
        packed["repeats"] = _text(distances.tobytes())
        entries = entries[distances == 0]
    entries = entries >> shift
    folded = (entries << 1 ^ entries >> 63).astype("<u8")
    width = max(1, (int(folded.max()).bit_length() + 7) // 8)
    return packed | {"data": _text(folded.view(np.uint8).reshape(-1, 8)[:, :width].T.tobytes())}


def _text(content: bytes) -> str:
    """Noise is shortest if zlib seeks no repeats in it, and patterns if it does."""
    streams = [zlib.compressobj(4, strategy=s) for s in (zlib.Z_RLE, zlib.Z_DEFAULT_STRATEGY)]
    return base64.b64encode(
        min((s.compress(content) + s.flush() for s in streams), key=len)
    ).decode()


def unpack_integers(data: dict[str, Any], *shape: int) -> np.ndarray:
    """The inverse of `pack_integers`, for an array of this shape (-1 for any length)."""
    sizes, shift = data["shape"], data.get("shift", 0)
    if len(sizes) != len(shape) or not all(
        type(size) is int and 0 < size <= MOST_ENTRIES and wanted in (-1, size)
        for size, wanted in zip(sizes, shape, strict=True)
    ):
        raise ValueError("an array has the wrong shape")
    if (count := math.prod(sizes)) > MOST_ENTRIES:
        raise ValueError("an array is too large")
    if "repeats" in data:
        (distances,) = _planes(data["repeats"], count, 1)
        source = np.arange(count) - distances
        if source.min() < 0:
            raise ValueError("an array repeats an entry before its first")
        while ((further := source[source]) != source).any():
            source = further
        entries = _entries(data["data"], int(np.count_nonzero(distances == 0)))
        entries = entries[np.cumsum(distances == 0)[source] - 1]
    else:
        entries = _entries(data["data"], count)
    if shift:
        largest = max(int(entries.max()), -int(entries.min()))
        if type(shift) is not int or not 0 < shift <= _BITS - largest.bit_length():
            raise ValueError("an array's shift is out of range")
        entries = entries.astype(np.int64) << shift
    return entries.reshape(sizes)


def _entries(text: str, count: int) -> np.ndarray:
    planes = _planes(text, count, 8)
    kind = np.int32 if len(planes) <= 4 else np.int64  # a hull may hold a hundred million of them
    wide = np.zeros((count, kind().itemsize), dtype=np.uint8)
    wide[:, : len(planes)] = planes.T
    folded = wide.view(f"<u{kind().itemsize}").ravel()
    return (folded >> 1).astype(kind) ^ -(folded & 1).astype(kind)


def _planes(text: str, count: int, most: int) -> np.ndarray:
    """Up to `most` rows of `count` bytes."""
    stream = zlib.decompressobj()
    try:
        content = stream.decompress(base64.b64decode(text, validate=True), most * count + 1)
    except zlib.error:
        raise ValueError("an array cannot be unpacked") from None
    width, rest = divmod(len(content), count)
    if rest or not 0 < width <= most or not stream.eof:
        raise ValueError("an array does not have as many entries as its shape")
    return np.frombuffer(content, dtype=np.uint8).reshape(width, count)


def pack_tables(
    sites: np.ndarray, energies: np.ndarray, radices: Sequence[int] | None
) -> dict[str, Any]:
    """Tables as JSON: by their coefficients, which have fewer digits, if those are integers."""
    entry = {"sites": pack_integers(sites)}
    if radices and math.prod(radices) == energies.shape[1]:
        coefficients = np.rint(coefficients_from(energies, radices)).astype(np.int64)
        if np.array_equal(energies_from(coefficients, radices), energies):
            scaled = pack_integers((coefficients << size_bits(radices))[:, _by_order(radices)])
            return entry | {"species": list(radices), "coefficients": scaled}
    return entry | {"energies": pack_integers(energies)}


def unpack_tables(data: dict[str, Any]) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """The inverse of `pack_tables`."""
    sites = unpack_integers(data["sites"], -1, -1, 4)
    if "coefficients" not in data:
        return sites, unpack_integers(data["energies"], -1, -1), ()
    radices = tuple(data["species"])
    if len(radices) != sites.shape[1] or not all(type(m) is int and 1 < m <= 64 for m in radices):
        raise ValueError("a table does not give the number of species on each of its sites")
    scaled = unpack_integers(data["coefficients"], -1, math.prod(radices)).astype(np.int64)
    largest = np.abs(scaled, dtype=float).sum(axis=1).max() * 2.0 ** sum(m > 2 for m in radices)
    if largest >= 2 ** (_BITS - 1):
        raise ValueError("a table is too large for 64-bit arithmetic")
    scaled = scaled[:, np.argsort(_by_order(radices))]
    return sites, energies_from(scaled >> size_bits(radices), radices), radices


def _by_order(radices: Sequence[int]) -> np.ndarray:
    """Monomials with equally many factors have coefficients of like size, and pack well."""
    orders = reduce(np.add.outer, [np.arange(m) > 0 for m in radices], np.zeros((), dtype=np.int8))
    return np.argsort(orders.ravel(), kind="stable")
