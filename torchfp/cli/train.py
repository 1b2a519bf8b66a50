"""`torchfp train`."""

import argparse
import hashlib

import torch

from torchfp._support._devices import choose_device
from torchfp.cli import say
from torchfp.imaging.files.kernels import read_kernel
from torchfp.imaging.image_folder import ImageFolder
from torchfp.imaging.recipes.batches import RecipeBatches
from torchfp.imaging.recipes.recipe import read_recipe
from torchfp.imaging.recipes.trainer import RecipeTrainer
from torchfp.physics import Blur, Downsample, Physics
from torchfp.storage.models import rebuild
from torchfp.training import world
from torchfp.training.checkpoint import RECIPE_VERSION
from torchfp.training.run import CHECKPOINT, earlier_run
from torchfp.training.stream import default_workers


def _fixed_physics(kernel: torch.Tensor | None, source: ImageFolder) -> Physics | None:
    """Pairs of different sizes are an upscaling."""
    example = source.validation[0]
    scale = 1 if example.measured is None else example.clean.shape[-1] // example.measured.shape[-1]
    if scale > 1:
        return Downsample(scale, kernel, "open")
    return None if kernel is None else Blur(kernel, "open")


def _train(arguments: argparse.Namespace, processes: world.World) -> None:
    earlier = earlier_run(arguments.out, arguments.resume, processes)
    recipe = read_recipe(arguments.recipe, RECIPE_VERSION if earlier is None else earlier.version)
    if earlier is None:
        model = recipe.model.build(recipe.seed)
    else:
        model = rebuild(earlier.description, earlier.weights, arguments.out / CHECKPOINT)
    if model.channels != 3 and any("demosaic" in stage.tasks for stage in recipe.stage):
        raise ValueError("the task demosaic needs a model with channels = 3")
    kernel = (
        None
        if arguments.kernel is None
        else read_kernel(arguments.kernel, lambda text: say(f"note: {text}"))
    )
    if kernel is not None and arguments.inputs is None:
        side = min(stage.patch for stage in recipe.stage)
        if kernel.dim() > 2 or max(kernel.shape) >= side:
            raise ValueError(
                f"{arguments.kernel}: the kernel must be 2-D, and smaller than patch = {side}"
            )
    source = ImageFolder(
        arguments.data,
        model.channels,
        recipe.validation_images,
        inputs=arguments.inputs,
        turns=arguments.inputs is None or kernel is None,
        matches=True,
    )
    physics, last = _fixed_physics(kernel, source), arguments.steps or recipe.steps
    digest = None if kernel is None else hashlib.sha256(kernel.numpy().tobytes()).hexdigest()[:12]
    path = RecipeTrainer(
        model=model.train(),
        batches=RecipeBatches(
            source=source,
            schedule=recipe.lengthened(last),
            world=processes,
            fixed_physics=physics is not None,
        ),
        physics=physics,
        settings=recipe.identity() | {"kernel": digest, "paired": arguments.inputs is not None},
        out=arguments.out,
        last=last,
        stored_as=recipe.stored_as,
        workers=default_workers() if arguments.workers is None else arguments.workers,
    ).run(earlier)
    if processes.rank == 0:
        say(f"wrote {path}; see the curves with: tensorboard --logdir {arguments.out}")


def run(arguments: argparse.Namespace) -> int:
    torch.set_flush_denormal(True)  # saturated slopes leave gradients that a CPU crawls through
    try:
        with world.join(choose_device(arguments.device)) as processes:
            _train(arguments, processes)
    finally:
        torch.set_flush_denormal(False)
    return 0
