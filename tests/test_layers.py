"""Imports point one way, and the simulator shares nothing with what it judges."""

import ast
from pathlib import Path

import pytest

import vmijax

ROOT = Path(vmijax.__file__).parent
LAYERS = [
    {"_display", "_errors", "_limits", "_version", "_sources", "_threads"},
    {"_model", "simulate"},
    {"_options", "_data"},
    {"_inference"},
    {"_first_look"},
    {"_fitting"},
    {"_scan", "_parametric"},
    {"_results", "regularisers", "rotor"},
    {"_io", "plots", "polar"},
    {"_api"},
    {"_cli"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}


def imported_at_run_time(node):
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.ImportFrom) and node.module.startswith("vmijax"):
        yield from (f"{node.module}.{alias.name}".split(".")[1] for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imported_at_run_time(child)


@pytest.mark.parametrize("name", sorted(set(HEIGHT) - LAYERS[0] - LAYERS[-1]))
def test_imports_point_down(name):
    files = [*ROOT.glob(f"{name}.py"), *ROOT.glob(f"{name}/**/*.py")]
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in files]
    used = {other for tree in trees for other in imported_at_run_time(tree)} - {name}
    assert used
    assert {other for other in used if HEIGHT[other] >= HEIGHT[name]} == set()
