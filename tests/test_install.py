"""The package as a new user gets it: built, and installed with its core dependencies alone."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.reference import REPOSITORY

pytestmark = pytest.mark.install


class Environment:
    """A virtual environment outside the checkout, with its own cache."""

    def __init__(self, folder):
        self.folder, self.cache = folder, folder / "cache"
        subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True, timeout=300)
        self.variables = os.environ.copy()
        for name in ("PYTHONPATH", "NUMBA_CACHE_DIR"):
            self.variables.pop(name, None)

    def run(self, program, *arguments, status=0):
        # pip keeps the usual cache, so that nothing is downloaded twice.
        cache = {} if program == "pip" else {"XDG_CACHE_HOME": str(self.cache)}
        done = subprocess.run(
            [self.folder / "venv" / "bin" / program, *arguments],
            cwd=self.folder,
            env=self.variables | cache,
            capture_output=True,
            text=True,
            timeout=900,
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    return Environment(tmp_path_factory.mktemp("install"))


@pytest.fixture(scope="module", params=["wheel", "git"])
def installed(request, environment):
    """The wheel is of the working tree, and the git URL gives the last commit."""
    source = f"git+{REPOSITORY.as_uri()}"
    if request.param == "wheel":
        copy = environment.folder / "source"  # building leaves files in the tree
        litter = shutil.ignore_patterns(".*", "__pycache__", "build", "*.egg-info")
        shutil.copytree(REPOSITORY, copy, ignore=litter)
        environment.run("pip", "wheel", "--no-deps", "--wheel-dir", "wheels", copy)
        (source,) = environment.folder.glob("wheels/ce_groundstate-*-py3-none-any.whl")
    environment.run("pip", "install", source)
    where = environment.run("python", "-c", "import ce_groundstate as cg; print(cg.__file__)")
    package = Path(where.stdout.strip()).parent
    assert package.is_relative_to(environment.folder / "venv")

    # Permissions do not bind root. A file in the way of numba's folder stops anyone's writes.
    for folder in [path.parent / "__pycache__" for path in package.rglob("__init__.py")]:
        shutil.rmtree(folder, ignore_errors=True)
        folder.touch()
    yield environment
    environment.run("pip", "uninstall", "--yes", "ce-groundstate")
    shutil.rmtree(package, ignore_errors=True)


def test_the_main_job_runs_from_a_read_only_package(installed, tmp_path):
    done = installed.run("ce-groundstate", "hull", "example:naxnio2", "-o", tmp_path)
    result = json.loads((tmp_path / "result.json").read_text())
    assert result["proven"] and len(result["states"]) == 16 and not done.stderr
    assert len(list(tmp_path.glob("*.cif"))) == 16 and (tmp_path / "hull.png").exists()
    assert "Proven: no ordering" in installed.run("ce-groundstate", "verify", tmp_path).stdout
    assert list(installed.cache.rglob("*.nbi")) or sys.platform != "linux"


def test_the_training_set_is_installed(installed):
    script = "import ce_groundstate as cg; print(len(cg.example_training()))"
    assert installed.run("python", "-c", script).stdout.strip() == "400"


@pytest.mark.parametrize("line", ["-c|import ce_groundstate", "-m|ce_groundstate|--help"])
def test_starting_loads_nothing_slow(installed, line):
    imports = installed.run("python", "-X", "importtime", *line.split("|")).stderr
    assert "ce_groundstate" in imports and "numba" not in imports and "pymatgen" not in imports


def test_a_missing_extra_is_named(installed):
    packages = json.loads(installed.run("pip", "list", "--format", "json").stdout)
    assert not {"icet", "smol", "clease", "dask", "distributed"} & {
        p["name"].lower() for p in packages
    }
    for extra, arguments in {
        "icet": [REPOSITORY / "data" / "naxnio2" / "naxnio2.ce"],
        "dask": ["example:naxnio2", "--scheduler", "unused"],
    }.items():
        error = installed.run("ce-groundstate", "hull", *arguments, status=2).stderr
        assert f"ce-groundstate[{extra}]" in error and error.count("\n") == 1
