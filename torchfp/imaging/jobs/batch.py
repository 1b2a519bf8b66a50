"""A run over many files, in which a bad one costs only itself."""

import contextlib
import os
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch.distributed.rendezvous import rendezvous

from torchfp.imaging.files import images
from torchfp.imaging.jobs.destinations import Input, Outputs
from torchfp.imaging.jobs.file import restore_one
from torchfp.imaging.jobs.job import Job
from torchfp.imaging.jobs.outcome import RestoredFile
from torchfp.imaging.jobs.planes import Watchers
from torchfp.imaging.memory import is_out_of_memory
from torchfp.iteration.solution import ConvergenceWarning


@dataclass(frozen=True, kw_only=True)
class Attempt:
    """Either `restored` with its `warnings`, or the `error` that names the file."""

    restored: RestoredFile | None = None
    warnings: list[str] = field(default_factory=list)
    error: str | None = None


def attempt(job: Job, source: Input, outputs: Outputs, watchers: Watchers) -> Attempt:
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        try:
            restored = restore_one(job, source, outputs, watchers)
        except (OSError, ValueError) as error:
            return Attempt(error=str(error))
        except Exception as error:
            if is_out_of_memory(error):
                return Attempt(
                    error=f"{source}: out of memory; use --device cpu, or split the image"
                )
            return Attempt(error=f"{source}: unexpected {type(error).__name__}: {error}")
    texts = dict.fromkeys(str(warning.message) for warning in raised)
    advice = 'give the physics boundary="open"', "use --boundary open"
    said = [text.replace(*advice) for text in texts]
    if not restored.converged:
        said.append("did not converge; its last iterate was written; raise --max-iter or --tol")
    return Attempt(restored=restored, warnings=said)


def check_request(job: Job, source: Input, outputs: Outputs) -> None:
    """Refuse on the first file what would fail on all. Inpainting needs a mask, NaN or NoData."""
    if outputs.kernel is not None and job.kernels is None:
        raise ValueError("--save-kernel needs --kernel, or --task deblur")
    if job.task != "inpaint" or job.missing is not None:
        return
    try:
        picture, metadata = images.read_first(source.path, array=job.array)
    except (OSError, ValueError):
        return  # it is named when its turn comes
    if picture.pixels.dtype.kind != "f" and metadata.no_data is None:
        raise ValueError("inpainting needs --mask, whose nonzero pixels are the ones to fill")


@contextlib.contextmanager
def leaving_together() -> Iterator[None]:
    """Under torchrun, wait for the other processes. It would end them all at one's exit code."""
    if "TORCHELASTIC_RUN_ID" not in os.environ or os.environ.get("WORLD_SIZE", "1") == "1":
        yield
        return
    store, _, processes = next(rendezvous("env://"))
    try:
        yield
    except Exception:
        _wait(store, processes)
        raise
    _wait(store, processes)


def _wait(store: Any, processes: int) -> None:
    # The store may be the first process's own, and is then gone once that has left.
    with contextlib.suppress(torch.distributed.DistError):
        store.add("finished", 1)
        while store.add("finished", 0) < processes:
            time.sleep(0.2)
