"""The figures with which the manual says where `restore` falls short."""

import argparse
import itertools
import warnings

import numpy as np
import torch
from across_time import FRAMES, SIDE, SIGMA, both_ways
from skimage import data
from torch import Tensor
from volumes import cells

import torchfp as fp
from torchfp.imaging.restoration.uncertainty.scores import calibration


def error_db(x: Tensor, truth: Tensor) -> float:
    return float(10 * (x - truth).square().mean().log10())


def spots() -> None:
    """Gaussian spots whose peak is three times the white noise, at random places of a grid."""
    noise, ground, distance = 0.03, 0.2, (torch.arange(384.0) % 12 - 6).square()
    for share, width in itertools.product((0.4, 0.02), (1.0, 0.7)):
        lit = (torch.rand(32, 32) < share).repeat_interleave(12, 0).repeat_interleave(12, 1)
        profile = lit * torch.exp(-(distance + distance[:, None]) / (2 * width**2))[None, None]
        scene, near, peaks = ground + 3 * noise * profile, profile > 0.01, profile == 1
        y = scene + noise * torch.randn_like(scene)
        for strength in (1.0, 0.6):
            found = fp.restore(y, strength=strength, uncertainty=True)
            flux = (found.x - ground)[near].sum() / (y - ground)[near].sum()
            covered = ((found.x - scene).abs() <= 2 * found.uncertainty)[peaks].float().mean()
            print(
                f"{int(peaks.sum())} spots of deviation {width}, strength {strength}: {flux:.0%} "
                f"of the flux, {covered:.0%} of the peaks within two deviations, error "
                f"{error_db(found.x, scene) - error_db(y, scene):+.1f} dB"
            )


def small_scenes() -> None:
    """The uncertainty on 128² crops of scikit-image's pictures."""
    for name in ("brick", "cell", "coins", "grass", "hubble_deep_field", "moon", "text"):
        grey = torch.from_numpy(np.atleast_3d(getattr(data, name)()).mean(2)).float() / 255
        top, left = ((size - 128) // 2 for size in grey.shape)
        scene = grey[None, None, top : top + 128, left : left + 128]
        noisy = {
            "white noise": scene + 0.06 * torch.randn_like(scene),
            "30 photons": torch.poisson(30 * scene) / 30,
        }
        for kind, y in noisy.items():
            found = fp.restore(y, uncertainty=True)
            score = calibration(found.x - scene, found.uncertainty)
            print(f"{name}, {kind}: {score.excess:+.1f} dB, {score.covered:.0%} within two")


def darkness() -> None:
    """A ramp of so many photons a pixel on average: counted, and from a camera with read noise."""
    camera = fp.noise.PoissonGaussian(gain=10.0, sigma=1.0, offset=100.0)
    for rate in (0.002, 0.005, 0.01, 0.02, 0.05, 0.1):
        scene = rate * torch.linspace(0, 2, 192).expand(1, 1, 192, 192)
        y = torch.poisson(scene)
        read = 10 * y + 100 + torch.randn_like(y)
        results = {
            "counts": fp.restore(y).x,
            "camera": (fp.restore(read).x - 100) / 10,
            "camera, told its noise": (fp.restore(read, noise=camera).x - 100) / 10,
        }
        for name, x in results.items():
            kept, change = x.sum() / y.sum(), error_db(x, scene) - error_db(y, scene)
            print(f"{rate} photons, {name}: {kept:.0%} of the light, error {change:+.1f} dB")


def drift() -> None:
    """`--across-time` on texture of a given contrast, which moves by a pixel a frame."""
    rng = np.random.default_rng(0)
    for name in ("brick", "grass", "gravel"):
        texture = getattr(data, name)()[: SIDE + FRAMES, : SIDE + FRAMES]
        texture = (texture - texture.mean()) / texture.std()
        frames = np.stack([texture[:SIDE, t : t + SIDE] for t in range(FRAMES)])
        for contrast in (0.3, 0.6, 1.0):
            x = 0.5 + contrast * SIGMA * frames
            apart, together = (np.mean((z - x) ** 2) for z in both_ways(rng.normal(x, SIGMA)))
            print(f"{name} at {contrast} of the noise: {10 * np.log10(apart / together):+.1f} dB")


def microscopes() -> dict[str, fp.physics.Blur3d]:
    lens = {"na": 1.4, "wavelength": 0.52, "immersion": 1.518}
    return {
        kind: fp.physics.Blur3d(
            fp.physics.microscope_psf((0.25, 0.1, 0.1), kind=kind, **lens)
        ).float()
        for kind in ("widefield", "confocal")
    }


def stack_spots() -> None:
    """Nine points on an even ground of photons, whose blurred peak is a multiple of its noise."""
    places = [(12, 16 * i, 16 * j) for i in (1, 2, 3) for j in (1, 2, 3)]
    for (kind, blur), ground in itertools.product(microscopes().items(), (30.0, 3.0)):
        blank = blur.blank(torch.empty(1, 1, 24, 64, 64))
        for height in (10, 30, 300):
            scene = torch.full_like(blank, ground)
            flux = height * ground**0.5 / float(blur.kernel.max())
            for place in places:
                blur.frame(scene)[0, 0][place] += flux
            x = fp.restore(torch.poisson(blur(scene)), blur).x[0, 0] - ground
            sums = [float(x[*(slice(n - 3, n + 4) for n in at)].sum()) / flux for at in places]
            print(
                f"{kind}, {height} times the noise of {ground} photons: "
                f"{min(sums):.0%} to {max(sums):.0%} kept"
            )


def empty_stacks() -> None:
    """The brightest voxel that an even ground of 100 photons comes back with, in four draws."""
    for (kind, blur), depth in itertools.product(microscopes().items(), (4, 8, 12, 32)):
        draws = torch.poisson(torch.full((4, 1, 1, depth, 48, 48), 100.0))
        peaks = [round(float(fp.restore(y, blur).x.max())) for y in draws]
        print(f"{kind}, {depth} planes: {peaks}")


def stack_uncertainty() -> None:
    """Simulated cells of so many photons at their brightest."""
    for (kind, blur), photons in itertools.product(microscopes().items(), (20, 200, 2000)):
        scene = photons * cells(blur.blank(torch.empty(1, 1, 24, 64, 64)).shape[2:])
        found = fp.restore(torch.poisson(blur(scene)), blur, uncertainty=True)
        excess = calibration(found.x - blur.frame(scene), found.uncertainty).excess
        print(
            f"{kind}, {photons} photons: the uncertainty is {10 ** (excess / 20):.1f} of the error"
        )


if __name__ == "__main__":
    of_stacks = stack_spots, empty_stacks, stack_uncertainty
    checks = {f.__name__: f for f in (spots, small_scenes, darkness, drift, *of_stacks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=checks)
    check = checks[parser.parse_args().check]
    torch.manual_seed(0)
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        check()
