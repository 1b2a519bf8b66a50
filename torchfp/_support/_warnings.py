"""Warnings that point at the caller's own line."""

import inspect
import warnings


def warn(text: str, category: type[Warning] = UserWarning) -> None:
    """Attributed to the first frame outside torchfp and torch, however deep the call is."""
    frame, level = inspect.currentframe(), 1
    while (
        frame
        and frame.f_back
        and frame.f_globals.get("__name__", "").split(".")[0] in ("torchfp", "torch")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)
