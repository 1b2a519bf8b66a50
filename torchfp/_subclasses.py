"""Telling our classes, whose code the proofs are about, from a user's subclasses of them."""


def is_ours(kind: type) -> bool:
    return kind.__module__.startswith("torchfp.")


def definer(kind: type, name: str) -> type:
    """The class from which `kind` has its attribute `name`."""
    return next(base for base in kind.__mro__ if name in base.__dict__)


def overridden(kind: type) -> list[str]:
    """The methods of our classes that `kind` has replaced."""
    names = {
        name
        for base in kind.__mro__
        if is_ours(base)
        for name, value in vars(base).items()
        if hasattr(value, "__get__") and not name.startswith("__") and name != "extra_repr"
    }
    return sorted(name for name in names if not is_ours(definer(kind, name)))
