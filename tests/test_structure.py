"""The public names, which never change, and the direction of imports."""

import ast
import functools
import graphlib
import inspect
import re
import subprocess
import sys
import types
from pathlib import Path

import pytest
from torch import nn

import torchfp as fp

PACKAGE = Path(fp.__file__).parent
PINNED = (Path(__file__).parent / "public_api.txt").read_text("utf-8").splitlines()
ROWS = [
    ("_support",),
    ("hulls", "operators", "lipschitz"),
    ("iteration",),
    ("physics", "splitting"),
    ("layers",),
    ("noise", "priors"),
    ("monitoring", "storage", "interop"),
    ("networks", "training"),
    ("imaging",),
    ("cli", "__init__", "__main__"),
]
LIBRARY_NEEDS = {"torch", "torchvision", "numpy", "safetensors", "tensorboard", "tqdm"}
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


def parameters(line):
    arguments = ast.parse(f"def f{line[line.index('(') :].replace('…', '...')}: pass").body[0].args
    defaults = [None] * (len(arguments.args) - len(arguments.defaults)) + arguments.defaults
    return (
        [(a.arg, d and ast.unparse(d)) for a, d in zip(arguments.args, defaults, strict=True)],
        {
            a.arg: d and ast.unparse(d)
            for a, d in zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True)
        },
    )


def test_every_public_signature_is_pinned():
    assert not set(public_api()) - set(PINNED)


@pytest.mark.parametrize("line", PINNED)
def test_every_pinned_call_still_works(line):
    """Lines are only ever added. A later signature may have more optional arguments."""
    item = functools.reduce(getattr, line[3 : line.index("(")].split("."), fp)
    if line.endswith("()") and inspect.isclass(item):
        assert not inspect.isabstract(item)
        return
    (old, old_named), (new, new_named) = parameters(line), parameters(signature(item))
    assert new[: len(old)] == old
    assert old_named.items() <= new_named.items()
    assert None not in [d for _, d in new[len(old) :]] + [
        new_named[n] for n in new_named.keys() - old_named.keys()
    ]


def imports(path):
    """Each imported name in parts, and whether it is imported as the file loads."""
    tree = ast.parse(path.read_text("utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name.split("."), node in tree.body) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = ([*node.module.split("."), alias.name] for alias in node.names)
            yield from ((name, node in tree.body) for name in names)


def test_imports_point_down_and_the_library_reaches_the_application_only_on_use():
    for path in PACKAGE.rglob("*.py"):
        package = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for (top, *rest), on_loading in imports(path):
            if top == "torchfp" and rest:
                later = rest[0] == "imaging" and not on_loading
                assert LEVEL.get(rest[0], 0) <= LEVEL[package] or later, (path, rest)
            elif LEVEL[package] < LEVEL["imaging"] and (package, top) != ("interop", "deepinv"):
                assert top in {"torchfp", *LIBRARY_NEEDS, *sys.stdlib_module_names}, (path, top)


def test_the_files_about_noise_import_each_other_in_no_circle():
    files = {
        ".".join(p.relative_to(PACKAGE.parent).with_suffix("").parts): p
        for p in PACKAGE.glob("**/noise/[a-z]*.py")
    }
    needs = {
        module: {".".join(name[:end]) for name, _ in imports(path) for end in (-1, None)}
        for module, path in files.items()
    }
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) > len(files) > 8


def test_the_layout_has_no_other_package_and_no_folder_of_one_file():
    folders = [path.parent for path in PACKAGE.rglob("*/__init__.py")]
    assert {folder.relative_to(PACKAGE).parts[0] for folder in folders} <= LEVEL.keys()
    assert not list(PACKAGE.glob("_[a-z]*.py"))
    assert all(len(list(folder.glob("*.py"))) > 2 for folder in folders)


def test_using_the_library_loads_nothing_heavier_than_torch():
    script = (
        "import sys, torch; before = set(sys.modules); from torchfp import *;"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert set(loaded.stdout.split()) - sys.stdlib_module_names == {"torchfp"}


def test_private_names_of_other_libraries_are_used_in_one_file():
    pattern = re.compile(
        r"\b(?:torch|nn|tifffile|dist|forward_ad)(?:\.\w+)*\._[a-zA-Z]|_multifile|_forward_hooks"
    )
    assert [p.name for p in PACKAGE.rglob("*.py") if pattern.search(p.read_text("utf-8"))] == [
        "_internals.py"
    ]


def test_the_library_works_with_its_own_packages_alone_and_loads_no_imaging(tmp_path):
    program = Path(__file__).with_name("library_alone.py")
    subprocess.run([sys.executable, program, *LIBRARY_NEEDS], cwd=tmp_path, check=True)


def test_names_that_load_on_first_use_are_listed_before_it():
    script = (
        "import torchfp as fp; packages = fp, fp.physics, fp.noise, fp.interop;"
        "assert all(set(package.__all__) <= set(dir(package)) for package in packages)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
