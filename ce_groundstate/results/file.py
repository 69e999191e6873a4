"""``result.json``: a model, its states and their certificates, which is all that `verify` needs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from ..adapters.formats.model_file import model_data, read_model_file
from ..adapters.parsing.text import read_json
from ..checks import MOST_RANKED
from ..model.composition import CompositionSpace
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import Lattice
from ..model.ordering import Ordering, Tiles
from ..model.polytope import lower_hull
from ..model.question import Question, claimed_facets, on_facet
from ..model.work import limited
from ..proof.verdict import Gap, Verdict
from . import encoding
from .encoding import CertificateList, finite, number
from .ground_state import GroundState, Ranking, Sample
from .hull import Hull
from .result import Certified, Result

FORMAT = "ce-groundstate-result"
VERSION = 3
FILE_NAME = "result.json"

_MOST_LISTED = 20_000  # states or certificates; the exact hull is too slow long before this
_MOST_SPECIES = 256
_MIGRATION_SECONDS = 120.0


def result_path(path: str | PathLike[str]) -> Path:
    """A result file, given itself or its folder."""
    return Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)


def load_result(path: str | PathLike[str]) -> Any:
    """Read a result of any kind that `write` saved. Its claims are not checked: `verify` does that.

    Parameters
    ----------
    path
        ``result.json``, or the folder that holds it.
    """
    return read(read_json(result_path(path)), str(result_path(path)))


def read(data: Any, source: str) -> Result:
    """The result that a file's content stands for."""
    from . import ensemble, near_hull  # which are made of hulls, and so import this module

    name = data.get("format") if isinstance(data, dict) else None
    if name == FORMAT and isinstance(data.get("near"), dict):
        name = near_hull.FORMAT
        data = data["near"] | {"format": name, "version": near_hull.VERSION, "hull": data}
    if name == near_hull.FORMAT:
        return near_hull.NearHull.from_dict(data, source)
    return (ensemble.Ensemble.from_dict if name == ensemble.FORMAT else decode)(data, source)


def readable_keys(lattice: Lattice, ordering: Ordering) -> dict[str, Any]:
    """What a state's entry repeats of its occupation, for those who read the file."""
    sites, counts = len(ordering.occupation), ordering.counts(lattice)
    fractions = {name: count / sites for name, count in zip(lattice.names, counts, strict=True)}
    return {"fractions": fractions, "sites": sites}


def encode(result: Certified, shared: CertificateList | None = None) -> dict[str, Any]:
    """A result as JSON. The hulls of an ensemble have a `shared` list."""
    verdict, tiles, lattice = result.verdict, result.tiles, result.model.lattice
    states = [
        {
            **readable_keys(lattice, ordering),
            "energy": energy,
            **_encode_gap(gap),
            **encoding.encode_ordering(ordering),
        }
        for ordering, energy, gap in zip(
            result.state_orderings, verdict.energies, verdict.states, strict=True
        )
    ]
    bounds: dict[str, Any] = {"energy": verdict.energy, "lower_bound": finite(verdict.lower_bound)}
    if isinstance(result, Ranking):
        for state, listed in zip(states, result.states, strict=True):
            state["degeneracy"] = listed.degeneracy
        particular = bounds | _ranking_keys(result)
    elif isinstance(result, GroundState):
        for state, amount in zip(states, verdict.amounts, strict=True):
            state["amount"] = amount
        particular = bounds | {"orderings": encoding.encode_orderings(result.single_orderings)}
    else:
        particular = {
            "facets": [{"states": list(on), **_encode_gap(gap)} for on, gap in verdict.facets]
        }
        if isinstance(result, Hull) and result.valence_states:
            particular["valence_states"] = encoding.encode_orderings(result.valence_states)
    return {
        "format": FORMAT,
        "version": VERSION,
        **_encode_gap(verdict.overall),
        "exhaustive_up_to": result.exhaustive_up_to,
        "complete_up_to": result.complete_up_to,
        "interrupted": result.interrupted,
        "exhausted": result.exhausted,
        "notes": list(result.notes),
        "question": encoding.encode_question(result.question),
        "states": states,
        **particular,
        "end_members": encoding.encode_orderings(result.end_members),
        "uncapped_states": encoding.encode_orderings(result.uncapped_states),
        "history": [list(map(finite, row)) for row in result.history],
        "tiles": tiles
        and {
            "sites": tiles.sites.tolist(),
            "configurations": encoding.encode_digits(tiles.configurations),
        },
        "model": model_data(result.model),
        "certificates": (shared or CertificateList()).encode(result.certificates),
    }


def _ranking_keys(result: Ranking) -> dict[str, Any]:
    samples = [
        {"energy": s.energy, "weight": s.weight, "degeneracy": s.degeneracy}
        | encoding.encode_ordering(s.ordering)
        for s in result.samples
    ]
    return {
        "vectors": result.vectors and list(map(list, result.vectors)),
        "configurations": result.configurations,
        "samples": samples,
    }


