"""The former names of modules. A pickle names each class by the module that defined it then."""

import importlib
from importlib.machinery import ModuleSpec
from types import ModuleType

_HOMES = {
    "_blocks": ["_support._blocks"],
    "_parameters": ["_support._parameters"],
    "files": [],
    "files.models": ["storage.models"],
    "interop.models": ["interop.denoisers", "interop"],
    "jobs": [],
    "jobs.api": ["imaging.jobs.api"],
    "jobs.outcome": ["imaging.jobs.outcome"],
    "noise.estimation": ["noise"],
    "noise.measured": ["imaging.noise.measured"],
    "noise.models": ["noise"],
    "noise.reader": ["imaging.noise.reader"],
    "physics.optics": ["physics"],
    "physics.shake": [],
    "physics.shake.estimate": ["physics"],
    "priors.blind": ["imaging.noise.blind"],
    "priors.layers": ["layers"],
    "restoration": [],
    "restoration.metrics": ["monitoring.metrics"],
    "restoration.restore": ["imaging.restoration.restore"],
    "restoration.result": ["imaging.restoration.result"],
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
