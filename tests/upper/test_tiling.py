from itertools import product

import numpy as np
import pytest

from ce_groundstate.budget import UNLIMITED
from ce_groundstate.upper.tiling import Tiles, tile
from tests.models import WANG_TILES, jeandel_rao, shell_model

SQUARE = np.array([(0, 0, 0, 0), (1, 0, 0, 0), (0, 1, 0, 0), (1, 1, 0, 0)])


def tilings(model, sites, configurations, seconds=0.5):
    found, tiles = [], Tiles(sites, np.array(configurations))
    fills = tile(model, tiles, sites[None], lambda o: found.append(o) or False, seconds, UNLIMITED)
    return fills, found


def test_a_large_cell_is_rebuilt_from_its_windows():
    sites = np.array([(i, j, 0, 0) for i, j in product(range(4), repeat=2)])
    pattern = np.random.default_rng(0).integers(2, size=61)
    windows = [pattern[(shift + sites[:, 0] + 11 * sites[:, 1]) % 61] for shift in range(61)]
    fills, found = tilings(shell_model("square", [1]), sites, windows)
    assert fills
    assert len(found[0].occupation) == 61
    assert {tuple(w) for w in found[0].translates(sites)} == {tuple(w) for w in windows}


def test_tiles_that_do_not_fit_together_fill_no_patch():
    assert tilings(shell_model("square", [1]), SQUARE, [(0, 1, 1, 1), (1, 0, 0, 0)]) == (False, [])


def matching(tiles):
    """The squares of four Wang tiles whose inner edges agree."""
    right, top, left, bottom = np.transpose(tiles)
    return [
        (a, b, c, d)
        for a, b, c, d in product(range(len(tiles)), repeat=4)
        if right[a] == left[b]
        and right[c] == left[d]
        and top[a] == bottom[c]
        and top[b] == bottom[d]
    ]


@pytest.mark.parametrize("periodic", [False, True])
def test_wang_tiles_fill_a_patch_and_a_cell_only_if_they_can(periodic):
    # Two tiles that fit each other on all sides, in place of two of the aperiodic set.
    tiles = [(0, 0, 1, 1), (1, 1, 0, 0), *WANG_TILES[2:]] if periodic else WANG_TILES
    fills, found = tilings(jeandel_rao(), SQUARE, allowed := matching(tiles))
    assert fills
    tiled = ({*map(tuple, ordering.translates(SQUARE))} <= {*allowed} for ordering in found)
    assert any(tiled) == periodic
