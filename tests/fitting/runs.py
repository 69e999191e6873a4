"""Made-up VASP runs, with just the parts of its files that are read."""

import gzip
from itertools import groupby


def _varray(name, rows):
    lines = "".join(f"<v> {' '.join(f'{x:.10f}' for x in row)} </v>\n" for row in rows)
    return f'<varray name="{name}">\n{lines}</varray>\n'


def vasprun(atoms, energy, ionic=2, electronic=3):
    """A relaxation with NSW = 5 and NELM = 6."""
    cell, positions = _varray("basis", atoms.cell), atoms.get_scaled_positions()
    crystal = f"<crystal>{cell}</crystal>{_varray('positions', positions)}"
    names = {"e_fr_energy": energy - 0.01, "e_wo_entrp": energy + 0.01, "e_0_energy": energy}
    energies = "".join(f'<i name="{name}"> {value:.8f} </i>' for name, value in names.items())
    block = f"<energy>{energies}</energy>\n"
    step = f"{f'<scstep>{block}</scstep>' * electronic}<structure>{crystal}</structure>{block}"
    tags = {"NSW": 5, "NELM": 6, "IBRION": 2}
    settings = "".join(f'<i type="int" name="{tag}"> {n} </i>' for tag, n in tags.items())
    sites = "".join(f"<rc><c>{symbol}</c><c>1</c></rc>" for symbol in atoms.symbols)
    kinds = "".join(
        f"<rc><c>1</c><c>{s}</c><c>1</c><c>1</c><c>PAW_PBE {s} 01Jan2000</c></rc>"
        for s in dict.fromkeys(atoms.symbols)
    )
    return (
        '<?xml version="1.0" encoding="ISO-8859-1"?>\n<modeling>\n'
        '<generator><i name="version" type="string">6.3.0</i></generator>\n'
        f"<incar>{settings}</incar><parameters>{settings}</parameters>\n"
        f'<atominfo><array name="atoms"><set>{sites}</set></array>'
        f'<array name="atomtypes"><set>{kinds}</set></array></atominfo>\n'
        f'<structure name="initialpos">{crystal}</structure>\n'
        + f"<calculation>{step}</calculation>\n" * ionic
        + f'<structure name="finalpos">{crystal}</structure>\n</modeling>\n'
    )


def outcar(atoms, energy, moments=(), electronic=3, relaxed=True, finished=True):
    blocks = [(symbol, len(list(same))) for symbol, same in groupby(atoms.symbols)]
    rule = "-" * 40
    lines = [f" POTCAR:    PAW_PBE {symbol} 01Jan2000" for symbol, _ in blocks] * 2
    lines += [
        "   ions per type = " + " ".join(str(count) for _, count in blocks),
        "   NELM   =      6;   NELMIN=  2",
        "   NSW    =      5    number of steps for IOM",
        "   IBRION =      2    ionic relax",
        *(f"{rule} Iteration    1({n + 1:4})  {rule}" for n in range(electronic)),
        "      direct lattice vectors                 reciprocal lattice vectors",
        *("  ".join(f"{x:.9f}" for x in [*row, 0, 0, 0]) for row in atoms.cell),
        " POSITION                                       TOTAL-FORCE (eV/Angst)",
        rule,
        *("  ".join(f"{x:.5f}" for x in [*row, 0, 0, 0]) for row in atoms.positions),
        "  FREE ENERGIE OF THE ION-ELECTRON SYSTEM (eV)",
        rule,
        f"  free  energy   TOTEN  = {energy - 0.01:.8f} eV\n",
        f"  energy  without entropy= {energy + 0.01:.8f}  energy(sigma->0) = {energy:.8f}\n",
    ]
    if relaxed:
        lines.append(" reached required accuracy - stopping structural energy minimisation")
    if len(moments):
        lines += [" magnetization (x)\n", "# of ion       s       p       d       tot", rule]
        lines += [f"{n:5} 0.000 0.000 {m:.3f} {m:.3f}" for n, m in enumerate(moments, 1)]
        lines.append(rule)
    if finished:
        lines.append(" General timing and accounting informations for this job:")
    return "\n".join(lines) + "\n"


def write(folder, files):
    """Each text under its name, packed if that ends in .gz."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        data = text.encode()
        (folder / name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
    return folder
