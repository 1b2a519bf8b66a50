"""The public names, which never change, and the direction of imports."""

import ast
import inspect
import re
import subprocess
import sys
import types
from pathlib import Path

from torch import nn

import torchfp as fp

PACKAGE = Path(fp.__file__).parent
ROWS = [
    ("_state", "_parameters", "_padding", "_adjoint"),
    ("hulls", "operators", "lipschitz"),
    ("iteration",),
    ("priors", "physics", "splitting"),
    ("imaging", "monitoring"),
    ("training",),
    ("cli", "interop", "__init__", "__main__"),
]
LEVEL = {name: level for level, row in enumerate(ROWS) for name in row}


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    return re.sub(r"<factory>", "…", str(inspect.Signature(bare)))


def public_api(module=fp, prefix="fp"):
    for name in sorted(module.__all__):
        item, label = getattr(module, name), f"{prefix}.{name}"
        if isinstance(item, types.ModuleType):
            yield from public_api(item, label)
        elif not inspect.isclass(item):
            yield label + signature(item)
        else:
            own = getattr(item.__init__, "__module__", "").startswith("torchfp")
            yield label + (signature(item) if own else "()")
            for member, value in vars(item).items():
                if inspect.isfunction(value) and member[0] != "_" and member not in vars(nn.Module):
                    yield f"{label}.{member}{signature(value)}"


def test_the_public_api_is_as_pinned():
    """Lines may be added, and may gain optional arguments. Nothing else may change."""
    assert (
        list(public_api())
        == (Path(__file__).parent / "public_api.txt").read_text("utf-8").splitlines()
    )


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_one_way_and_the_core_needs_only_torch():
    for path in PACKAGE.rglob("*.py"):
        level = LEVEL[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
        for top, *rest in imports(path):
            if top == "torchfp":
                assert LEVEL.get(rest[0], 0) <= level, (path, rest)
            elif level <= LEVEL["priors"]:
                assert top == "torch" or top in sys.stdlib_module_names, (path, top)


def test_using_the_library_loads_nothing_heavier_than_torch():
    script = (
        "import sys, torch; before = set(sys.modules); from torchfp import *;"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert set(loaded.stdout.split()) - sys.stdlib_module_names == {"torchfp"}
