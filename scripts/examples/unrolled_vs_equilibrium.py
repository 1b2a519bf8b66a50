"""Train one prior through 10 unrolled steps and one at equilibrium, then run both to the end."""

import torch
from skimage import data

import torchfp as fp


def main(steps: int = 100) -> dict[str, float]:
    photo = torch.from_numpy(data.camera())[None, None] / 255
    patches = photo[..., 256:, :].unfold(2, 32, 32).unfold(3, 32, 32).reshape(-1, 1, 32, 32)
    truth, blur = photo[..., 64:160, 192:288], fp.physics.Blur(fp.physics.gaussian_kernel(1.2))

    def measure(x: torch.Tensor) -> torch.Tensor:
        return blur(x) + 0.02 * torch.randn_like(x)

    scores = {}
    for mode, max_iter in (("unrolled", 10), ("equilibrium", 500)):
        torch.manual_seed(0)
        y, model = measure(truth), fp.priors.ConvexDenoiser(size=5, softness=0.1)
        step = fp.physics.DataGradient(blur, fp.Learnable(1.0, upper=1.5))
        layers = [step, fp.LearnedProx(model, sigma=0.05)]
        solver = fp.AffineHullIteration(layers, mode=mode, max_iter=max_iter, tol=1e-3)
        optimiser = torch.optim.Adam(solver.parameters(), 3e-3)
        for _ in range(steps):
            clean = patches[torch.randint(len(patches), (4,))]
            noisy = measure(clean)
            optimiser.zero_grad()
            (solver(noisy, noisy) - clean).square().mean().backward()
            optimiser.step()
        with torch.no_grad():
            solution = fp.AffineHullIteration(layers, max_iter=2000).solve(y, y)
        scores["blurred"], scores[mode] = (
            float(fp.psnr(y, truth)),
            float(fp.psnr(solution.x, truth)),
        )
        print(f"{mode}: {scores[mode]:.2f} dB, certified: {solution.certificate.guaranteed}")
    return scores


if __name__ == "__main__":
    main()
