import ast
import graphlib
from pathlib import Path

import torch_dpe as dpe

PACKAGE = Path(dpe.__file__).parent
# Each may import only those after it.
LAYERS = [
    "__main__",
    "cli",
    "training",
    "estimation",
    "inference",
    "report",
    "nuisances",
    "model",
    "problem",
    "networks",
    "envs",
    "policies",
    "formulas",
    "runtime",
    "loading",
    "checks",
    "data",
    "io",
    "settings",
    "errors",
]


def imports():
    """What each module imports from the package: at its top, inside functions, or only for the type checker."""
    files = {file.relative_to(PACKAGE).with_suffix("").parts: file for file in PACKAGE.rglob("*.py")}
    graph = {module: set() for module in files if module != ("__init__",)}
    for module, found in graph.items():
        for node in ast.walk(ast.parse(files[module].read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
                for alias in node.names:
                    options = [(*source, alias.name), (*source, alias.name, "__init__"), source, (*source, "__init__")]
                    found.add(next(option for option in options if option in files))
        found.discard(("__init__",))
    return graph


def test_imports_point_one_way():
    for module, found in imports().items():
        for other in found:
            assert LAYERS.index(other[0]) >= LAYERS.index(module[0]), f"{module} imports {other}"


def test_no_modules_import_each_other_in_a_circle():
    graph = imports()
    assert ("io", "tables", "new_rows") in graph["io", "encoding"]  # which is imported inside a function
    graphlib.TopologicalSorter(graph).prepare()


def test_every_public_name_resolves_and_is_in_the_reference():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    for name in dpe.__all__:
        assert callable(getattr(dpe, name)) and f"`{name}" in page
