"""Data travel one way through the package."""

import ast
import graphlib
from pathlib import Path

import panelcount as pcm

ROOT = Path(pcm.__file__).parent


def imports():
    found = {}
    for path in ROOT.rglob("*.py"):
        names = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        if path.name != "__init__.py":
            found[".".join(path.relative_to(ROOT.parent).with_suffix("").parts)] = names
    return found


def test_there_are_no_import_cycles():
    order = list(graphlib.TopologicalSorter(imports()).static_order())
    assert order.index("panelcount.numerics.solver") < order.index("panelcount.models.gee.model")


def test_lower_layers_know_nothing_of_higher_ones():
    above = ("panelcount.models", "panelcount.results")
    barred = {
        "numerics": ("pandas", "patsy", "panelcount.data", "panelcount.formula", *above),
        "inference": ("pandas", "patsy", "panelcount.formula", *above),
        "data": ("panelcount.formula", *above),
        "formula": above,
        "results": ("panelcount.models",),
    }
    for module, names in imports().items():
        layer = barred.get(module.split(".")[1], ())
        assert not [name for name in names if name.startswith(layer)], module
