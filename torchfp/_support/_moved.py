"""The former names of modules. A pickle names each class by the module that defined it then."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_INTO_IMAGING = (
    *("files", "jobs", "jobs.api", "jobs.outcome", "noise.measured", "noise.reader"),
    *("restoration", "restoration.restore", "restoration.result"),
)
_INTO_SUPPORT = "_blocks", "_internals", "_parameters", "_precision"
_HOMES = {
    **{name: [f"imaging.{name}"] for name in _INTO_IMAGING},
    **{name: [f"_support.{name}"] for name in _INTO_SUPPORT},
    **{f"noise.{name}": ["noise"] for name in ("estimation", "models")},
    **{f"physics.{name}": ["physics"] for name in ("optics", "shake", "shake.estimate")},
    "files.models": ["storage.models"],
    "interop.models": ["interop.denoisers", "interop"],
    "priors.blind": ["imaging.noise.blind"],
    "priors.layers": ["layers"],
    "restoration.metrics": ["monitoring.metrics"],
}


class Finder:
    """For `sys.meta_path`. It imports a former name as a module that looks in the new homes."""

    def find_spec(self, name: str, *where: object) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        if package != "torchfp" or rest not in _HOMES:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        def find(name: str) -> object:
            for home in _HOMES[module.__name__.removeprefix("torchfp.")]:
                if hasattr(found := importlib.import_module(f"torchfp.{home}"), name):
                    return getattr(found, name)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = find
        if (name := module.__name__.removeprefix("torchfp.")) in _INTO_SUPPORT:  # moved whole
            sys.modules[module.__name__] = importlib.import_module(f"torchfp._support.{name}")
