"""Values of a JSON file that know where they stand, so that errors can say so."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from ...checks import quote
from ...exceptions import InputError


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
