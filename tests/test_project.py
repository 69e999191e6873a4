"""The version, and the way that a name is retired."""

import re

import pytest

import ce_groundstate as cg
from ce_groundstate.exceptions import deprecate
from tests.reference import REPOSITORY


def test_the_changelog_begins_with_this_version():
    changelog = (REPOSITORY / "CHANGELOG.md").read_text("utf-8")
    assert re.findall(r"^## (\d\S*)", changelog, re.MULTILINE)[0] == cg.__version__


def test_a_deprecated_name_warns_at_the_users_line_however_deep_it_is_noticed():
    module = {"__name__": "ce_groundstate.solver.api", "deprecate": deprecate}
    exec("inner = lambda: deprecate('n=', 'count=', '0.2')\nouter = lambda: inner()", module)
    with pytest.warns(
        FutureWarning, match=r"n= is deprecated since .* 0\.2\. Use count="
    ) as caught:
        module["outer"]()
    assert [warning.filename for warning in caught] == [__file__]


def test_a_deprecated_name_fails_any_test_that_does_not_expect_it():
    with pytest.raises(FutureWarning):
        deprecate("n=", "count=", "0.2")
