"""Small hulls with known answers, and ways to read a plot back."""

from dataclasses import replace
from functools import cache
from itertools import combinations

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from pymatgen.core import Lattice, Structure

import ce_groundstate as cg
from ce_groundstate.model import lattice as lattices
from ce_groundstate.model.ordering import Ordering
from ce_groundstate.model.question import Question
from ce_groundstate.proof.verdict import judge

SQUARE = Lattice([[3, 0, 0], [0, 3, 0], [0, 0, 9]], pbc=(True, True, False))


def chain(names, pair):
    """A chain with no geometry, and this table of energies on each bond."""
    bond = [(0, 0, 0, 0), (1, 0, 0, 0)]
    return cg.Model.from_tables(lattices.Lattice((names,)), [(bond, pair)])


@cache
def model(name):
    if name == "square":  # x: energy = 0: 5/2; 1/4: 0; 1/2: -3/2, and its mirror image
        return cg.from_structure(Structure(SQUARE, [{"Li": 0.5}], [[0, 0, 0]]), {1: 1.0, 2: 0.25})
    if name == "ternary":  # only A and B attract, so AB is the one compound
        return chain(("A", "B", "C"), [[0, -1, 1], [-1, 0, 1], [1, 1, 0]])
    if name == "two sublattices":
        sites = Structure(SQUARE, [{"Li": 0.5}, {"O": 0.5, "F": 0.5}], [[0, 0, 0], [0.5, 0.5, 0]])
        return cg.from_structure(sites, {1: {("Li", "F"): -0.1}})
    if name == "oxide":
        cations = {"Li+": 0.2, "Mn2+": 0.2, "Mn4+": 0.2}
        line = Lattice([[3, 0, 0], [0, 9, 0], [0, 0, 9]], pbc=(True, False, False))
        sites = Structure(line, [cations, cations, "O2-"], [[0, 0, 0], [0.5, 0, 0], [0.25, 0.2, 0]])
        return cg.from_structure(sites, {1: {("Li+", "Mn4+"): -0.3}})
    if name == "one compound":
        return chain(tuple("ABCD"), [[0, -1, 1, 1], [-1, 0, 1, 1], [1, 1, 0, 1], [1, 1, 1, 0]])
    if name == "quaternary":
        return chain(("A", "B", "C", "D"), [[0] * 4] * 4)
    assert name == "odd names"
    return chain(("_a", r"$\oops$"), [[1, 0], [0, 1]])


@cache
def solve(name, **options):
    return cg.find_hull(model(name), workers=1, time_limit=120, **options)


def unbounded(hull):
    """The same states with no certificate."""
    verdict = judge(hull.model, hull.question, hull.state_orderings, [])
    return replace(hull, certificates=(), verdict=verdict)


def state(model, supercell, occupation):
    ordering = Ordering(supercell, occupation)
    return cg.State(model, ordering, float(model.energy_of(ordering)), 0.0, True)


@cache
def staircase(longest=10):
    """The most even chain at each p/q with q up to `longest`. By default, a hull of 33 states."""
    tables = [
        ([(0, 0, 0, 0), (n, 0, 0, 0)], [[0, 0], [0, (21 - n) ** 4 / 2**17]]) for n in range(1, 21)
    ]
    repulsive = cg.Model.from_tables(lattices.Lattice((("Vac", "Li"),)), tables)
    evenest = {
        p / q: Ordering(
            ((q, 0, 0), (0, 1, 0), (0, 0, 1)), [(n + 1) * p // q - n * p // q for n in range(q)]
        )
        for q in range(longest, 0, -1)
        for p in range(q + 1)
    }
    found = tuple(evenest[x] for x in sorted(evenest))
    verdict = judge(repulsive, Question(), found, [])
    return cg.Hull(repulsive, Question(), found, (), verdict, (found[0], found[-1]))


def new_axes(size=(6.8, 4.6)):
    figure = Figure(figsize=size, layout="constrained")
    FigureCanvasAgg(figure)
    return figure.subplots()


def labelled(ax, start):
    """The one artist whose label starts so."""
    (artist,) = (a for a in ax.get_children() if str(a.get_label()).startswith(start))
    return artist


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def collisions(ax):
    """The pairs of labels that overlap, and the labels that leave the axes, once drawn."""
    ax.figure.canvas.draw()
    boxes = {text.get_text(): Text.get_window_extent(text) for text in ax.texts if text.get_text()}
    outside = [name for name, box in boxes.items() if ax.bbox.count_contains(box.corners()) < 4]
    return outside + [(a, b) for a, b in combinations(boxes, 2) if boxes[a].overlaps(boxes[b])]
