"""The table of methods for the lower bound."""

from __future__ import annotations

from typing import Any

from .blocks.growth import BlockMethod
from .joint.method import JointMethod
from .method import Method

METHODS: dict[str, Method[Any]] = {method.name: method for method in (BlockMethod(), JointMethod())}
"""Each method by its name, as it stands before a search has taught it anything."""
