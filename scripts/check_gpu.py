"""Run the GPU tests and the benchmarks on CUDA, and print one table to send with a report.

It needs `pip install -e ".[dev,benchmarks]"`.
"""

import argparse
import re
import subprocess
import sys
from pathlib import Path

import torch

ROOT = Path(__file__).parents[1]
BENCHMARKS = ("speed", "tv", "learned", "training")
TIMED = re.compile(r"^  (.+?) +([\d.]+) ms +([\d.]+×)$", re.MULTILINE)


def run(*words: str) -> tuple[bool, str]:
    """Whether Python succeeded with these arguments, and what it printed."""
    print("running", *words, file=sys.stderr)
    done = subprocess.run([sys.executable, *words], cwd=ROOT, capture_output=True, text=True)
    return done.returncode == 0, done.stdout + (done.stderr if done.returncode else "")


def rows(name: str, passed: bool, output: str) -> list[str]:
    """One for each timing, or else the last line that was printed."""
    found = [
        f"| {name} | {work} | {ms} ms | {ratio} |" for work, ms, ratio in TIMED.findall(output)
    ]
    last = output.strip().rpartition("\n")[2]
    return (
        found
        if found and passed
        else [f"| {name} | {last} | | {'passed' if passed else 'FAILED'} |"]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="cpu tries this script without a GPU")
    device = parser.parse_args().device
    if device == "cuda" and not torch.cuda.is_available():
        raise SystemExit(f"torch {torch.__version__} finds no CUDA device")
    results = {"tests": run("-m", "pytest", "-q", "-m", "gpu")}
    for name in BENCHMARKS:
        results[name] = run(f"scripts/benchmarks/{name}.py", "--device", device)
    print(
        f"torch {torch.__version__}, {torch.cuda.get_device_name() if device == 'cuda' else device}"
    )
    print("\n| check | work | time | against the first of its group |\n|---|---|---|---|")
    for name, result in results.items():
        print(*rows(name, *result), sep="\n")
    raise SystemExit(not all(passed for passed, _ in results.values()))