def _ranking_fields(data: dict[str, Any], lattice: Lattice, question: Question) -> dict[str, Any]:
    entries = data.get("samples", [])
    pairs = zip(encoding.decode_orderings(entries, lattice), entries, strict=True)
    drawn = tuple(Sample(o, number(entry["energy"]), number(entry["weight"])) for o, entry in pairs)
    cell = question.supercell
    if not all(cell and sample.ordering.supercell == cell for sample in drawn):
        raise ValueError("a sample is not in its supercell")
    for p, s, *_, q, t in question.barred:
        if min(p, s, q, t) < 0 or s >= lattice.radices[p] or t >= lattice.radices[q]:
            raise ValueError("a barred pair names no species of the model")
    vectors = encoding.decode_vectors(data["vectors"], cell)
    return {"vectors": vectors, "drawn": drawn}


def decode(
    data: Any, source: str, shared: CertificateList | None = None
) -> Hull | GroundState | Ranking:
    """The inverse of `encode`."""
    with encoding.decoding(data, FORMAT, VERSION, source):
        most = MOST_RANKED if dict(data["question"]).get("ranked") else _MOST_LISTED
        for key, limit in (("states", most), ("samples", most), ("certificates", _MOST_LISTED)):
            if len(data.get(key, ())) > limit:
                raise ValueError(f"it lists more than {limit} {key}")
        if "terms" not in data["model"]:  # clusters would be expanded, with rounding
            raise KeyError("terms")
        model = read_model_file(data["model"], source)
        if len(model.lattice.names) > _MOST_SPECIES:
            raise ValueError(f"its model has more than {_MOST_SPECIES} species")
        question = encoding.decode_question(data["question"], len(model.lattice.names))
        states, tiles = data["states"], data["tiles"]

        orderings = partial(encoding.decode_orderings, lattice=model.lattice)
        claims = (
            _decode_gap(data),
            tuple(number(state["energy"]) for state in states),
            tuple(map(_decode_gap, states)),
        )
        common: dict[str, Any] = {
            "model": model,
            "question": question,
            "state_orderings": orderings(states),
            "certificates": (shared or CertificateList()).decode(data["certificates"]),
            "end_members": orderings(data["end_members"]),
            "uncapped_states": orderings(data["uncapped_states"] if data["version"] > 1 else []),
            "exhaustive_up_to": encoding.integer(data["exhaustive_up_to"]),
            "complete_up_to": encoding.integer(data.get("complete_up_to", 0)),
            "history": tuple(
                (number(t), number(upper), number(lower, -math.inf), number(gap, math.inf))
                for t, upper, lower, gap in data["history"]
            ),
            "notes": tuple(map(str, data["notes"])),
            "interrupted": data["interrupted"] is True,
            "exhausted": data.get("exhausted") is True,
            "tiles": None
            if tiles is None
            else Tiles(
                encoding.decode_sites(tiles["sites"]),
                encoding.decode_digits(tiles["configurations"], len(tiles["sites"])),
            ),
        }
        if question.potentials is None:
            facets = tuple(
                (tuple(map(encoding.integer, f["states"])), _decode_gap(f)) for f in data["facets"]
            )
            if data["version"] == 1 and not all(c.each_state for c in question.constraints):
                outside = _facets_outside(model, question, common["state_orderings"])
                facets = tuple(facet for facet in facets if facet[0] not in outside)
            others = orderings(data.get("valence_states", []))
            return Hull(**common, verdict=Verdict(*claims, facets), valence_states=others)
        bounds = number(data["energy"]), number(data["lower_bound"], -math.inf)
        if question.ranked:
            cell = question.supercell
            if cell and not all(ordering.fits(cell) for ordering in common["state_orderings"]):
                raise ValueError("a state does not fit the supercell")
            own = _ranking_fields(data, model.lattice, question)
            return Ranking(**common, verdict=Verdict(*claims, (), (), *bounds), **own)
        amounts = tuple(number(state["amount"]) for state in states)
        verdict = Verdict(*claims, (), amounts, *bounds)
        return GroundState(**common, verdict=verdict, single_orderings=orderings(data["orderings"]))


def _facets_outside(
    model: Hamiltonian, question: Question, orderings: Sequence[Ordering]
) -> set[tuple[int, ...]]:
    """The facets beyond the window, which version 1 listed though no proof covers them."""
    lattice = model.lattice
    with limited(_MIGRATION_SECONDS):
        points = [(o.fractions(lattice), model.energy_of(o)) for o in orderings]
        hull = lower_hull(len(lattice.names), points)
        claimed = claimed_facets(CompositionSpace(lattice, question.constraints), hull)
    return {tuple(on_facet(on)) for plane, on in hull.points().items() if plane not in claimed}


def _encode_gap(gap: Gap) -> dict[str, Any]:
    return {"proven": gap.proven, "gap": finite(gap.gap)}


def _decode_gap(data: dict[str, Any]) -> Gap:
    if not isinstance(data["proven"], bool):
        raise ValueError("'proven' is neither true nor false")
    return Gap(number(data["gap"], math.inf), data["proven"])
