"""Reconstruct a complex phantom from about a third of its Fourier lines."""

import torch
from skimage import data

import torchfp as fp


def main(side: int = 200) -> dict[str, float]:
    torch.manual_seed(0)
    phantom = torch.from_numpy(data.shepp_logan_phantom()).float()[None, None]
    magnitude = torch.nn.functional.interpolate(phantom, side, mode="area")
    image = magnitude * torch.exp(1j * torch.linspace(0, 1.5, side))
    lines = (torch.fft.fftfreq(side).abs() < 0.05) | (torch.rand(side) < 0.25)
    scanner = fp.physics.Fourier(lines.expand(side, side))
    # σ is the noise's standard deviation in the real part and in the imaginary part.
    y = scanner(image + 0.01 * 2**0.5 * torch.randn_like(image))

    results = {"zero filling": scanner.adjoint(y)}
    for model in ("tv", "guided"):
        solution = fp.restore(y, scanner, sigma=0.01, model=model)
        results[model] = solution.x
    scores = {name: float(fp.psnr(x.abs(), magnitude)) for name, x in results.items()}
    print(solution.certificate, *(f"{name}: {dB:.1f} dB" for name, dB in scores.items()), sep="\n")
    return scores


if __name__ == "__main__":
    main()
