"""The soundness campaign: random models against brute force and, in 1D, the exact answer.

Every reference is computed from the input: its tables, and pymatgen's Ewald sum of its charges.

    python -m tests.campaign --models 5000

Each seed fixes a model and a question. A fault is printed with its seed, and makes the exit
status 1. With --standalone, the stand-alone checker must agree with `verify` on every result.
"""

import math
import warnings
from fractions import Fraction
from unittest import mock

import numpy as np

import ce_groundstate as cg
from ce_groundstate.lower.joint import sizes
from ce_groundstate.lower.registry import METHODS
from ce_groundstate.model import request
from ce_groundstate.model.question import Question
from ce_groundstate.solver.options import Options
from ce_groundstate.solver.search import Search
from tests.campaign.bounds import (
    examine_clouds,
    examine_lattice,
    examine_standalone,
    examine_supercell,
    site_rule,
)
from tests.campaign.cases import TOLERANCE, ionic_case, random_case, redox_case
from tests.campaign.sentences import examine_near, examine_ranking, examine_sentences


def ask(case, model, generator, time_limit):
    """A random question: its kind, the options that put it, and its result."""
    lattice, choose = case.lattice, generator.choice
    options = {"time_limit": time_limit, "workers": 1, "progress": False}
    if choose(3) == 0 and not case.charges:  # a cap that hides a state invites a false proof
        options["max_sites"] = lattice.size * int(1 + choose(3))
    size = max(np.abs(table).max() for _, table in case.tables)
    potentials = {name: size * generator.normal() for name in lattice.names}
    cells = int(2 + choose(2))
    sample = [str(choose(names)) for names in lattice.species * cells]
    fractions = {name: Fraction(sample.count(name), len(sample)) for name in sample}
    name = sample[0]
    kind = choose(["hull", "hull", "potentials", "composition", "equation", "window", "supercell"])
    if case.charges and kind != "supercell":  # neutrality is the equation
        kind = choose(["hull", "potentials", "window", "composition"])
        if choose(2):  # by element
            potentials = dict(
                zip(case.amounts(potentials.values(), True), potentials.values(), strict=False)
            )
        if kind in ("window", "composition"):
            corners = cg.find_hull(model, time_limit=0, workers=1).state_orderings
            mixed = np.mean(
                [corners[n].fractions(model.lattice) for n in choose(len(corners), 3)], axis=0
            )
            fractions = case.amounts(mixed, by_element=choose(4) > 0)
            name = next(iter(fractions))
            fractions = {str(n): fractions[n] for n in generator.permutation(list(fractions))}
    elif lattice.cell and not case.charges and choose(5) == 0:
        return "ranking", options, rank(case, model, generator, options)
    if kind == "hull":
        return kind, options, cg.find_hull(model, **options)
    if kind in ("equation", "window"):
        # Its end members may need a larger cell, which a cap does not forbid.
        options |= {"max_sites": lattice.size * cells} if "max_sites" in options else {}
        limited = list(fractions)[: 1 if kind == "equation" else 1 + choose(2)]
        relations = ["="] if kind == "equation" else ["<=", ">="]
        options["constraints"] = [f"{n} {choose(relations)} {fractions[n]}" for n in limited]
        return kind, options, cg.find_hull(model, **options)
    if kind == "supercell":
        options["supercell"] = (cells, 1 + (case.dimension > 1 and lattice.size == 1), 1)
        options["charge_neutral"] = False
    if kind == "composition" or (kind == "supercell" and choose(2)):
        options["composition"] = {name: fractions[name]}
    if kind == "supercell" and lattice.cell and choose(2):
        rows = options["supercell"][1]
        sites = [n for n in range(len(sample)) if name in lattice.species[n % lattice.size]]
        sites = sites[: 1 + choose(len(sites))]
        indices = [n + n // lattice.size * (rows - 1) * lattice.size for n in sites]
        points = case.positions(np.diag(options["supercell"]))[1][indices]
        options["site_counts"] = [(name, points, [sample[n] for n in sites].count(name))]
    return kind, options, cg.find_ground_state(model, chemical_potentials=potentials, **options)


def rank(case, model, generator, options):
    """The lowest orderings of a supercell with two layers, at one composition."""
    lattice, choose = case.lattice, generator.choice
    shapes = [(2, 2, 2), (3, 1, 2), (2, 1, 2), (2, 1, 1)]
    bits = np.log2(lattice.radices).sum()
    options["supercell"] = shape = next(s for s in shapes[choose(2) :] if math.prod(s) * bits <= 12)
    sample = [str(choose(names)) for names in lattice.species * math.prod(shape)]
    options["composition"] = {n: Fraction(sample.count(n), len(sample)) for n in lattice.names}
    question = Question(
        request.composition_constraints(model.lattice, options["composition"]),
        (0.0,) * len(lattice.names),
        request.supercell_of(model.lattice, shape),
        ranked=int(2 + choose(6)),
    )
    settings = Options(time_limit=options["time_limit"], workers=1, progress=False)
    return cg.Ranking(**Search(model, question, settings).ranking())


def is_ionic(seed):
    return seed % 5 >= 3


def examine(seed, time_limit=0.3, with_standalone=False):
    """Raise AssertionError at any fault. Returns the kind of question and whether it was proven."""
    generator = np.random.default_rng(seed)
    case = {3: redox_case, 4: ionic_case}.get(seed % 5, random_case)(generator)
    model = case.model()
    # So small a model would be proven by blocks before the joint relaxation had its turn.
    methods = {"joint": METHODS["joint"]} if seed % 3 == 2 else dict(METHODS)
    with (
        warnings.catch_warnings(),
        mock.patch.dict(METHODS, methods, clear=True),
        mock.patch.multiple(sizes, ENTRIES=(300, 1000, 3000, 10_000), _SINGLE_ROWS=30),
    ):
        warnings.filterwarnings("error", "The checker rejected")
        kind, options, result = ask(case, model, generator, time_limit)
    assert cg.verify(result)
    mu = np.array(result.question.potentials or np.zeros(len(model.lattice.names)))
    slack = case.rounding + 1e-13 * np.abs(mu).sum()

    if model.lattice.source_cell == case.lattice.source_cell:  # so that orderings carry over
        for state in result.states:
            _, energy = case.orderings(state.ordering.supercell, [state.ordering.occupation])
            assert abs(energy[0] - state.energy) <= slack, "a state's energy is wrong"
    assert not result.proven or result.gap <= TOLERANCE, "proven with an open gap"
    if kind == "supercell":
        examine_supercell(case, options, result, mu, slack)
        every = case.lowest([np.diag(options["supercell"])], site_rule(case, options))
        examine_sentences(case, result, every, mu, slack)
    elif kind == "ranking":
        examine_ranking(case, options, result, slack)
    else:
        every = examine_lattice(case, result, mu, slack)
        examine_sentences(case, result, every, mu, slack)
        if kind != "equation" and isinstance(result, cg.Hull) and seed % 2:
            examine_near(case, result, slack)
    joint = any(certificate.joint for certificate in result.certificates)
    shaped = any(certificate.ewald_shape for certificate in result.certificates)
    on_lattice = any(certificate.supercell is None for certificate in result.certificates)
    assert shaped == bool(case.ewald and on_lattice), "an Ewald bound has no shaped cloud"
    if shaped and kind != "supercell":  # whose state may be charged
        examine_clouds(result)
    kind += ", by element" * bool(result.question.merged) + ", cloud" * shaped + ", joint" * joint
    if with_standalone:
        kind += examine_standalone(result)
    return "ionic " * bool(case.charges) + kind, result.proven
