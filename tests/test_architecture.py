import ast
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
    "nuisances",
    "envs",
    "policies",
    "scores",
    "kernels",
    "workers",
    "data",
    "errors",
]


def test_imports_point_one_way():
    for file in PACKAGE.rglob("*.py"):
        parts = file.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module and parts != ("__init__",):
                assert LAYERS.index(node.module.partition(".")[0]) >= LAYERS.index(parts[0]), f"{file}: {node.module}"


def test_every_public_name_resolves_and_is_in_the_reference():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    for name in dpe.__all__:
        assert callable(getattr(dpe, name)) and f"`{name}" in page
