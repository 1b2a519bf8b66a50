"""Kernels and masks as people really save them give the clean one, with a note."""

import matplotlib
import numpy as np
import pytest
import scipy.io
import tifffile
import torch
from PIL import Image

import torchfp as fp
from torchfp.imaging.files.kernels import read_kernel
from torchfp.imaging.files.masks import read_mask

SPOT = np.pad(fp.physics.gaussian_kernel(1.2).double().numpy(), 5)
STREAK = np.pad(fp.physics.motion_kernel(9, 25).double().numpy(), 5)


def table(rows, header=None):
    return "\n".join(",".join(map(str, row)) for row in ([header] if header else []) + rows)


def eight_bit(values):
    return Image.fromarray(np.rint(255 * values / values.max()).astype(np.uint8))


SAVED = {
    "r.csv": lambda k, p: p.write_text(
        table(
            [[f'"{i + 1}"', *r] for i, r in enumerate(k)],
            ['""', *(f'"V{i}"' for i in range(len(k)))],
        )
    ),
    "short header.csv": lambda k, p: p.write_text(
        table([[i + 1, *r] for i, r in enumerate(k)], [f"V{i}" for i in range(len(k))])
    ),
    "named rows.csv": lambda k, p: p.write_text(
        table(
            [[f"row{i}", *r] for i, r in enumerate(k)], ["name", *(f"c{i}" for i in range(len(k)))]
        )
    ),
    "offsets.csv": lambda k, p: p.write_text(
        table([[i - 10, *r] for i, r in enumerate(k)], ["", *range(-10, 11)])
    ),
    "list.txt": lambda k, p: p.write_text(str(k.tolist())),
    "printed.txt": lambda k, p: p.write_text(np.array2string(k, threshold=9999)),
    "matlab.txt": lambda k, p: p.write_text(
        "k = [" + "; ".join(" ".join(map(str, r)) for r in k) + "];"
    ),
    "k.mat": lambda k, p: scipy.io.savemat(p, {"blur": k, "sigma": 2.0}),
    "k.npz": lambda k, p: np.savez(p, psf=k, image=np.ones((4, 4))),
    "k.pgm": lambda k, p: eight_bit(k).save(p),
}
REPAIRED = {
    "inverted.png": (lambda k, p: eight_bit(k.max() - k).save(p), "dark on white"),
    "magma.png": (
        lambda k, p: Image.fromarray(matplotlib.colormaps["magma"](k / k.max(), bytes=True)).save(
            p
        ),
        "magma",
    ),
    "corners.npy": (lambda k, p: np.save(p, np.fft.ifftshift(k)), "corners"),
    "aside.npy": (lambda k, p: np.save(p, np.roll(k, (3, -4), (0, 1))), "off centre"),
    "bead.tif": (
        lambda k, p: tifffile.imwrite(
            p, np.random.default_rng(0).normal(100 + 3000 * k / k.max(), 3).astype("u2")
        ),
        "offset of",
    ),
}


def difference(found, clean):
    margins = [(n - m) // 2 for n, m in zip(clean.shape, found.shape, strict=True)]
    return np.abs(np.pad(found.numpy(), [(m, m) for m in margins]) - clean).sum()


@pytest.mark.parametrize("clean", [SPOT, STREAK], ids=["spot", "streak"])
@pytest.mark.parametrize("name", [*SAVED, *REPAIRED])
def test_a_saved_kernel_reads_as_the_clean_one(tmp_path, name, clean):
    save, said = REPAIRED.get(name) or (SAVED[name], None)
    save(clean, path := tmp_path / name)
    notes = []
    assert difference(read_kernel(str(path), notes.append), clean) < 0.04
    assert [said in note for note in notes] == [True] * bool(said)


def test_kernels_that_only_look_odd_are_left_alone(tmp_path):
    hook = np.zeros((15, 15))
    hook[3:11, 5], hook[10, 5:13] = 1, 2
    wide = np.exp(-((np.indices((9, 9)) - 4) ** 2).sum(0) / 30)
    for clean in (hook, wide, np.ones((7, 7)), fp.physics.disk_kernel(4).numpy()):
        np.save(path := tmp_path / "k.npy", clean)
        notes = []
        assert (
            difference(read_kernel(str(path), notes.append), clean / clean.sum()) < 1e-5,
            notes,
        ) == (True, [])


def test_a_3d_kernel_keeps_all_its_planes(tmp_path):
    psf = np.stack([SPOT * weight for weight in (1, 3, 1)]) / 5
    tifffile.imwrite(tmp_path / "a.tif", psf)
    np.save(tmp_path / "a.npy", psf)
    scipy.io.savemat(tmp_path / "a.mat", {"psf": np.moveaxis(psf, 0, 2)})
    for path in tmp_path.iterdir():
        assert difference(read_kernel(str(path)), psf) < 1e-5


def test_unreadable_kernels_name_the_cause(tmp_path):
    np.savez(tmp_path / "two.npz", a=SPOT, b=SPOT)
    np.savez(tmp_path / "pickle.npz", a=np.array([{}, {}]))
    Image.fromarray(np.random.default_rng(0).integers(0, 255, (9, 9, 3), "u1")).save(
        tmp_path / "odd.png"
    )
    for name, message in (
        ("two.npz", "one array"),
        ("pickle.npz", "pickle"),
        ("odd.png", "false colours"),
    ):
        with pytest.raises(ValueError, match=f"{name}: .*{message}"):
            read_kernel(str(tmp_path / name))


@pytest.mark.parametrize(
    ("name", "invert", "said"),
    [
        ("m.png", False, None),
        ("m.png", True, "black on white"),
        ("m.jpg", False, "compressed"),
        ("m.jpg", True, "compressed"),
    ],
)
def test_a_saved_mask_reads_as_the_clean_one(tmp_path, name, invert, said):
    marked = np.zeros((48, 48), bool)
    marked[10:12, 5:40] = marked[20:45, 30] = True
    Image.fromarray((marked ^ invert).astype(np.uint8) * 255).save(tmp_path / name)
    notes = []
    assert torch.equal(read_mask(tmp_path / name, notes.append), torch.from_numpy(marked))
    assert notes == [] if said is None else said in notes[0]


def test_a_mask_that_keeps_a_few_scattered_pixels_is_taken_literally(tmp_path):
    marked = np.random.default_rng(0).random((48, 48)) < 0.9
    Image.fromarray(marked).save(tmp_path / "m.png")
    assert torch.equal(read_mask(tmp_path / "m.png", lambda note: None), torch.from_numpy(marked))
