"""Under torchrun: two processes reach the weights of one, with DDP, FSDP and Lightning."""

import copy

import lightning
import torch
import torch.distributed as dist
from torch.distributed.fsdp import fully_shard

import torchfp as fp

BLUR = fp.physics.Blur(fp.physics.gaussian_kernel(0.7))


def models():
    conv = fp.spectral_norm(torch.nn.Conv2d(1, 1, 3, padding=1), 0.8)
    yield fp.networks.HalfQuadratic(fp.operators.AveragedNetwork(conv), tol=1e-6), BLUR
    yield (
        fp.networks.ADMM(fp.networks.ProvedDenoiser(), tied=False, mode="unrolled", max_iter=2),
        BLUR,
    )
    yield fp.load("guided-gray").train(), 0.1


def trained(model, second, batches):
    optimiser = torch.optim.SGD(model.parameters(), 0.1)
    for y, x in batches:
        optimiser.zero_grad()
        (model(y, second) - x).square().mean().backward()
        optimiser.step()
    return model


class Lit(lightning.LightningModule):
    def __init__(self, model, second):
        super().__init__()
        self.model, self.second = model, [second]

    def training_step(self, batch):
        return (self.model(batch[0], *self.second) - batch[1]).square().mean()

    validation_step = training_step

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def in_lightning(model, second, batches):
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    trainer = lightning.Trainer(accelerator="cpu", devices=2, strategy="ddp", max_epochs=1, **quiet)
    trainer.fit(Lit(model, second), iter(batches))
    trainer.validate(Lit(model, second), iter(batches), verbose=False)  # in inference mode
    return model


if __name__ == "__main__":
    dist.init_process_group("gloo")
    torch.manual_seed(0)
    whole, rank = torch.rand(2, 2, 2, 1, 16, 16), dist.get_rank()
    own, mesh = (
        [tuple(batch) for batch in whole[:, :, rank : rank + 1]],
        dist.init_device_mesh("cpu", (2,)),
    )
    for model, second in models():
        wanted = list(trained(copy.deepcopy(model), second, whole).parameters())
        found = [
            trained(torch.nn.parallel.DistributedDataParallel(copy.deepcopy(model)), second, own),
            trained(fully_shard(copy.deepcopy(model), mesh=mesh), second, own),
            in_lightning(copy.deepcopy(model), second, own),
        ]
        assert not all(map(torch.equal, wanted, model.parameters()))
        for each in found:
            weights = [
                w.full_tensor() if hasattr(w, "full_tensor") else w for w in each.parameters()
            ]
            torch.testing.assert_close(weights, wanted, atol=1e-5, rtol=1e-4)
    dist.destroy_process_group()
