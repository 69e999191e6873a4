"""The manual as a site. From the top of a checkout: sphinx-build -W -c docs . build/html

The whole checkout is the source, so that links between pages work both here and on GitHub. What
GitHub could not show, the menu and the docstrings, is added to the pages as they are read.
"""

import shutil
from pathlib import Path

import ce_groundstate as cg

project = "ce-groundstate"
release = cg.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "tutorials/*.md", "tutorials/*.ipynb", "data/*/*.md"]

# The build fails for a page that is missing here.
MENU = {
    "Start": ["docs/start", "tutorials/README"],
    "Get a model": ["docs/fitting", "docs/formats", "docs/models"],
    "Compute": ["docs/study"],
    "Search": ["docs/search", "docs/cathodes", "docs/order", "docs/long-runs"],
    "Use the answer": ["docs/results", "docs/ensembles", "docs/certificate"],
    "Reference": ["docs/api", "docs/cli", "docs/limits", "docs/benchmarks", "docs/method"],
    "The project": ["docs/architecture", "CONTRIBUTING", "CHANGELOG"],
}

nb_execution_mode = "off"  # the notebooks are saved with their outputs
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

default_role = "py:obj"  # `name` in a docstring links to that name, if it is in the reference
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False

# Most fields of these results are in a base class, which users never need to import.
SHARED = "results.result.Certified"
PARTS = sorted(set(cg._HOMES) - set(cg.__all__))


def directive(name: str, *lines: str) -> str:
    """A MyST directive, to be added to the end of a page."""
    return "\n".join(["", f"```{{{name}}}", *lines, "```", ""])


def menu() -> str:
    """The sections of `MENU`."""
    return "".join(
        directive("toctree", ":hidden:", f":caption: {caption}", "", *pages)
        for caption, pages in MENU.items()
    )


def docstrings(name: str) -> str:
    """The reference for one public name."""
    if name.islower():
        return directive("eval-rst", f".. autofunction:: ce_groundstate.{name}")
    # Users make only these themselves, so no other constructor is shown.
    signature = "" if name.endswith(("Transformation", "Study")) else "()"
    lines = [f".. autoclass:: ce_groundstate.{name}{signature}", "   :members:"]
    if name in ("Hull", "GroundState", "Ranking"):
        lines.append("   :show-inheritance:")
    return directive("eval-rst", *lines, "   :exclude-members: as_dict, from_dict")


def reference() -> str:
    """The docstrings of all public names."""
    sections = {
        "Functions": [name for name in cg.__all__ if name.islower()],
        "Classes": [name for name in cg.__all__ if not name.islower()],
        "What a hull, a ground state and a ranking share": [SHARED],
        "Parts of a result": PARTS,
    }
    return "".join(
        f"\n## {title}\n" + "".join(map(docstrings, names)) for title, names in sections.items()
    )


def complete_page(app, name, source):
    if name == "README":
        source[0] += menu()
    elif name == "tutorials/README":
        source[0] += directive("toctree", ":hidden:", ":glob:", "", "*", "../data/*/*")
    elif name == "docs/api":
        source[0] += reference()


def add_index(app, error):
    if error is None and app.builder.format == "html":
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", complete_page)
    app.connect("build-finished", add_index)
