r"""The LaTeX in which CASM writes a cluster function, evaluated by a small parser.

The three generations write the same function of a pair as::

    0.x  \sqrt{1/2}(\phi_0_0(s_0)\phi_0_1(s_1)+\phi_0_1(s_0)\phi_0_0(s_1))
    1.x  \sqrt{1/2}(\phi_{0,0}(s_{0})\phi_{0,1}(s_{1})+\phi_{0,1}(s_{0})\phi_{0,0}(s_{1}))
    2    \sqrt{1/2} * [(\phi_{1}) * (\phi_{2})] + \sqrt{1/2} * [(\phi_{2}) * (\phi_{1})]

Version 2 names no sites: each square bracket holds one factor for each site, in their order.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ....checks import quote
from ...parsing.text import Node

_TOKEN = re.compile(
    r"""
    (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)
    | (?P<named>\\phi_\{?\d{1,4}[,_]\d{1,4}\}?\(s_\{?\d{1,4}\}?\))
    | (?P<placed>\\phi(?:_\{\d{1,4}(?:,\d{1,4})?\})?)
    | \\sqrt\{ | [-+*/()\[\]}]
    | (?P<other>\\?[^-+*/()\[\]\\]+|.)
    """,
    re.VERBOSE | re.ASCII | re.DOTALL,
)
_DEPTH = 20


@dataclass(frozen=True)
class SiteBasis:
    """The site functions of one sublattice.

    Attributes
    ----------
    sublattice
        CASM's index b of the site in the prim.
    radix
        Its number of species.
    functions
        By function index, the value for each species.
    """

    sublattice: int
    radix: int
    functions: Mapping[int, np.ndarray]


def evaluate_formula(formula: Node, bases: Sequence[SiteBasis], binary: bool) -> np.ndarray:
    """The values of a cluster function, indexed by the species on each site.

    Parameters
    ----------
    formula
        The LaTeX.
    bases
        The functions on each site of the cluster.
    binary
        Whether no site of the prim has more than two species. Version 2 then leaves the index of
        the function out of its name, so that a lone index is that of the sublattice.
    """
    with np.errstate(all="ignore"):
        table = _Parser(formula, bases, binary).parse()
    if not np.isfinite(table).all():
        raise formula.error("the formula has no finite value. Write the file again with CASM.")
    return np.broadcast_to(table, [basis.radix for basis in bases])


class _Parser:
    """Recursive descent. A value is an array with an axis for each site that it depends on."""

    def __init__(self, formula: Node, bases: Sequence[SiteBasis], binary: bool) -> None:
        self.formula, self.bases, self.binary = formula, bases, binary
        self.tokens = list(_TOKEN.finditer("".join(formula.text().split())))[::-1]
        self.next_site: int | None = None

    def parse(self) -> np.ndarray:
        value = self._sum(0)
        if self.tokens:
            raise self._unexpected(self._peek())
        return value

    def _peek(self) -> str:
        return self.tokens[-1][0] if self.tokens else ""

    def _take(self, *texts: str) -> str:
        return self.tokens.pop()[0] if self._peek() in texts else ""

    def _unexpected(self, text: str) -> Exception:
        return self.formula.error(
            f"the formula has an unexpected {quote(text) if text else 'end'}. Only sums of "
            "products of occupation functions, as CASM writes them, can be read."
        )

    def _sum(self, depth: int) -> np.ndarray:
        value = self._product(depth)
        while self._peek() in ("+", "-"):
            value = value + self._product(depth)
        return value

    def _product(self, depth: int) -> np.ndarray:
        sign = 1.0
        while found := self._take("+", "-"):
            sign *= -1 if found == "-" else 1
        self._take("*")  # all that version 2 leaves of a coefficient of 1
        value = sign * self._factor(depth)
        while self._peek() not in ("", "+", "-", ")", "]", "}"):
            if self._take("*", "/") == "/":
                value = value / self._factor(depth)
            else:
                value = value * self._factor(depth)
        return value

    def _factor(self, depth: int) -> np.ndarray:
        if not self.tokens or depth > _DEPTH:
            raise self._unexpected(self._peek())
        token = self.tokens.pop()
        if token.lastgroup == "number":
            return np.array(float(token[0]))
        if token.lastgroup in ("named", "placed"):
            return self._function(token[0], token.lastgroup == "named")
        closing = {"(": ")", "[": "]", "\\sqrt{": "}"}.get(token[0])
        if closing is None:
            raise self._unexpected(token[0])
        if closing == "]":
            self.next_site = 0
        value = self._sum(depth + 1)
        if not self._take(closing):
            raise self._unexpected(self._peek())
        if closing == "]":
            if self.next_site != len(self.bases):
                raise self.formula.error(
                    f"a product does not have one factor for each of the {len(self.bases)} sites, "
                    "so it does not say which sites it means. Write the file again with CASM."
                )
            self.next_site = None
        return np.sqrt(value) if closing == "}" else value

    def _function(self, text: str, named: bool) -> np.ndarray:
        indices = [int(digits) for digits in re.findall(r"\d+", text)]
        if named:
            site = indices.pop()
        elif self.next_site is None:
            raise self._unexpected(text)
        else:
            site, self.next_site = self.next_site, self.next_site + 1
        values = self._values(self.bases[site], indices) if site < len(self.bases) else None
        if values is None:
            raise self.formula.error(
                f'{text} is not one of the "site_functions" of site {site} of the cluster. '
                "Write the file again with CASM."
            )
        return values.reshape([-1 if n == site else 1 for n in range(len(self.bases))])

    def _values(self, basis: SiteBasis, indices: list[int]) -> np.ndarray | None:
        if len(indices) == 2:
            return basis.functions.get(indices[1]) if indices[0] == basis.sublattice else None
        if not self.binary:
            return basis.functions.get(indices[0]) if indices else None
        varying = [values for values in basis.functions.values() if np.ptp(values) > 1e-9]
        return varying[0] if len(varying) == 1 and indices in ([], [basis.sublattice]) else None
