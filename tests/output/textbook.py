"""Small models with known ground states, each solved once for the tests of the output."""

from dataclasses import replace
from functools import cache
from xml.etree import ElementTree

import ce_groundstate as cg
from ce_groundstate.model.lattice import Lattice
from ce_groundstate.proof.verdict import Gap
from tests.adapters.crystals import FCC, SQUARE, crystal

QUICK = {"time_limit": 120, "workers": 1}
SHEET = (True, True, False)
CHAIN = (True, False, False)


def alloy():
    """fcc with J1 = 0.1 and J2 = -0.025: Cu, Au, the two L1_2 and L1_0."""
    return cg.from_structure(crystal(FCC), {1: 0.1, 2: -0.025})


def cathode(ion="Li"):
    """Ions on a square net of CoO2. With 0/1 variables, E = -3.0 x + 0.1 for each bond."""
    sites = [({ion: 0.5}, (0, 0, 0)), ("Co", (0.5, 0.5, 0.1))]
    sites += [("O", (0.5, 0, 0.15)), ("O", (0, 0.5, 0.15))]
    host = crystal(SQUARE, *sites, pbc=SHEET)
    return cg.from_structure(host, {0: -3.0, 1: 0.1}, convention="occupation")


def charged(ewald=0.0):
    """Li+ / Vac beside Ni3+ / Ni4+, along a chain."""
    sites = [({"Li+": 0.5}, (0, 0, 0)), ({"Ni3+": 0.5, "Ni4+": 0.5}, (0.5, 0.4, 0))]
    sites += [("O2-", (0, 0.4, 0.3)), ("O2-", (0, 0.4, -0.3))]
    host = crystal([[3, 0, 0], [0, 5, 0], [0, 0, 6]], *sites, pbc=(True,) * 3 if ewald else CHAIN)
    ecis = {1: {("Li+", "Li+"): 0.1, ("Ni3+", "Ni3+"): 0.1, ("Li+", "Ni3+"): -0.02}}
    return cg.from_structure(host, ecis, ewald=ewald)


def chain(*names, geometry=True):
    """A chain in which like neighbours cost 0.1 eV. Any names will do."""
    place = ([[3, 0, 0], [0, 9, 0], [0, 0, 10]], [(0, 0, 0)]) if geometry else ()
    table = [[0.1 * (a == b) for b in names] for a in names]
    bond = [(0, 0, 0, 0), (1, 0, 0, 0)]
    return cg.Model.from_tables(Lattice((names,), *place), [(bond, table)])


@cache
def hull_of(model, *constraints):
    return cg.find_hull(model, constraints=constraints, **QUICK)


@cache
def mixture():
    """The cathode at x = 1/4: equal parts of the empty net and the checkerboard."""
    return cg.find_ground_state(cathode(), composition={"Li": 0.25}, max_sites=8, **QUICK)


@cache
def in_supercell():
    return cg.find_ground_state(cathode(), composition={"Li": 0.5}, supercell=(4, 2, 1), **QUICK)


@cache
def unbounded():
    """A negative Ewald term has no lower bound."""
    return cg.find_hull(charged(ewald=-0.01), max_sites=4, **QUICK)


def opened(hull, *facets, **fields):
    """The hull as if some of its facets had a gap of 0.201 meV."""
    gap = Gap(0.000201, False)
    gaps = tuple((on, gap if n in facets else g) for n, (on, g) in enumerate(hull.verdict.facets))
    return replace(hull, verdict=replace(hull.verdict, overall=gap, facets=gaps), **fields)


def html_rows(result):
    page = ElementTree.fromstring(result._repr_html_().replace("<br>", " "))
    return [[cell.text for cell in row] for row in page.iter("tr")]
