import ast
import graphlib
from pathlib import Path

import torch_dpe as dpe

PACKAGE = Path(dpe.__file__).parent
# Each may import only those after it.
LAYERS = [
    "__main__",
    "cli",
    "report",
    "training",
    "estimation",
    "inference",
    "nuisances",
    "model",
    "problem",
    "networks",
    "envs",
    "policies",
    "calibration",
    "scores",
    "kernels",
    "workers",
    "cores",
    "forks",
    "devices",
    "data",
    "keywords",
    "budgets",
    "thresholds",
    "errors",
]
# A result's `to_html` and `plot` hand it up to the report, which is imported only when they are called.
UPWARD = {("inference", "report")}


def test_imports_point_one_way():
    for file in PACKAGE.rglob("*.py"):
        parts = file.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module and parts != ("__init__",):
                layer = node.module.partition(".")[0]
                deferred = (parts[0], layer) in UPWARD and node.col_offset > 0
                assert deferred or LAYERS.index(layer) >= LAYERS.index(parts[0]), f"{file}: {node.module}"


def test_no_modules_import_each_other_in_a_circle():
    graph = {}
    for file in PACKAGE.rglob("*.py"):
        parts = file.relative_to(PACKAGE).with_suffix("").parts
        nodes = [node for node in ast.parse(file.read_text("utf-8")).body if isinstance(node, ast.ImportFrom)]
        graph[parts] = [
            (*parts[: -node.level], *(node.module or alias.name).split("."))
            for node in nodes
            for alias in node.names
            if node.level
        ]
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index(("nuisances", "learner")) < order.index(("estimation", "evaluate"))


def test_every_public_name_resolves_and_is_in_the_reference():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    for name in dpe.__all__:
        assert callable(getattr(dpe, name)) and f"`{name}" in page
