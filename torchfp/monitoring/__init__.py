"""Callbacks for watching a solve, to pass as `callback=`, and `compare` for several solvers."""

from torchfp.monitoring.board import TensorBoard
from torchfp.monitoring.comparison import Comparison, compare
from torchfp.monitoring.progress import History, ProgressBar

__all__ = ["Comparison", "History", "ProgressBar", "TensorBoard", "compare"]
