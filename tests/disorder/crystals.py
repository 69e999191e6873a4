"""CIFs of common families of crystals, with any atoms on their sites."""

from tests.adapters.test_cif import cif


def rows(*sites):
    """From (place, "Li .5 Fe3+ .5") pairs. Labels count each element's rows: Li1, Fe1, Fe2."""
    seen, lines = [], []
    for place, atoms in sites:
        words = atoms.split() if " " in atoms else [atoms, "1"]
        for kind, share in zip(words[::2], words[1::2], strict=True):
            seen.append(symbol := kind.rstrip("0123456789.+-"))
            lines.append(f"{symbol}{seen.count(symbol)} {kind} {place} {share}")
    return ";".join(lines)


def family(cell, group, *places):
    return lambda *atoms, a=None, more="": cif(
        f"{a} {a} {a}" if a else cell, group, rows(*zip(places, atoms, strict=True)), more
    )


salt = family("4.16 4.16 4.16", "F m -3 m", "0 0 0", ".5 .5 .5")
fluorite = family("5.41 5.41 5.41", "F m -3 m", "0 0 0", ".25 .25 .25")
pyrite = family("5.42 5.42 5.42", "P a -3", "0 0 0", ".385 .385 .385")
perovskite = family("3.88 3.88 3.88", "P m -3 m", "0 0 0", ".5 .5 .5", ".5 .5 0")
layered = family("2.88 2.88 14.3 90 90 120", "R -3 m", "0 0 0", "0 0 .5", "0 0 .24")
cobaltate = family("2.83 2.83 15.9 90 90 120", "R -3 m", "0 0 0", "0 0 .5", "0 0 .235")
spinel = family("8.39 8.39 8.39", "F d -3 m :2", ".125 .125 .125", ".5 .5 .5", ".255 .255 .255")
scheelite = family("5.24 5.24 11.4", "I 41/a :2", "0 .25 .625", "0 .25 .125", ".15 .009 .211")
garnet = family(
    "12.95 12.95 12.95", "I a -3 d", ".125 0 .25", "0 0 0", ".375 0 .25", "-.031 .054 .149"
)
olivine = family(
    "10.33 6.01 4.69",
    "P n m a",
    *("0 0 0", ".282 .25 .975", ".095 .25 .418"),
    *(".097 .25 .743", ".457 .25 .206", ".166 .047 .285"),
)
barite = family(
    "8.88 5.46 7.15",
    "P n m a",
    *(".185 .25 .158", ".064 .25 .691", ".912 .25 .607", ".182 .25 .538", ".081 .03 .811"),
)
sanidine = family(
    "8.6 13.03 7.18 90 116 90",
    "C 1 2/m 1",
    *(".287 0 .138", ".01 .185 .224", ".709 .118 .344", "0 .147 0", ".635 0 .286"),
    *(".827 .147 .225", ".035 .31 .258", ".179 .127 .402"),
)
brucite = family(
    "3.2 3.2 4.7 90 90 120", "P -3 m 1", "0 0 0", ".33333 .66667 .22", ".33333 .66667 .42"
)
borohydride = family("6.4 6.4 6.4", "F -4 3 m", "0 0 0", ".5 .5 .5", ".61 .61 .61")
argyrodite = family(
    "9.98 9.98 9.98",
    "F -4 3 m",
    *(".3071 .0251 .6929", "0 0 0", ".25 .25 .75", "0 0 .5", ".1184 -.1184 .6184"),
)
refined_argyrodite = family(
    "9.859 9.859 9.859",
    "F -4 3 m",
    *(".3148 .018 .6852", "0 0 0", ".25 .25 .75", "0 0 .5", ".1195 -.1195 .6195"),
)
titanate = family(
    "3.87 3.87 7.75",
    "P 4/m m m",
    *("0 0 .5", "0 0 0", ".5 .5 .265", "0 .5 .26", ".5 .5 0", ".5 .5 .5"),
)


def atoms_of(result):
    return result.structure.composition.element_composition.as_dict()
