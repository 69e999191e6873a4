import pytest

import ce_groundstate as cg


@pytest.fixture
def order(tmp_path):
    """`order` of a CIF's text. With no time limit given, it only finds some ordering."""

    def run(text, supercell=None, time_limit=0, **options):
        (tmp_path / "a.cif").write_text(text)
        return cg.order(
            tmp_path / "a.cif", supercell=supercell, time_limit=time_limit, workers=1, **options
        )

    return run
