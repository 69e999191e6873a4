"""Every code sample in the README, the docs and the public docstrings runs, and no link is broken.

A fence's language says what happens to it:

``python``
    Runs. A page's blocks share one namespace and one scratch folder.
``sh``
    Each ``ce-groundstate`` command runs there too, in page order. The only others allowed are
    ``pip install`` and ``pytest``, which test_install.py and .ci/run cover.
``bash``
    Cannot run in a test, because it needs a cluster, the reader's own files or a long time.
``text``, ``json``, ``math``, ``bibtex``
    Is not code.
"""

import doctest
import re
import shlex

import matplotlib.pyplot as plt
import pytest

import ce_groundstate as cg
from ce_groundstate.cli import main
from tests.reference import REPOSITORY, skip_without_peers

PAGES = [REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").glob("*.md"))]
LANGUAGES = ("python", "sh", "bash", "text", "json", "math", "bibtex")
FENCE = re.compile(r"([ \t>]*)(```+|~~~+)(.*)")


def fences(text):
    """The language, the first line's number and the content of each fenced block."""
    lines = enumerate(text.splitlines(), start=1)
    for number, line in lines:
        if match := FENCE.fullmatch(line):
            indent, mark, language = match.groups()
            assert language in LANGUAGES, f"line {number}: label the fence as one of {LANGUAGES}"
            content = []
            for _, inner in lines:
                if inner[len(indent) :].strip() == mark:
                    break
                content.append(inner[len(indent) :])
            else:
                raise AssertionError(f"line {number}: the fence is not closed")
            yield language, number + 1, "\n".join(content)


def commands(script):
    """The arguments of each ce-groundstate command."""
    for command in re.split(r"\n|&&", script.replace("\\\n", " ")):
        words = shlex.split(command, comments=True)
        if words[:1] == ["ce-groundstate"]:
            yield words[1:]
        elif words and words[0] != "pytest" and words[:2] != ["pip", "install"]:
            raise AssertionError(f"No test runs {command!r}. Put it in a bash fence.")


def status(arguments):
    try:
        return main(arguments)
    except SystemExit as stop:  # --help and --version
        return stop.code


def run(text, name):
    namespace = {"__name__": "__main__"}
    for language, number, content in list(fences(text)):
        if language == "python":
            exec(compile("\n" * (number - 1) + content, name, "exec"), namespace)
        elif language == "sh":
            for arguments in commands(content):
                assert status(arguments) == 0, f"{name}, line {number}: {shlex.join(arguments)}"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    text = page.read_text("utf-8")
    skip_without_peers(" ".join(code for kind, _, code in fences(text) if kind == "python"))
    run(text, str(page))


def test_every_public_name_is_listed():
    page = (REPOSITORY / "docs" / "api.md").read_text("utf-8")
    assert not [name for name in cg.__all__ if f"`{name}`" not in page]


def test_every_command_and_option_is_listed(capsys):
    page = (REPOSITORY / "docs" / "cli.md").read_text("utf-8")
    assert status(["--help"]) == 0
    names = re.findall(r"^ {4}([a-z]+) ", capsys.readouterr().out, re.MULTILINE)
    assert "hull" in names and not [name for name in names if f"| `{name} " not in page]

    assert all(status([name, "--help"]) == 0 for name in names)
    option = re.compile(r"--[a-z]+(?:-[a-z]+)*")
    assert set(option.findall(capsys.readouterr().out)) - set(option.findall(page)) == {"--help"}


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere():
    """The site's build checks most of them too, but GitHub shows these files as they are."""
    broken = []
    for page in {*PAGES, *REPOSITORY.glob("*.md"), *REPOSITORY.glob("tutorials/*.*")}:
        links = re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8"))
        for path, anchor in links:
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert not broken


def test_the_readme_lists_every_page():
    table = (REPOSITORY / "README.md").read_text("utf-8").split("## Documentation")[1]
    assert not [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in table]


def test_the_architecture_is_that_of_the_package():
    package = REPOSITORY / "ce_groundstate"
    page = (REPOSITORY / "docs" / "architecture.md").read_text("utf-8")
    figure = (REPOSITORY / "docs" / "images" / "layers.svg").read_text("utf-8")
    folders = {path.parent.name for path in package.glob("*/__init__.py")}
    assert folders <= set(re.findall(r"^\| `(\w+)/`", page, re.MULTILINE))
    assert folders <= set(re.findall(r">(\w+)/<", figure))

    paths = re.findall(r"`([\w/]+(?:/|\.py))`", page)
    assert not [p for p in paths if not (any(package.rglob(p)) or (REPOSITORY / p).exists())]


DOCSTRINGS = [
    test
    for name, thing in [("ce_groundstate", cg), *((n, getattr(cg, n)) for n in cg.__all__)]
    for test in doctest.DocTestFinder(recurse=thing is not cg).find(thing, name)
    if test.examples
]


@pytest.mark.parametrize("docstring", DOCSTRINGS, ids=lambda test: test.name)
def test_docstring(docstring):
    assert not doctest.DocTestRunner().run(docstring).failed


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("```\nx = 1\n```", "label the fence"),
        ("~~~py\nx = 1\n~~~", "label the fence"),
        ("```python\nx = 1", "not closed"),
        ("1. Then:\n   ```python\n   assert False, 'ran'\n   ```", "ran"),
        ("```sh\npython fit.py\n```", "No test runs"),
        ("```sh\npip install . && ce-groundstate verify \\\n  nothing\n```", "verify nothing"),
    ],
)
def test_no_sample_is_passed_over(text, message):
    with pytest.raises(AssertionError, match=message):
        run(text, "page.md")
