"""A recipe's `release`: a shipped model as it was at a commit."""

import re
import subprocess
import tempfile
from pathlib import Path

from torchfp.priors.learned import SHIPPED, LearnedPrior
from torchfp.storage.models import load, shipped_folder

_BEFORE_THE_READER = "d35e963"  # the guided models have gained a reader since, and changed no more


def as_released(name: str, commit: str) -> LearnedPrior:
    if name not in SHIPPED or not re.fullmatch("[0-9a-f]{7,40}", commit):
        raise ValueError(f"a release is a shipped model at a commit's hash, got {name} at {commit}")
    if name.startswith("guided") and commit.startswith(_BEFORE_THE_READER):
        model = load(name)
        model.reader = model.blind = None
        return model
    command = ["git", "show", f"{commit}:models/{name}.safetensors"]
    try:
        stored = subprocess.check_output(
            command, cwd=shipped_folder("models"), stderr=subprocess.PIPE
        )
    except (OSError, subprocess.CalledProcessError):
        raise FileNotFoundError(
            f"{name} of commit {commit} is not shipped, and only a full clone of torchfp has it; "
            "give init the path of that model file, and leave out release"
        ) from None
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, f"{name}.safetensors")).write_bytes(stored)
        return load(path)
