"""Pickles that outlive this release: they name only what ``ce_groundstate`` itself exports.

By default a pickle stores the module of each class and its private fields, so that moving a file
would make it unreadable. Ours store a public name and the versioned JSON.
"""

from __future__ import annotations

import operator
import pkgutil
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

PACKAGE = "ce_groundstate"


@dataclass(frozen=True)
class _PublicName:
    """Stands for ``ce_groundstate.<name>``, and is unpickled as that."""

    name: str

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (f"{PACKAGE}:{self.name}",)

    def __call__(self, *arguments: Any) -> Any:
        return pkgutil.resolve_name(f"{PACKAGE}:{self.name}")(*arguments)


def monty_keys(class_name: str) -> dict[str, str]:
    """The two keys by which monty finds a public class again."""
    return {"@module": PACKAGE, "@class": class_name}


def through_json(data: dict[str, Any]) -> tuple[Any, ...]:
    """What ``__reduce__`` returns for an object with this ``as_dict``."""
    return operator.call, (_PublicName(f"{data['@class']}.from_dict"), data)


def through_fields(record: Any, *more: Any) -> tuple[Any, ...]:
    """``__reduce__`` for a named tuple or a dataclass whose fields are all public."""
    values = [getattr(record, f.name) for f in fields(record)] if is_dataclass(record) else record
    return operator.call, (_PublicName(type(record).__name__), *values, *more)
