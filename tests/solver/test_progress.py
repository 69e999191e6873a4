"""The bar outside a notebook. `test_interrupt` has it in a real kernel."""

import math
import sys

import pytest

import ce_groundstate as cg
from ce_groundstate.solver.runtime import session
from ce_groundstate.solver.runtime.session import Session
from tests.models import shell_model
from tests.solver.long_runs import frustrated


@pytest.fixture(autouse=True)
def no_delay(monkeypatch):
    monkeypatch.setattr(session, "_DELAY", 0.0)
    monkeypatch.setattr(session, "_INTERVAL", 0.0)


@pytest.mark.parametrize(
    ("terminal", "wanted", "shown"),
    [(True, None, True), (False, None, False), (False, True, True), (True, False, False)],
)
def test_when_it_shows(capsys, monkeypatch, terminal, wanted, shown):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    cg.find_hull(shell_model("chain", [1]), time_limit=60, workers=1, progress=wanted)
    out, err = capsys.readouterr()
    assert not out and bool(err) == shown
    if shown:
        assert "meV/site" in err and "/60 s" in err
        assert "\n" not in err and not err.split("\r")[-2].strip()


def test_no_time_limit(capsys):
    bar = session.ProgressBar(math.inf, True)
    bar.show("no bound")
    bar.close()
    assert "no bound | 0 s" in capsys.readouterr().err


def test_a_supercell_says_what_it_is_doing(capsys, monkeypatch):
    report = Session.report
    monkeypatch.setattr(Session, "report", lambda s, text: report(s, text) or s.budget.cancel())
    with pytest.warns(UserWarning, match="Interrupted"):
        cg.find_ground_state(frustrated(), supercell=[8, 8, 8], time_limit=60, progress=True)
    assert "the supercell" in capsys.readouterr().err


def test_the_text():
    assert session.gap_text([0.0, 2.5e-4], 1e-6) == "gap 0.250 meV/site, 1 of 2 facets closed"
    assert session.gap_text([math.inf], 1e-6) == "no bound"
