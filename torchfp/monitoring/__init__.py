"""Callbacks for watching a solve: pass one as `callback=` to `solve` or `restore`."""

from torchfp.monitoring.board import TensorBoard
from torchfp.monitoring.progress import History, ProgressBar

__all__ = ["History", "ProgressBar", "TensorBoard"]
