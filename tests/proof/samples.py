"""The committed results, ways to edit and verify them, and made-up certificates."""

import json
import re
from collections import defaultdict
from fractions import Fraction
from itertools import product
from pathlib import Path

import numpy as np

import ce_groundstate as cg
from ce_groundstate.model.basis import anchor, expand_exactly, largest_value, site_functions
from ce_groundstate.proof import standalone
from ce_groundstate.proof.certificate import Joint
from ce_groundstate.results import encoding

FOLDER = Path(__file__).parents[1] / "samples" / "results_v1"
KINDS = (
    "hull", "ground_state", "mixture", "supercell_scan", "supercell_branch", "spectral", "ewald"
)  # fmt: skip


def sample(kind):
    return json.loads((FOLDER / f"{kind}.json").read_text())


def verify(data, folder, **options):
    """`cg.verify`. The stand-alone checker must agree, wherever it covers the result."""
    (folder / "result.json").write_text(text := json.dumps(data))
    try:
        holds = cg.verify(folder, **options)
    except cg.VerificationError as error:
        if not re.search("too (large|long|many)", str(error)):  # that says nothing of the claims
            assert standalone.outcome(text)[0] != standalone.HOLDS, error
        raise
    status, reason = standalone.outcome(text)
    assert status == standalone.HOLDS or "does not cover" in reason, reason
    return holds


def edited(data, path, value):
    """A copy with the entry at a path of keys replaced."""
    if not path:
        return value
    copy = data.copy()
    copy[path[0]] = edited(data[path[0]], path[1:], value)
    return copy


JUNK = [
    None, True, "", "x", "1/0", [], {}, [[]], [[[]]], [None], {"a": 1}, 0, 1, -1, 2, 3, 64, 999,
    -999, 2**20 - 1, 2**31, 2**61, 2**63, -(2**63), 10**400, 0.5, 1e-310, 1e-7, 1e99, 1e308, -1e308,
]  # fmt: skip


REFUSED = (cg.InputError, cg.VerificationError)


def damage(data, generator):
    """Walk down to any entry, and replace, shorten or lengthen it."""
    path, value = [], data
    while isinstance(value, dict | list) and value and (not path or generator.random() < 0.85):
        keys = list(value) if isinstance(value, dict) else range(len(value))
        deep = [k for k in keys if isinstance(value[k], dict | list) and k != "history"]
        path.append(generator.choice([*keys, *deep * 3]))
        value = value[path[-1]]
    choices = [generator.choice(JUNK)]
    if isinstance(value, list | str):
        choices.append(generator.choice([value[1:], value[::-1], value * 2, [value]]))
    elif isinstance(value, dict):
        choices.append(dict(generator.sample(list(value.items()), max(len(value) - 1, 0))))
    return edited(data, path, generator.choice(choices))


def with_block(size, prefix, triangle=None, terms=None):
    """A true claim about a block of many sites, added to a valid certificate."""
    generator = np.random.default_rng(0)
    terms = (generator.random((200, size)) < 0.3).astype(int) if terms is None else terms
    block = {
        "sites": [[n, 0, 0, 0] for n in range(size)],
        "terms": encoding.encode_digits(terms),
        "weights": [1] * len(terms),
        "minimum": -len(terms) * 2 // 3,
        "permutations": [list(range(size))],
        "maps": [],
        "prefix": prefix,
        "triangle": triangle,
    }
    return edited(sample("spectral"), ("certificates", 0, "blocks"), [block])


JOINT_SAMPLE = FOLDER.parent / "results_v2" / "joint.json"


def random_joint(model, generator, bits):
    """Any forms and any tables at all make a certificate, if a poor one."""
    radices = model.lattice.radices
    sites = [(i, j, 0, p) for i, j in ((0, 0), (1, 0), (0, 1)) for p in range(len(radices))][:4]
    factors = [(*site, a) for site in sites for a in range(1, radices[site[3]])]
    none = len(factors)
    rows = [(none, none), *((none, n) for n in range(none))]
    rows += [(m, n) for m in range(none) for n in range(m) if factors[m][:4] != factors[n][:4]]
    forms = generator.integers(-(2**bits), 2**bits, (3, len(rows)))
    block = np.array([sites[:3]])
    energies = generator.integers(2**bits, size=(1, radices[block[0, :, 3]].prod()))
    arrays = np.array(factors), np.array(rows), forms
    return Joint(model.operations, *arrays, bits + 3, ((block, energies),), bits)


def obvious_bound(model, joint):
    """Evaluate the parts on every configuration, and subtract each image term by term."""
    sites = sorted({tuple(factor[:4]) for factor in joint.factors.tolist()})
    radices = [int(model.lattice.radices[site[3]]) for site in sites]
    functions, squares = site_functions(max(radices)).tolist(), []
    for species in product(*map(range, radices)):
        at = [functions[a][species[sites.index(tuple(s))]] for *s, a in joint.factors.tolist()]
        rows = [[*at, 1][m] * [*at, 1][n] for m, n in joint.rows]
        total = sum(sum(map(int.__mul__, form, rows)) ** 2 for form in joint.forms.tolist())
        squares.append(Fraction(total, 4**joint.form_exponent))
    (((block,), (energies,)),) = joint.tables
    table = [Fraction(int(energy), 2**joint.table_exponent) for energy in energies]
    terms = [*expanded(sites, radices, squares)]
    terms += expanded(block.tolist(), model.lattice.radices[block[:, 3]], table)
    left = defaultdict(Fraction, {monomial: Fraction(v) for monomial, v in model.terms.items()})
    for (factors, value), operation in product(terms, joint.operations):
        left[operation.move(anchor(factors))] -= value / len(joint.operations)
    worst = sum(
        abs(value) * largest_value(monomial) for monomial, value in left.items() if monomial
    )
    return (left[()] - worst) / model.lattice.size


def expanded(sites, radices, values):
    """A table of exact numbers as a polynomial."""
    table = np.array(values, dtype=object).reshape(radices)
    for axis in range(len(radices)):
        table = np.apply_along_axis(
            lambda v: np.array(expand_exactly(v), dtype=object), axis, table
        )
    for index in np.ndindex(*radices):
        yield [(*site, a) for site, a in zip(sites, index, strict=True) if a], table[index]
