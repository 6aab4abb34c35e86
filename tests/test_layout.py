"""Imports run one way between the package's folders."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "torch_conrap"
# Each imports only from those before it.
LAYERS = [
    *("forks", "errors", "pytorch_state", "graph", "terms", "problem", "formulas", "methods", "backends"),
    *(
        "coupled",
        "whole",
        "tables",
        "integration",
        "distributed",
        "frontend",
        "functional",
        "attention",
        "nn",
        "moved",
        "__init__",
    ),
]
# Who alone may import a library.
OWNERS = {"numba": "backends/cpu", "llvmlite": "backends/cpu", "triton": "backends/triton", "transformers": "attention"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_earlier_ones(layer):
    paths = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]
    assert paths
    for path in paths:
        for name in imports(path):
            library, _, rest = name.partition(".")
            if library == "torch_conrap":
                assert LAYERS.index(rest.partition(".")[0]) <= LAYERS.index(layer), f"{path} imports {name}"
            assert path.is_relative_to(PACKAGE / OWNERS.get(library, "")), f"{path} imports {name}"


def test_every_module_and_folder_is_a_layer():
    assert {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")} == set(LAYERS)
