"""Interleaved timing."""

import ctypes
import platform
import statistics
import time
from collections.abc import Callable
from typing import Any

import torch


def medians(runs: dict[str, Callable[[], Any]], repeats: int) -> dict[str, float]:
    """Median seconds. The runs take turns, so that drift in the machine hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(repeats + 1):
        for name, run in runs.items():
            start = time.perf_counter()
            run()
            if torch.cuda.is_available():
                torch.cuda.synchronize()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(taken[1:]) for name, taken in times.items()}


def report(times: dict[str, float]) -> None:
    """Print each time with its ratio to the first."""
    for name, seconds in times.items():
        print(f"  {name:<84} {1e3 * seconds:9.1f} ms {seconds / next(iter(times.values())):7.2f}×")


def keep_freed_memory() -> None:
    """Or glibc returns large maps to the system, and a peer's time hangs on what ran before it."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        for option in (trim_threshold, mmap_threshold):
            ctypes.CDLL(None).mallopt(option, 1 << 30)
