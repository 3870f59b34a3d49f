"""The layers of docs/architecture.md. Function-level and type-only imports count."""

import ast
import graphlib
from collections import Counter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "cplm_py"
#: From the bottom up. The modules named ``_*.py`` are under them all.
LAYERS = [
    ("distributions", "io"),
    ("families", "formula", "report"),
    ("engines",),
    ("rows",),
    ("streams",),
    ("fitting",),
    ("inference",),
    ("results",),
    ("models", "tools"),
    ("generics", "estimator", "command"),
    ("__main__",),
]
HEIGHTS = {name: i for i, layer in enumerate(LAYERS) for name in layer}
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner.removeprefix("cplm_py.") in TREES else node.module


IMPORTS = {
    module: {x.removeprefix("cplm_py.") for x in imported(tree) if x.startswith("cplm_py.")}
    for module, tree in TREES.items()
}


def height(module):
    folder = module.split(".")[0]
    return -1 if folder.startswith("_") and folder != "__main__" else HEIGHTS[folder]


def allowed(module, target):
    own = module.split(".")
    other = target.split(".")
    if own[0] == other[0] == "models":
        return own[1] == other[1] or (own[1], other[1]) == ("bayes", "tweedie")
    if own[0] == other[0] == "engines" and len(other) > 2:
        return own[1] == other[1]  # only a subfolder's own files import it
    return own[0] == other[0] or height(target) < max(height(module), 0)


def test_imports_go_only_down():
    upward = [(a, b) for a, targets in IMPORTS.items() for b in targets if not allowed(a, b)]
    assert not upward


def test_imports_have_no_circle():
    assert set(TREES) <= set(graphlib.TopologicalSorter(IMPORTS).static_order())


@pytest.mark.parametrize("folder", ["distributions", "families", "engines"])
def test_the_numerical_layers_know_no_tables(folder):
    for module, tree in TREES.items():
        if module.startswith(f"{folder}."):
            barred = ("pandas", "cplm_py.formula", "cplm_py.io")
            assert not [x for x in imported(tree) if x.startswith(barred)], module


def test_no_folder_is_crowded():
    assert max(Counter(module.rpartition(".")[0] for module in TREES).values()) <= 30


def test_no_module_reads_a_private_member_of_another_modules_object():
    known = {"_model", "_replace", "_asdict", "_make", "_getframe", "_meta", "_slots"}
    known |= {"_cache", "_data", "_lbllist"}  # numba's, Dask's and pandas'
    strays = []
    for module, tree in TREES.items():
        nodes = list(ast.walk(tree))
        own = {x.name for x in nodes if isinstance(x, ast.FunctionDef)}
        own |= {
            x.target.id for x in nodes if isinstance(x, ast.AnnAssign) and hasattr(x.target, "id")
        }
        for node in nodes:
            if isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[:2] != "__":
                inside = ast.unparse(node.value) in ("self", "cls", "super()")
                if not inside and node.attr not in known | own:
                    strays.append(f"{module}: {ast.unparse(node)}")
    assert not strays
