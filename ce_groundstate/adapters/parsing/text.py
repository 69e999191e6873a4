"""The one place where input is decoded: bytes, text, JSON, numbered lines and numbers."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import itertools
import json
import lzma
import math
import os
import re
import stat
import unicodedata
import zlib
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...building import limits
from ...checks import quote
from ...exceptions import InputError

PathLike = str | os.PathLike[str]

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ\x00": lzma}
_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

# Fortran writes D or Q for E. Python's float() would also take "1_0", "nan" and other scripts.
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([edq][+-]?\d+)?", re.ASCII | re.IGNORECASE)
_NOT_FINITE = re.compile(r"[+-]?(nan\w*|nan\(.*\)|inf|infinity|\*+)", re.IGNORECASE)
_JSON_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"|[^\s,:\[\]{}"]+')
_LARGEST = 1e30  # keeps products of lengths, and their squares, from overflowing
_UNDECODED = "\N{REPLACEMENT CHARACTER}"

# What word processors and web pages put into text that was pasted from them.
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}", "-")
    | dict.fromkeys("\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}", " ")
    | dict.fromkeys("\ufeff\u200b\x1a", "")
)


def read_bytes(path: PathLike) -> bytes:
    """The contents of a file, unpacked if it is gzip, bzip2 or xz, within the size limits."""
    try:
        status = Path(path).stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "not a regular file"
            raise InputError(f"{path} is {kind}. Give the path of a file.")
        limits.check_file_size(status.st_size, str(path))
        data = Path(path).read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Check the path and its permissions."
        ) from None
    for magic, module in _COMPRESSED.items():
        if data.startswith(magic):
            try:
                with module.open(io.BytesIO(data)) as stream:
                    data = stream.read(limits.MAX_UNPACKED_BYTES + 1)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise InputError(
                    f"{path} is compressed and damaged ({error}). Copy or save it again."
                ) from None
            limits.check_unpacked_size(len(data), str(path))
            break
    return data


def list_files(folder: Path) -> list[Path]:
    """The files of a folder, without hidden ones such as the ``._fit.ce`` that macOS leaves."""
    try:
        paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise InputError(
            f"{folder} cannot be listed: {error.strerror}. Check its permissions."
        ) from None
    return [path for path in paths if os.path.isfile(path)]


def find_file(folder: Path, name: str) -> Path | None:
    """The file called `name` in a folder, or else a copy that is compressed or in another case."""
    if os.path.isfile(folder / name):
        return folder / name
    copies = [path for path in list_files(folder) if plain_name(path) == name.lower()]
    if len(copies) > 1:
        raise InputError(f"{copies[0]} and {copies[1]} may differ. Keep only one of them there.")
    return copies[0] if copies else None


def unused_path(path: Path) -> Path:
    """The path if nothing is there, or else the first free one of ``name.2.txt`` and so on."""
    numbered = (path.with_suffix(f".{n}{path.suffix}") for n in itertools.count(2))
    return next(each for each in itertools.chain([path], numbered) if not os.path.lexists(each))


def plain_name(path: Path) -> str:
    """The name of a file in lower case, without the suffix of its compression."""
    return (path.stem if path.suffix.lower() in _COMPRESSED_SUFFIXES else path.name).lower()


def read_text(path: PathLike, *, strict: bool = True) -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32, with every line ending as ``\\n``.

    Parameters
    ----------
    path
        The file.
    strict
        If false, bytes of an unknown code page become U+FFFD and are not an error. That suits
        formats in which only titles and comments can hold them.
    """
    data = read_bytes(path)
    text = data.decode(_encoding(data), errors="replace").lstrip("\ufeff")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Check that it is the right file.")
    if not text.strip():
        raise InputError(f"{path} is empty. Check that the program that wrote it finished.")
    if strict and _UNDECODED in text:
        raise _undecoded(str(path), text.count("\n", 0, text.index(_UNDECODED)) + 1)
    return text


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero bytes of its ASCII characters.
    even, odd = data[:256:2], data[1:256:2]
    if 2 * odd.count(0) > len(odd) and 0 not in even:
        return "utf-16-le"
    if 2 * even.count(0) > len(even) and 0 not in odd:
        return "utf-16-be"
    return "utf-8"


def _undecoded(source: str, line: int) -> InputError:
    return InputError(
        f"{source}, line {line}: a character is not in UTF-8 or UTF-16. Save the file as UTF-8."
    )


def read_json(path: PathLike, *, allow_nan: bool = False) -> Any:
    """The value of a JSON file, as plain dicts and lists. No class is built from it.

    Parameters
    ----------
    path
        The file, which may be compressed.
    allow_nan
        Let NaN and infinities through, for a caller that checks each number it uses.
    """
    text = read_text(path)

    def finite(token: str) -> float:
        value = float(token)
        if allow_nan or math.isfinite(value):
            return value
        start = next(found.start() for found in _JSON_TOKEN.finditer(text) if found[0] == token)
        raise Line(str(path), text.count("\n", 0, start) + 1, token).not_finite(token)

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        mapping = dict(pairs)
        if len(mapping) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise InputError(f"{path} gives {quote(key)} twice in one object. Remove one of them.")
        return mapping

    try:
        return json.loads(text, parse_float=finite, parse_constant=finite, object_pairs_hook=unique)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: not valid JSON at column {error.colno} ({error.msg}). "
            "Correct it there, or save the file again if it was cut short."
        ) from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{path} is nested too deeply, or has a number of thousands of digits. "
            "Check that it is the right file."
        ) from None


