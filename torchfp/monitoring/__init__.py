"""`watch` for a training loop, callbacks for one solve, and `compare` for several solvers."""

from torchfp.monitoring.board import TensorBoard
from torchfp.monitoring.comparison import Comparison, compare
from torchfp.monitoring.progress import History, ProgressBar
from torchfp.monitoring.watching import watch

__all__ = ["Comparison", "History", "ProgressBar", "TensorBoard", "compare", "watch"]
