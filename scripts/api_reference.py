"""Write docs/api.md from the docstrings of the public names. A test keeps the two in step."""

import inspect
import re
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch import nn

import torchfp as fp

PAGE = Path(__file__).parents[1] / "docs/api.md"
OPENING = """# API reference

`import torchfp as fp`. These names are public and stay; every other module is internal.
`python scripts/api_reference.py` makes this page from the docstrings.
"""


def arguments(item: Any) -> inspect.Signature:
    """Without annotations, `self`, or what a class only inherits from outside torchfp."""
    if inspect.isclass(item) and not getattr(item.__init__, "__module__", "").startswith("torchfp"):
        return inspect.Signature()
    found = inspect.signature(item).parameters.values()
    return inspect.Signature([p.replace(annotation=p.empty) for p in found if p.name != "self"])


def methods(item: Any) -> dict[str, Any]:
    """Those that a class documents itself. An override is described where it was introduced."""
    members = vars(item).items() if inspect.isclass(item) else ()
    return {
        name: value
        for name, value in members
        if inspect.isfunction(value) and value.__doc__ and name[0] != "_"
        if name == "forward" or name not in vars(nn.Module)
    }


def public(module: types.ModuleType = fp, prefix: str = "fp") -> Iterator[tuple[str, Any]]:
    """Each name once, under its shortest spelling, with modules after the names beside them."""
    items = [(f"{prefix}.{name}", getattr(module, name)) for name in module.__all__]
    at_top = [getattr(fp, name) for name in fp.__all__] if module is not fp else []
    at_top += [getattr(fp.layers, name) for name in fp.layers.__all__] * (module is fp.priors)
    for label, item in items:
        if not (inspect.ismodule(item) or item in at_top):
            yield label, item
    for label, item in items:
        if inspect.ismodule(item):
            yield label, item
            yield from public(item, label)


def markdown(docstring: str) -> str:
    """Lists for the Args and Attributes sections, and a code block for the example."""
    blocks = []
    for block in inspect.cleandoc(docstring).split("\n\n"):
        if block.startswith(("Args:", "Attributes:")):
            entries = re.sub(r"\n {8}", " ", block).splitlines()[1:]
            block = "\n".join(re.sub(r" {4}(.+?): ", r"- `\1`: ", e, count=1) for e in entries)
        blocks.append(f"```pycon\n{block}\n```" if block.startswith(">>>") else block)
    return "\n\n".join(blocks)


def heading(label: str, item: Any) -> str:
    return label + str(arguments(item)).replace("<factory>", "…")


def page() -> str:
    parts = [OPENING.rstrip()]
    for label, item in public():
        if inspect.ismodule(item):
            parts += [f"## {label}", markdown(item.__doc__ or "")]
            continue
        parts += [f"### {label}", f"`{heading(label, item)}`", markdown(item.__doc__)]
        for name, method in methods(item).items():
            parts.append(f"**`{heading('.' + name, method)}`** {markdown(method.__doc__)}")
    return "\n\n".join(parts) + "\n"


def undescribed() -> Iterator[str]:
    """The public arguments that their docstring neither lists nor names."""
    for label, item in public():
        if inspect.ismodule(item):
            continue
        owners = [c for c in getattr(item, "__mro__", [item]) if c.__module__.startswith("torchfp")]
        text = "\n".join(inspect.cleandoc(owner.__doc__ or "") for owner in owners)
        listed = {
            name
            for line in re.findall(r"^ {4}([\w, *]+): ", text, re.M)
            for name in line.split(", ")
        }
        for name in arguments(item).parameters:
            if name not in listed and f"`{name}`" not in text:
                yield f"{label}({name})"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
