"""Where the tests' files are, and marks for tests that are slow or need more than the checkout."""

import re
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).resolve().parents[1]
INPUTS = REPOSITORY / "tests" / "samples" / "inputs"  # files that were once misread or missolved
REFERENCE = REPOSITORY.parent / "shared" / "reference"

needs_reference = pytest.mark.skipif(
    not REFERENCE.is_dir(), reason="the reference fits are not beside the repository"
)


def slow(*values):
    """A case that repeats quicker ones on a larger scale. `pytest -m slow` runs it."""
    return pytest.param(*values, marks=pytest.mark.slow)


def skip_without_peers(code):
    """Skip if the code names a library of the `peers` extra that is not installed."""
    for name in set(re.findall(r"\b(icet|smol|clease)\b", re.sub(r"\.ce\b", " icet", code))):
        pytest.importorskip(name)
