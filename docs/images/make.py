"""Draw the manual's pictures beside this file. The benchmarks draw figure2.png."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import ce_groundstate as cg

HERE = Path(__file__).resolve().parent

ARROWS = {1: "↑", -1: "↓"}
BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#777777"


def draw_hull() -> None:
    """The proven hull, with the training orderings at the energies that the fit gives them."""
    structures = [atoms for atoms, _ in cg.example_training()]
    hull = cg.find_hull("example:naxnio2", time_limit=120)
    if not hull.proven:
        raise SystemExit("The hull was not proven in time. Raise time_limit.")

    figure = Figure(figsize=(7.6, 5.2), layout="constrained")
    ax = hull.plot(figure.subplots(), training=structures, inset={"Na": 0.5})
    ax.set_title("NaₓNiO₂, from a fit to machine-learned energies", size="medium")
    figure.savefig(HERE / "naxnio2_hull.png", dpi=150)


def block_energy(spins: tuple[int, ...], w: np.ndarray) -> np.ndarray:
    """The energy of the three-site block of method.md."""
    first, second, third = spins
    return w * first * second + (1 - w) * second * third + first * third


def draw_blocks(ax: Axes) -> None:
    """The chain's ground state, and three of the overlapping blocks that cover it."""
    spins = [1, 1, -1, -1, 1, 1]

    def draw_sites(sites: range, y: float) -> None:
        for site in sites:
            ax.plot(site, y, "o", ms=19, color=BLUE if spins[site] > 0 else ORANGE)
            ax.text(site, y, ARROWS[spins[site]], color="white", ha="center", va="center", size=13)

    ax.plot([-0.6, len(spins) - 0.4], [0, 0], color=GREY)
    draw_sites(range(len(spins)), 0)
    angles = np.linspace(0, np.pi)
    for start in range(3):
        y = -1.4 * (start + 1)
        ax.plot([start, start + 2], [y, y], color=GREY)
        ax.plot(start + 1 + np.cos(angles), y + 0.5 * np.sin(angles), color=GREY)
        draw_sites(range(start, start + 3), y)
        ax.text(start + 0.5, y - 0.2, "$w$", ha="center", va="top")
        ax.text(start + 1.5, y - 0.2, "$1-w$", ha="center", va="top")
        ax.text(start + 1, y + 0.55, "1", ha="center", va="bottom")
    ax.set(title="The chain is a sum of blocks", ylim=(-4.8, 0.5))
    ax.axis("off")


def draw_bound(ax: Axes) -> None:
    """Each configuration's energy against the weight, and the lowest of them."""
    w = np.linspace(0, 1, 101)
    configurations = [(1, second, third) for second in (1, -1) for third in (1, -1)]
    energies = [block_energy(spins, w) for spins in configurations]
    for spins, energy in zip(configurations, energies, strict=True):
        ax.plot(w, energy, color=GREY, lw=1)
        place = 20 if energy[0] > energy[-1] else 80  # where the line is not the lowest
        label = "".join(ARROWS[spin] for spin in spins)
        ax.text(w[place], energy[place], label, ha="center", va="center", backgroundcolor="white")
    lowest = np.min(energies, axis=0)
    ax.plot(w, lowest, color=BLUE, lw=3, label="lower bound: the lowest block")
    ax.axhline(-1, color=ORANGE, ls="--", label="upper bound: ↑↑↓↓ repeated")
    ax.plot(w[lowest.argmax()], lowest.max(), "o", color="black")
    ax.set(xlabel="weight $w$", ylabel="energy (eV)", xlim=(0, 1), ylim=(-2.2, 2.6))
    ax.set_title("The bounds meet at $w = 1/2$")
    ax.legend(loc=(0.2, 0.6), frameon=False)


def draw_chain() -> None:
    """The picture of method.md."""
    figure = Figure(figsize=(8.4, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    draw_blocks(left)
    draw_bound(right)
    figure.savefig(HERE / "chain_bound.png", dpi=150)


if __name__ == "__main__":
    draw_chain()
    draw_hull()
