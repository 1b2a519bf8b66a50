"""Run the GPU tests and the benchmarks on CUDA, and print one table to send with a report.

It runs from a checkout, with the library's own packages and pytest, in under eight minutes.
A benchmark that needs another package is skipped, and named with that package.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

ROOT = Path(__file__).resolve().parents[1]
SECONDS = 450
BENCHMARKS = (
    "solver.py",
    "training.py",
    "constraint.py",
    "speed.py denoising deblurring",
    "tv.py",
    "learned.py",
    "scanners.py",
)
TIMED = re.compile(r"^  (.+?) +([\d.]+) ms +([\d.]+×)$", re.MULTILINE)
MISSING = re.compile(r"^ModuleNotFoundError: No module named '(?!torchfp)(\w+)", re.MULTILINE)


def run(words: list[str], seconds: float) -> tuple[str, str]:
    """How Python ended with these arguments, and what it printed."""
    print("running", *words, file=sys.stderr)
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": path, "PYTHONUTF8": "1", "PYTHONUNBUFFERED": "1"}
    with tempfile.TemporaryFile("w+", encoding="utf-8") as log:  # a worker would hold a pipe open
        options = {"cwd": ROOT, "env": environment, "stdout": log, "stderr": log}
        try:
            code = subprocess.run([sys.executable, *words], timeout=seconds, **options).returncode
            verdict = "FAILED" if code else "passed"
        except subprocess.TimeoutExpired:
            verdict = f"stopped after {seconds:.0f} s"
        log.seek(0)
        output = log.read()
    if verdict == "FAILED" and (missing := MISSING.search(output)):
        verdict = f"skipped: needs {missing[1]}"
    if verdict == "FAILED":
        print(output, file=sys.stderr)
    return verdict, output


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="cpu tries this script without a GPU")
    device, deadline = parser.parse_args().device, time.monotonic() + SECONDS
    if device != "cpu" and not torch.cuda.is_available():
        raise SystemExit(f"torch {torch.__version__} finds no CUDA device")
    tests = ["-m", "pytest", "-q", "-o", "addopts=", "tests/test_gpu.py", f"--device={device}"]
    results = {"tests": run(tests, SECONDS * 2 / 3)}
    for index, name in enumerate(BENCHMARKS):
        # The slow ones come first, so each may take twice its even share of what is left.
        share = (deadline - time.monotonic()) * min(1, 2 / (len(BENCHMARKS) - index))
        results[name] = run([*f"scripts/benchmarks/{name}".split(), "--device", device], share)
    card = device if device == "cpu" else torch.cuda.get_device_name(device)
    print(f"torch {torch.__version__}, {card}")
    print("\n| check | work | time | against the first of its group |\n|---|---|---|---|")
    for name, (verdict, output) in results.items():
        for work, ms, ratio in TIMED.findall(output):
            print(f"| {name} | {work} | {ms} ms | {ratio} |")
        summary = output.strip().rpartition("\n")[2] if name == "tests" else ""
        print(f"| {name} | {summary} | | {verdict} |")
    verdicts = [verdict for verdict, _ in results.values()]
    raise SystemExit(verdicts[0] != "passed" or "FAILED" in verdicts)
