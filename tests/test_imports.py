"""Imports run one way, so that the checker depends on nothing that searches."""

import ast
from pathlib import Path

import ce_groundstate

ROOT = Path(ce_groundstate.__file__).parent

SHARED = {"exceptions", "checks", "budget", "pickling"}
FOR_RESULTS = {"model", "proof", "crystal", "building", "adapters", "fitting"}
MAY_IMPORT = {  # each row may also import `SHARED`, and names only rows above it
    "exceptions": set(),
    "checks": set(),
    "budget": set(),
    "pickling": set(),
    "released": set(),
    "model": set(),
    "proof": {"model"},
    "minimize": {"model"},
    "crystal": {"model"},
    "building": {"model", "crystal"},
    "disorder": {"model", "crystal", "building"},
    "adapters": {"model", "crystal", "building"},
    "fitting": {"model", "crystal", "building", "adapters"},
    "upper": {"model", "minimize"},
    "lower": {"model", "minimize", "proof"},
    "results": FOR_RESULTS,
    "solver": FOR_RESULTS | {"disorder", "minimize", "upper", "lower", "results"},
    "analysis": FOR_RESULTS | {"upper", "results", "solver"},
    "workflows": FOR_RESULTS | {"disorder", "upper", "results", "solver", "analysis"},
    "output": FOR_RESULTS | {"results", "analysis"},
    "study": FOR_RESULTS | {"minimize", "upper", "results", "solver", "analysis", "output"},
    "cli": FOR_RESULTS | {"results", "solver", "analysis", "output", "study"},
    "__init__": FOR_RESULTS | {"released", "results", "solver", "analysis", "workflows", "study"},
    "__main__": {"cli"},
}

# The methods of a model or a result may call on later layers, as may the loader of an old pickle.
UPWARD = {
    "building": {"adapters"},
    "fitting": {"results", "output"},
    "results": {"analysis", "output"},
    "released": {"adapters", "results"},
}


def sources():
    """Each file's top-level folder, its path in the package and its syntax tree."""
    for path in ROOT.rglob("*.py"):
        name = path.relative_to(ROOT)
        yield name.parts[0].removesuffix(".py"), name, ast.parse(path.read_text(encoding="utf-8"))


def imports(node, package, scope):
    """Each top-level folder imported anywhere below a node, and the scope that imports it."""
    names = []
    if isinstance(node, ast.Import):
        names = [alias.name.split(".") for alias in node.names]
    elif isinstance(node, ast.ImportFrom):
        base = package[: len(package) + 1 - node.level] if node.level else ()
        module = node.module.split(".") if node.module else []
        names = [[*base, *module, alias.name] for alias in node.names]
    elif isinstance(node, ast.ClassDef | ast.FunctionDef):
        scope += f".{node.name}"
    elif isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        scope += ".TYPE_CHECKING"
    for top, *rest in names:
        if top == ROOT.name and rest != ["__version__"]:
            yield (rest or ["__init__"])[0], scope
    for child in ast.iter_child_nodes(node):
        yield from imports(child, package, scope)


def test_the_layers_form_no_circle():
    order = list(MAY_IMPORT)
    assert all(MAY_IMPORT[layer] <= set(order[:n]) for n, layer in enumerate(order))


def test_imports_run_one_way():
    seen = set()
    for own, name, tree in sources():
        for other, scope in imports(tree, (ROOT.name, *name.parts[:-1]), own):
            seen.add((own, other))
            late = UPWARD.get(own, set()) if scope != own else set()
            assert other in {own} | SHARED | MAY_IMPORT[own] | late, f"{name} imports {other}"
    assert {other for own, other in seen if own == "proof"} == {"proof", "model"}


def test_what_follows_a_result_reads_no_private_member():
    private = [
        f"{name}: {ast.unparse(node)}"
        for own, name, tree in sources()
        if own in ("analysis", "workflows", "output", "cli")
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and node.attr.startswith("_")
        and not node.attr.startswith("__")
        and ast.unparse(node.value) not in ("self", "cls")
        and node.attr != "_actions"  # argparse's, which has no public list of a parser's options
    ]
    assert not private