@dataclass(frozen=True)
class Line:
    """One line of a text file, which knows its place so that errors can give it.

    Attributes
    ----------
    source
        The name of the file.
    number
        The line number, counted from 1.
    text
        The line without its comment and the white space around it.
    """

    source: str
    number: int
    text: str

    @property
    def place(self) -> str:
        """The file and line, as an error message begins."""
        return f"{self.source}, line {self.number}"

    @property
    def fields(self) -> list[str]:
        """The words of the line."""
        return self.text.split()

    def error(self, message: str) -> InputError:
        """An error about this line. `message` gives the cause and the remedy."""
        return InputError(f"{self.place}: {message}")

    def not_finite(self, token: str) -> InputError:
        """The error for a NaN or an overflow on this line."""
        return self.error(
            f"{quote(token)} is not a finite number. Check the fit and write the file again."
        )

    def real(self, token: str, what: str) -> float:
        """A word of this line as a finite number. `what` names it in an error."""
        if _NUMBER.fullmatch(token):
            value = float(re.sub("[dDqQ]", "e", token))
            if abs(value) < _LARGEST:
                return value
            if math.isfinite(value):
                raise self.error(f"{quote(token)} is too large for {what}. Correct the line.")
        elif not _NOT_FINITE.fullmatch(token):
            remedy = "Correct the line."
            if "," in token or ";" in token:
                remedy = "Use a point for decimals, and spaces between numbers."
            raise self.error(f"expected {what}, but {quote(token)} is not a number. {remedy}")
        raise self.not_finite(token)

    def integer(self, token: str, what: str) -> int:
        """A word of this line as a whole number. ``3.000`` is one."""
        value = self.real(token, what)
        if not value.is_integer() or abs(value) > 2**31:
            raise self.error(
                f"expected {what}, but {quote(token)} is not a whole number of at most nine "
                "digits. Correct the line."
            )
        return int(value)

    def reals(self, counts: tuple[int, ...], what: str) -> list[float]:
        """The whole line as numbers, of which there must be one of `counts`."""
        values = [self.real(token, what) for token in self.fields]
        if len(values) not in counts:
            raise self.error(
                f"expected {what}, but found {quote(self.text)}. "
                "Check for a missing or an extra line or value."
            )
        return values


def read_lines(path: PathLike) -> list[Line]:
    """The lines of a file that hold something. A ``#`` starts a comment."""
    content = read_text(path, strict=False)
    if content.count("\n") > limits.MAX_LINES:
        raise InputError(
            f"{path} has more than the limit of {limits.MAX_LINES:,} lines. "
            "Check that it is the right file."
        )
    lines = []
    for number, raw in enumerate(content.split("\n"), start=1):
        text = raw.partition("#")[0]
        if _UNDECODED in text:
            raise _undecoded(str(path), number)
        if text := tidy(text).strip():
            lines.append(Line(str(path), number, text))
    if not lines:
        raise InputError(f"{path} holds only comments. Check that it is the right file.")
    return lines


def tidy(text: str) -> str:
    """Text with plain minus signs and spaces in place of typographic ones."""
    return unicodedata.normalize("NFC", text.translate(_TYPOGRAPHY))


def is_number(token: str) -> bool:
    """Whether a word is written as a number, finite or not."""
    return bool(_NUMBER.fullmatch(token) or _NOT_FINITE.fullmatch(token))


@dataclass(frozen=True)
class Node:
    """One value in a JSON file. Each accessor checks the type that it returns.

    Attributes
    ----------
    value
        The plain value.
    source
        The name of the file.
    path
        The keys and indices that lead to it, such as ``orbits[3].mult``.
    """

    value: Any
    source: str
    path: str = ""

    @property
    def place(self) -> str:
        """The file and the path, as an error message begins."""
        return f"{self.source}, at {self.path}" if self.path else self.source

    def error(self, message: str) -> InputError:
        """An error about this value. `message` gives the cause and the remedy."""
        return InputError(f"{self.place}: {message}")

    def _expected(self, what: str) -> InputError:
        return self.error(
            f"expected {what}, but found {quote(self.value)}. Correct it, or write the file again."
        )

    def members(self) -> dict[str, Node]:
        """The members of an object."""
        if not isinstance(self.value, dict):
            raise self._expected("an object")
        prefix = f"{self.path}." if self.path else ""
        return {key: Node(value, self.source, prefix + key) for key, value in self.value.items()}

    def get(self, *keys: str) -> Node | None:
        """The member that `keys` lead to, one level each, or None if it is absent or null."""
        node: Node | None = self
        for key in keys:
            node = node.members().get(key) if node else None
            if node is None or node.value is None:
                return None
        return node

    def member(self, key: str) -> Node:
        """A member that must be there."""
        if (node := self.get(key)) is None:
            raise self.error(f'"{key}" is missing. Check that this is the right file, and whole.')
        return node

    def elements(self, count: int | None = None) -> list[Node]:
        """The elements of an array, of which there must be `count` if that is given."""
        if not isinstance(self.value, list) or count not in (None, len(self.value)):
            raise self._expected("an array" if count is None else f"an array of {count}")
        return [Node(value, self.source, f"{self.path}[{n}]") for n, value in enumerate(self.value)]

    def text(self) -> str:
        """A string that is not blank, without the white space around it."""
        if not isinstance(self.value, str) or not self.value.strip():
            raise self._expected("text")
        return self.value.strip()

    def real(self) -> float:
        """A finite number."""
        if type(self.value) not in (int, float) or not abs(self.value) < 1e100:
            raise self._expected("a finite number")
        return float(self.value)

    def integer(self) -> int:
        """A whole number."""
        if (value := self.real()) != math.floor(value) or abs(value) > 2**31:
            raise self._expected("a whole number")
        return int(value)

    def vector(self) -> list[float]:
        """Three finite numbers."""
        return [node.real() for node in self.elements(3)]
