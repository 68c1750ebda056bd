"""The engine's imports only point down, and each of its names means one thing."""

import ast
import importlib.util
from collections import Counter
from pathlib import Path

import pytest

from polargmm_scipion import engine

ROOT = Path(engine.__file__).parent
#: From the top down. A module may import from its own stage and from those below.
STAGES = [
    {"__init__", "jobs"},
    {"summary", "class_count"},
    {"run", "monitor", "diameter", "ab_initio"},
    {"selection", "validation"},
    {"averaging"},
    {"em", "passes", "checkpoints"},
    {"models"},
    {"schedule", "estep"},
    {"preparation"},
    {"shapes"},
    {"operators"},
    {"parallel"},
    {"inputs", "results", "runtime", "ctf", "columns"},
]
LEVELS = {name: level for level, names in enumerate(STAGES) for name in names}
PATHS = sorted(path.relative_to(ROOT) for path in ROOT.rglob("*.py"))


def parsed(path):
    return ast.parse((ROOT / path).read_text(encoding="utf-8"))


def imports(path):
    package = ".".join([engine.__name__, *path.parent.parts])
    for node in ast.walk(parsed(path)):
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("path", PATHS, ids=str)
def test_imports_only_point_down(path):
    level, compiled = LEVELS[Path(path.parts[0]).stem], "kernels" in path.parts
    for name in imports(path):
        assert compiled or name[0] not in ("numba", "llvmlite")
        if name[0] == "polargmm_scipion":
            assert name[1] == "errors" or (name[1] == "engine" and LEVELS[name[2]] >= level), name
            assert "kernels" in name or not compiled, "the cache would miss a change to it"


def test_no_imports_form_a_cycle():
    def module_of(name):
        """Return the file that the longest part of a dotted name stands for."""
        for end in range(len(name), 2, -1):
            stem = Path(*name[2:end])
            for path in (stem.with_suffix(".py"), stem / "__init__.py"):
                if path in PATHS:
                    return path
        return None

    ours = ["polargmm_scipion", "engine"]
    needs = {path: {module_of(n) for n in imports(path) if n[:2] == ours} for path in PATHS}
    assert sum(map(len, needs.values())) > len(PATHS)
    while leaves := [path for path in needs if not needs[path] & needs.keys()]:
        for path in leaves:
            del needs[path]
    assert not needs


def test_no_two_classes_or_constants_share_a_name():
    names = Counter()
    for node in (node for path in PATHS for node in parsed(path).body):
        if isinstance(node, ast.ClassDef):
            names[node.name] += 1
        for target in getattr(node, "targets", []):
            names.update(each.id for each in ast.walk(target) if isinstance(each, ast.Name))
    del names["__all__"], names["_"]
    assert names["Sample"] == names["FOLDS"] == 1
    assert [name for name, count in names.items() if count > 1] == []
