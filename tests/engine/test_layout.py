"""The engine's imports only point down."""

import ast
import importlib.util
from pathlib import Path

import pytest

from polargmm_scipion import engine

ROOT = Path(engine.__file__).parent
#: From the top down. A module may import from its own stage and from those below.
STAGES = [
    {"__init__", "pipeline", "diameter", "summary", "monitor", "reconstruction"},
    {"selection"},
    {"averaging"},
    {"models"},
    {"preparation"},
    {"shapes"},
    {"operators"},
    {"parallel"},
    {"inputs", "results", "runtime", "ctf"},
]
LEVELS = {name: level for level, names in enumerate(STAGES) for name in names}


def imports(path):
    package = ".".join([engine.__name__, *path.parent.parts])
    for node in ast.walk(ast.parse((ROOT / path).read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("path", sorted(p.relative_to(ROOT) for p in ROOT.rglob("*.py")), ids=str)
def test_imports_only_point_down(path):
    level, compiled = LEVELS[Path(path.parts[0]).stem], "kernels" in path.parts
    for name in imports(path):
        assert compiled or name[0] not in ("numba", "llvmlite")
        if name[0] == "polargmm_scipion":
            assert name[1] == "errors" or (name[1] == "engine" and LEVELS[name[2]] >= level), name
            assert "kernels" in name or not compiled, "the cache would miss a change to it"
